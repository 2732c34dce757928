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

use super::driver::sleep_until;
use super::{Node, clock};
use crate::cad::{Batch, FULL_BATCH_WEIGHT, Replica, Wait};

const SMALL_BATCH_WEIGHT: usize = FULL_BATCH_WEIGHT / 2;
/// A timer may fire this much later than it was set for.
const TIMER_STEP: Duration = Duration::from_millis(1);
const SHORT_GATHERING: Duration = Duration::from_millis(1);
const LONG_GATHERING: Duration = Duration::from_millis(3);
/// After a batch of fewer updates, there are too few writers for a lull to be worth waiting for.
const MANY_UPDATES: usize = 3;

pub async fn run(node: Arc<Node>, clients: Handle) {
    loop {
        let (batch, due_at) =
            node.replica.update(|replica, now| (replica.cut(now), replica.cut_at()));
        if let Some(batch) = batch {
            let was_idle = node.replica.inspect(Replica::durable_index) >= batch.previous;
            node.consensus.propose(batch.clone()).await;
            if batch.weight() < SMALL_BATCH_WEIGHT {
                match was_idle {
                    true => gather_until_durable(&node, &clients, &batch).await,
                    false => gather_until_committed(&node, &batch).await,
                }
                continue;
            }
        }
        sleep_until(due_at, &node.replica.cut_alarm).await;
    }
}

/// While the whole active set keeps up, one batch travels at a time. The next also waits for the clients
/// that this one releases to write again.
async fn gather_until_durable(node: &Arc<Node>, clients: &Handle, batch: &Batch) {
    let gathering = async {
        until(node, Wait::Durable, |it| it.durable_index() >= batch.last_index()).await;
        let is_next_due = || node.replica.inspect(Replica::cut_at) <= clock::now();
        if batch.updates.len() >= MANY_UPDATES && is_next_due() {
            let _ = AbortOnDropHandle::new(clients.spawn(await_lull(node.clone()))).await;
        }
    };
    let longest = node.settings.config.flush_interval.saturating_sub(TIMER_STEP);
    let _ = timeout(longest.clamp(SHORT_GATHERING, LONG_GATHERING), gathering).await;
}

/// While a node is slow or far away, several batches travel at once, and writers that need only a
/// majority do not wait for that node.
async fn gather_until_committed(node: &Node, batch: &Batch) {
    let committed = until(node, Wait::Majority, |it| it.committed_index() >= batch.last_index());
    let _ = timeout(SHORT_GATHERING, committed).await;
}

async fn until(node: &Node, wait: Wait, has_happened: impl Fn(&Replica) -> bool) {
    loop {
        let progress = node.replica.progress(wait);
        if node.replica.inspect(&has_happened) {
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
