//! The sweep: has the leader delete the overdue keys that nobody asks for.

use std::sync::Arc;
use std::time::Duration;

use super::Node;
use super::deadline::Origin;
use crate::cad::{KeyRange, Replica, Scan, Wait};
use crate::store::Due;
use crate::support::metrics::METRICS;

/// About 8,000 short keys. The sweep is not throttled like other writers, so this bounds its backlog.
const ROUND_WEIGHT: usize = 1600 << 10;
/// Leases need the replica's lock too.
const KEYS_PER_LOCK: usize = 250;

pub async fn run(node: Arc<Node>) {
    loop {
        let due = match node.replica.update(Replica::leader_time) {
            Some(time) => node.state.due(time, ROUND_WEIGHT).await,
            None => Due::default(),
        };
        node.throttle.on_expiry_lag(due.lag);
        METRICS.expiry_lag_seconds.set(due.lag.as_secs_f64());
        let is_behind =
            due.lag > node.settings.config.tick_interval().max(Duration::from_millis(50));
        if due.addresses.is_empty() || sweep(&node, &due).await.is_none() || !is_behind {
            // Until the next tick. A timer of its own would wake an idle node twice as often.
            node.replica.progress(Wait::Leadership).await;
        }
    }
}

/// Returns once the deletes are applied, so that the next round finds other keys. Nothing is
/// forwarded: whoever leads next finds these keys for itself.
async fn sweep(node: &Arc<Node>, due: &Due) -> Option<()> {
    // Or a steady stream of scripts would leave the sweep no moment to write.
    let between_turns = node.turns.read().await;
    for addresses in due.addresses.chunks(KEYS_PER_LOCK) {
        let is_overdue = |address: &_, time| node.state.is_still_due(address, due, time);
        node.replica.update(|replica, now| replica.sweep(now, addresses, is_overdue))?;
        tokio::task::yield_now().await;
    }
    drop(between_turns);
    node.query(Origin::Peer, Scan::barrier(KeyRange::everything(), None)).await.ok().map(drop)
}
