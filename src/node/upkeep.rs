//! Looks after the databases while the node runs.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep};

use super::Node;
use crate::cad::Wait;
use crate::support::heaps;

const ASKING_INTERVAL: Duration = Duration::from_millis(250);
const SHORTEST_PAUSE: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_secs(20);
/// After a pass over a database, the node pauses this many times as long as that took.
const PAUSE_FACTOR: u32 = 4;

/// Tells the throttle how far RocksDB is behind. A follower's writers are slowed by the leader.
pub async fn watch_pressure(node: Arc<Node>) {
    let (mut revision, mut compaction, mut asked_at) = (None, 0.0, Instant::now());
    loop {
        // Only a write-back gives compaction more to do, so an idle node need not ask.
        let current = Some(node.state.revision());
        if revision != current || (compaction > 0.0 && asked_at.elapsed() >= ASKING_INTERVAL) {
            compaction = node.state.compaction_pressure().await;
            (revision, asked_at) = (current, Instant::now());
        }
        let pressure = node.state.write_back_pressure().max(compaction);
        let leads = || node.replica.update(|replica, now| replica.leader(now)) == Some(node.id());
        node.throttle.on_storage_pressure(if pressure > 0.0 && leads() { pressure } else { 0.0 });
        // Until the next tick. A timer of its own would wake an idle node more often.
        node.replica.progress(Wait::Leadership).await;
    }
}

/// Gives the memory that has been freed back to the system.
pub async fn trim_memory() {
    loop {
        sleep(heaps::TRIM_INTERVAL).await;
        let _ = spawn_blocking(heaps::trim).await;
    }
}

/// Runs one `pass` after another over a database, such as to give back what its deleted keys cost.
pub async fn repeat_with_pauses<Pass: Future>(pass: impl Fn() -> Pass) {
    loop {
        let started = Instant::now();
        pass().await;
        sleep((started.elapsed() * PAUSE_FACTOR).clamp(SHORTEST_PAUSE, LONGEST_PAUSE)).await;
    }
}
