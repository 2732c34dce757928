//! Looks after the databases while the node runs.

use std::time::Duration;

use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep};

use crate::support::heaps;

const SHORTEST_PAUSE: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_secs(20);
/// After a pass over a database, the node pauses this many times as long as that took.
const PAUSE_FACTOR: u32 = 4;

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
