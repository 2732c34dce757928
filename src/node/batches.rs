//! The task that hands the sequencer's batches to Raft.
//!
//! A batch costs every node an fsync, several messages and several switches of thread, whatever it
//! holds. Cutting one as soon as somebody waits would spend the processors on tiny batches. So a small
//! batch is followed by a *gathering*, which holds the next one back for a moment.

use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::task::yield_now;
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use super::Node;
use super::driver::sleep_until;
use crate::cad::{FULL_BATCH_WEIGHT, Replica, Time, Wait};
use crate::types::Index;

const SMALL_BATCH_WEIGHT: usize = FULL_BATCH_WEIGHT / 2;
/// Where a batch takes longer than this to become durable, as across regions, several travel at once.
const LONGEST_WAIT_FOR_DURABLE: Duration = Duration::from_millis(3);
const LONGEST_WAIT_FOR_LULL: Duration = Duration::from_millis(1);
/// After a batch of fewer updates, there are too few writers for a lull to be worth waiting for.
const MANY_UPDATES: usize = 3;

pub async fn run(node: Arc<Node>, clients: Handle) {
    loop {
        let (batch, due_at) =
            node.replica.update(|replica, now| (replica.cut(now), replica.cut_at()));
        if let Some(batch) = batch {
            let (last_index, updates) = (batch.last_index(), batch.updates.len());
            let is_small = batch.weight() < SMALL_BATCH_WEIGHT;
            node.consensus.propose(batch).await;
            if is_small {
                gather(&node, &clients, last_index, updates).await;
                continue;
            }
        }
        sleep_until(due_at, &node.replica.cut_alarm).await;
    }
}

/// Waits for the last batch to be durable, and then for the clients that it has released to write again.
async fn gather(node: &Arc<Node>, clients: &Handle, last_index: Index, updates: usize) {
    let is_durable =
        timeout(LONGEST_WAIT_FOR_DURABLE, await_durable(node, last_index)).await.is_ok();
    let is_wanted = || node.replica.inspect(Replica::cut_at) == Time::ZERO;
    if is_durable && updates >= MANY_UPDATES && is_wanted() {
        let lull = AbortOnDropHandle::new(clients.spawn(await_lull(node.clone())));
        let _ = timeout(LONGEST_WAIT_FOR_LULL, lull).await;
    }
}

async fn await_durable(node: &Node, index: Index) {
    loop {
        let progress = node.replica.progress(Wait::Durable);
        if node.replica.inspect(Replica::durable_index) >= index {
            return;
        }
        progress.await;
    }
}

/// Runs on the clients' threads, and ends once a round of their sockets has brought no write.
async fn await_lull(node: Arc<Node>) {
    let mut last_index = None;
    loop {
        yield_now().await;
        let latest = node.replica.inspect(Replica::last_index);
        if last_index.replace(latest) == Some(latest) {
            return;
        }
    }
}
