//! Waiting on conditions.

use std::thread;
use std::time::{Duration, Instant};

/// How long anything may take before it counts as never. Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(20);

const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// Polls until `probe` yields a value.
#[track_caller]
pub fn wait_for<T>(what: &str, probe: impl FnMut() -> Option<T>) -> T {
    poll(PATIENCE, what, probe)
}

#[track_caller]
fn poll<T>(limit: Duration, what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + limit;
    loop {
        if let Some(value) = probe() {
            return value;
        }
        assert!(Instant::now() < deadline, "timed out waiting: {what}");
        thread::sleep(POLL_INTERVAL);
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || condition().then_some(()));
}

/// For work that a node may put off for as long as `pause`, by design.
#[track_caller]
pub fn wait_past_pause_until(pause: Duration, what: &str, mut condition: impl FnMut() -> bool) {
    poll(pause + PATIENCE, what, || condition().then_some(()));
}

/// Shows that something does not happen, which takes time.
#[track_caller]
pub fn holds_for(duration: Duration, what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    loop {
        let elapsed = start.elapsed();
        assert!(condition(), "no longer true after {elapsed:?}: {what}");
        if elapsed >= duration {
            return;
        }
        thread::sleep(POLL_INTERVAL);
    }
}
