//! Measures how long a request waits for writes to reach the disks, for the slow log.
//!
//! Those waits lie deep in many paths, and a request that fails has waited too. So they add up in a
//! variable of the task, and no function has to return them.

use std::cell::Cell;
use std::pin::Pin;
use std::time::{Duration, Instant};

use crate::cad::Wait;

tokio::task_local! {
    static WAITED: Cell<Duration>;
}

/// Runs a request, and also returns how long it waited. The caller pins the request's future, which is
/// large, and would take twice the room if it were moved here.
pub async fn measure<T>(request: Pin<&mut impl Future<Output = T>>) -> (T, Duration) {
    WAITED.scope(Cell::default(), async { (request.await, WAITED.with(Cell::get)) }).await
}

/// Counts time that the request at hand has waited, here or at the leader.
pub fn add(more: Duration) {
    // Work that no client asked for is not measured.
    let _ = WAITED.try_with(|waited| waited.set(waited.get().saturating_add(more)));
}

/// Awaits `progress`, and counts the time if the wait is for the disks.
pub async fn during(wait: Wait, progress: impl Future<Output = ()>) {
    let is_for_disks = matches!(wait, Wait::Durable | Wait::Majority | Wait::Settled);
    let began = is_for_disks.then(Instant::now);
    progress.await;
    began.inspect(|began| add(began.elapsed()));
}
