//! Slows writers down before the node falls behind them, and keeps those that wait in order.
//!
//! A writer waits for three things:
//!
//! | It waits for | Or else |
//! |---|---|
//! | room in the replica's window | followers would trail the leader, and lose their leases |
//! | its share of a rate that falls as expiry lags | overdue keys would pile up faster than they are deleted |
//! | its share of a rate that falls as [RocksDB lags](super::storage_pressure) | a node would stop applying writes, and scans and expiry would stop with it |
//!
//! Small and large writes queue apart, so that a small one never waits behind megabytes.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::{Mutex, MutexGuard};
use tokio::time::{Instant, sleep_until};

use crate::cad::SizeClass;

/// Writers are slowed from the first of these lags on, and as far as they ever are at the second.
const EXPIRY_LAG: [Duration; 2] = [Duration::from_millis(100), Duration::from_millis(400)];
/// The rates at the least and at the most pressure.
const OPERATIONS_PER_SECOND: [f64; 2] = [300_000.0, 5_000.0];
const WEIGHT_PER_SECOND: [f64; 2] = [128e6, 2e6];
/// The most that one write can cost those behind it.
const LONGEST_DELAY: Duration = Duration::from_secs(1);
/// Timers are too coarse to sleep for each write, so writers may run this far ahead of their rate.
const LEEWAY: Duration = Duration::from_millis(2);

#[derive(Default)]
pub struct Throttle {
    queues: [Queue; 2],
    per_operation: Rate,
    per_weight: Rate,
    /// In nanoseconds, what writes have cost beyond what they were charged.
    debt: AtomicU64,
}

#[derive(Default)]
struct Queue {
    /// The writers that are at the front or wait to be.
    length: AtomicUsize,
    /// Given out in order of arrival. It holds the time at which the next write may go.
    front: Mutex<Option<Instant>>,
}

/// Stored as picoseconds for each unit, which is zero while there is no limit.
#[derive(Default)]
struct Rate(AtomicU64);

impl Rate {
    /// `pressure` runs from 0, for no limit, to 1. Each step of it cuts the rate by the same factor.
    fn set(&self, [fastest, slowest]: [f64; 2], pressure: f64) {
        let per_second = fastest * (slowest / fastest).powf(pressure.min(1.0));
        self.0.store(if pressure > 0.0 { (1e12 / per_second) as u64 } else { 0 }, Relaxed);
    }

    fn time_for(&self, units: usize) -> Duration {
        Duration::from_nanos(self.0.load(Relaxed).saturating_mul(units as u64) / 1000)
    }

    fn is_limited(&self) -> bool {
        self.0.load(Relaxed) > 0
    }
}

/// A writer's place in its queue. Once it has come to the front, the next writer waits for its drop.
pub struct Place<'a> {
    queue: &'a Queue,
    next_at: Option<MutexGuard<'a, Option<Instant>>>,
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.queue.length.fetch_sub(1, Relaxed);
    }
}

impl Throttle {
    pub fn on_expiry_lag(&self, lag: Duration) {
        let [least, most] = EXPIRY_LAG;
        let pressure = lag.saturating_sub(least).div_duration_f64(most - least);
        self.per_operation.set(OPERATIONS_PER_SECOND, pressure);
        if !self.is_limited() {
            self.debt.store(0, Relaxed);
        }
    }

    pub fn on_storage_pressure(&self, pressure: f64) {
        self.per_weight.set(WEIGHT_PER_SECOND, pressure);
    }

    /// Whether a write that finds room in its window may go without queueing.
    pub fn is_open(&self, class: SizeClass) -> bool {
        self.queues[class as usize].length.load(Relaxed) == 0 && !self.is_limited()
    }

    fn is_limited(&self) -> bool {
        self.per_operation.is_limited() || self.per_weight.is_limited()
    }

    /// Waits until the write is first in its queue, and the rates allow one more.
    pub async fn reach_front(&self, class: SizeClass) -> Place<'_> {
        let queue = &self.queues[class as usize];
        queue.length.fetch_add(1, Relaxed);
        let mut place = Place { queue, next_at: None };
        let next_at = **place.next_at.insert(queue.front.lock().await);
        if let Some(at) = next_at.filter(|&at| at > Instant::now() + LEEWAY) {
            sleep_until(at).await;
        }
        place
    }

    /// Has the next writer wait for as long as this write takes at the present rates.
    pub fn charge(&self, place: &mut Place, weight: usize, operations: usize) {
        let delay =
            self.time_for(weight, operations) + Duration::from_nanos(self.debt.swap(0, Relaxed));
        if let Some(next_at) = &mut place.next_at {
            **next_at = next_at.max(Some(Instant::now())).map(|it| it + delay.min(LONGEST_DELAY));
        }
    }

    /// For a write whose size was not known when it was admitted, such as that of a script. Its delay is
    /// added to the next call of [`Self::charge`], for a write of any size.
    pub fn charge_afterwards(&self, weight: usize, operations: usize) {
        self.debt.fetch_add(self.time_for(weight, operations).as_nanos() as u64, Relaxed);
    }

    fn time_for(&self, weight: usize, operations: usize) -> Duration {
        self.per_operation.time_for(operations).max(self.per_weight.time_for(weight))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rate_falls_with_the_lag_down_to_a_floor_and_then_is_lifted() {
        let throttle = Throttle::default();
        let rates = [100, 101, 250, 400, 60_000, 0].map(|lag| {
            throttle.on_expiry_lag(Duration::from_millis(lag));
            let seconds = throttle.per_operation.time_for(1_000_000).as_secs_f64();
            (!throttle.is_open(SizeClass::Small)).then(|| (1000.0 / seconds).round() as u32)
        });
        assert_eq!(rates, [None, Some(296), Some(39), Some(5), Some(5), None]);
    }
}
