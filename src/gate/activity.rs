//! Whether one connection is getting anywhere. One rule covers clients that idle, trickle or never
//! read, with no timer for each request.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::timeout;

const CHECKS: u32 = 4;

#[derive(Default)]
pub struct Activity {
    idle_checks: AtomicU32,
    excused: AtomicBool,
    hung_up: Notify,
}

impl Activity {
    pub fn note(&self) {
        self.idle_checks.store(0, Relaxed);
    }

    /// For a protocol whose clients may sit idle.
    pub fn excuse(&self, excused: bool) {
        self.excused.store(excused, Relaxed);
    }

    /// Runs work of the node's own that has no time limit. A client that waits for it has not stalled.
    pub async fn during<T>(&self, work: impl Future<Output = T>) -> T {
        self.excuse(true);
        let outcome = work.await;
        self.excuse(false);
        outcome
    }

    pub fn hang_up(&self) {
        self.hung_up.notify_one();
    }

    pub async fn stalled(&self, limit: Duration) {
        while self.idle_checks.fetch_add(1, Relaxed) <= CHECKS {
            if timeout(limit / CHECKS, self.hung_up.notified()).await.is_ok() {
                return;
            }
            if self.excused.load(Relaxed) {
                self.note();
            }
        }
    }
}
