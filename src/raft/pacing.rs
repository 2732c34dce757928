//! Spaces out elections on slow disks.
//!
//! An election takes an fsync at the candidate and then one at each voter, but openraft's timer
//! runs from before the first. Left alone, it would start the next term before the votes of this
//! one could arrive, for ever.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// One long stall says little about the next fsync.
const LONGEST_DELAY: Duration = Duration::from_millis(500);

#[derive(Clone, Default)]
pub struct Pacing {
    quiet_until: Arc<Mutex<Option<Instant>>>,
}

impl Pacing {
    /// The spread grows with the disk's delay too, or the votes would always split.
    pub fn on_vote_saved(&self, started: Instant) {
        let quiet = started.elapsed().min(LONGEST_DELAY).mul_f64(2.0 + 6.0 * fastrand::f64());
        *self.quiet_until.lock() = Some(Instant::now() + quiet);
    }

    pub fn may_campaign(&self) -> bool {
        self.quiet_until.lock().is_none_or(|until| Instant::now() >= until)
    }
}
