//! Looks after the databases while the node runs.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::Node;

const PRESSURE_INTERVAL: Duration = Duration::from_millis(250);
const SHORTEST_PAUSE: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_secs(45);
/// After reclaiming space the node pauses this many times as long as that took.
const PAUSE_FACTOR: u32 = 10;

/// Tells the throttle how far compaction is behind. A follower's writers are slowed by the leader.
pub async fn watch_compaction(node: Arc<Node>) {
    let (mut revision, mut pressure) = (None, 0.0);
    loop {
        // Only a write-back raises the pressure, so an idle node need not ask.
        let current = Some(node.state.revision());
        if std::mem::replace(&mut revision, current) != current || pressure > 0.0 {
            pressure = node.state.compaction_pressure().await;
            let leads = node.replica.update(|replica, now| replica.leader(now)) == Some(node.id());
            node.throttle.on_compaction_pressure(if leads { pressure } else { 0.0 });
        }
        sleep(PRESSURE_INTERVAL).await;
    }
}

/// Runs one `pass` after another over a database, to give back what its deleted keys cost.
pub async fn keep_reclaiming<Pass: Future>(pass: impl Fn() -> Pass) {
    loop {
        let started = Instant::now();
        pass().await;
        sleep((started.elapsed() * PAUSE_FACTOR).clamp(SHORTEST_PAUSE, LONGEST_PAUSE)).await;
    }
}
