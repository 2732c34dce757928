//! Limits how far writers may run ahead of the followers.
//!
//! A leader can take writes into memory much faster than anyone can put them on disk. The backlog
//! would delay every fresh read behind it, and a follower that trails by a mark-out timeout loses its
//! lease. So writers wait while the backlog is more than a modest disk clears in that time.
//!
//! Small and large writes each have a window of their own. With one for both, a few writers of large
//! values would keep it full, and every small write would queue behind them.

use std::collections::VecDeque;

use super::{Config, Index};

/// What a disk and a link are assumed to manage at the least.
const WEIGHT_PER_SECOND: f64 = (20 << 20) as f64;
/// Two full batches, so that a window never fills with writes that wait for the flush interval.
const LEAST_WEIGHT: usize = 1 << 20;
/// Applying comes in bursts, as the state is written back, so it may trail by this many windows.
const WINDOWS_UNAPPLIED: u64 = 6;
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

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Window {
    /// The index of each write that is not settled, and the total weight of all writes before it.
    writes: VecDeque<(Index, u64)>,
    total_weight: u64,
}

impl Window {
    pub fn on_sequenced(&mut self, index: Index, weight: usize) {
        self.writes.push_back((index, self.total_weight));
        self.total_weight += weight as u64;
    }

    /// Forgets the writes that are both durable and applied.
    pub fn on_settled(&mut self, settled: Index) {
        while self.writes.pop_front_if(|(index, _)| *index <= settled).is_some() {}
    }

    /// Whether one more write may go, of any size. The followers that count have `persisted` on
    /// disk, and the leader has `applied` in its state.
    pub fn has_room(&self, config: &Config, persisted: Index, applied: Index) -> bool {
        let size = (config.mark_out_timeout.as_secs_f64() * WEIGHT_PER_SECOND) as usize;
        // Both windows together must leave room in the pending set, which blocks every writer.
        let size = size.min(config.max_pending_bytes / 4).max(LEAST_WEIGHT) as u64;
        let unapplied = (WINDOWS_UNAPPLIED * size).min(config.max_pending_bytes as u64 * 3 / 8);
        self.weight_after(persisted) < size && self.weight_after(applied) < unapplied.max(size)
    }

    fn weight_after(&self, index: Index) -> u64 {
        let first_later = self.writes.partition_point(|&(other, _)| other <= index);
        self.writes.get(first_later).map_or(0, |&(_, before)| self.total_weight - before)
    }
}
