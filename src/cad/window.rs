//! Limits how far writers may run ahead of the followers.
//!
//! A leader can take writes into memory much faster than anyone can put them on disk. The backlog
//! would delay every fresh read behind it, and a follower that trails by a mark-out timeout loses its
//! lease. So writers wait while the backlog is more than a modest disk clears in that time, or while
//! its oldest write has already waited a quarter of that time.
//!
//! Small and large writes each have a window of their own. With one for both, a few writers of large
//! values would keep it full, and every small write would queue behind them.

use std::collections::VecDeque;
use std::time::Duration;

use super::sequencer::FULL_BATCH_WEIGHT;
use super::{Config, Time};
use crate::types::Index;

/// What a disk and a link are assumed to manage at the least.
const WEIGHT_PER_SECOND: f64 = (20 << 20) as f64;
const MAX_SMALL_WEIGHT: usize = 16 << 10;

/// Which window a transaction goes through.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum SizeClass {
    Small,
    Large,
}

impl SizeClass {
    pub fn of(weight: usize) -> Self {
        if weight <= MAX_SMALL_WEIGHT { Self::Small } else { Self::Large }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Sequenced {
    index: Index,
    at: Time,
    /// Of all the writes that went through the window before this one.
    weight_before: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Window {
    /// The writes that are not yet both durable and applied.
    writes: VecDeque<Sequenced>,
    total_weight: u64,
}

impl Window {
    pub fn on_sequenced(&mut self, now: Time, index: Index, weight: usize) {
        self.writes.push_back(Sequenced { index, at: now, weight_before: self.total_weight });
        self.total_weight += weight as u64;
    }

    pub fn on_settled(&mut self, settled: Index) {
        while self.writes.pop_front_if(|write| write.index <= settled).is_some() {}
    }

    /// Whether one more write may go, of any size. The followers that count have `persisted` on
    /// disk, and the leader has `applied` in its state.
    pub fn has_room(&self, now: Time, config: &Config, persisted: Index, applied: Index) -> bool {
        let size = (config.mark_out_timeout.as_secs_f64() * WEIGHT_PER_SECOND) as usize;
        // Both windows together must leave room in the pending set, which blocks every writer.
        let size = size.min(config.max_pending_bytes / 4);
        let keeps_up = |index, max_weight, max_age| {
            let (weight, age) = self.backlog_after(now, index);
            // Less than a batch may only be waiting for the flush interval.
            weight < FULL_BATCH_WEIGHT || (weight < max_weight && age < max_age)
        };
        keeps_up(persisted, size, config.mark_out_timeout / 4)
            && keeps_up(applied, size * 3 / 2, config.mark_out_timeout / 2)
    }

    /// The weight of the writes after `index`, and the age of the first.
    fn backlog_after(&self, now: Time, index: Index) -> (usize, Duration) {
        let first = self.writes.get(self.writes.partition_point(|write| write.index <= index));
        let backlog = |first: &Sequenced| {
            ((self.total_weight - first.weight_before) as usize, now.since(first.at))
        };
        first.map(backlog).unwrap_or_default()
    }
}
