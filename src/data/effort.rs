//! How much time and memory a request may take.
//!
//! A request starts under the lock that leases need, where it may take only a little of each. Beyond
//! that it is *long work*: the attempt ends, and the request runs again on another thread.

use super::{Abort, Miss, View};

/// A step is a lookup or a write of a record, or other work of under a microsecond.
const SHORT_STEPS: usize = 4096;
pub(super) const STEPS_BETWEEN_CLOCK_READINGS: usize = 1024;
/// Copying or comparing this many bytes counts as a step.
const BYTES_PER_STEP: usize = 4096;

const SHORT_HELD_BYTES: usize = 16 << 20;
/// The most that one request may gather in memory, its reply included.
pub const MAX_HELD_BYTES: usize = 240 << 20;

#[derive(Default)]
pub struct Effort {
    steps: usize,
    held_bytes: usize,
}

impl View<'_> {
    /// Call this before doing the work.
    pub fn spend(&mut self, steps: usize) -> Result<(), Miss> {
        let before = self.effort.steps;
        self.effort.steps = before.saturating_add(steps);
        if self.effort.steps <= SHORT_STEPS {
            return Ok(());
        }
        self.become_long()?;
        let period = |steps| steps / STEPS_BETWEEN_CLOCK_READINGS;
        match period(before) != period(self.effort.steps) && self.source.is_out_of_time() {
            true => Err(Abort::TooSlow.into()),
            false => Ok(()),
        }
    }

    /// For one pass over some bytes.
    pub fn spend_on_bytes(&mut self, bytes: usize) -> Result<(), Miss> {
        self.spend(bytes / BYTES_PER_STEP)
    }

    /// Counts memory that the request is about to gather. It counts until the request ends.
    pub fn hold(&mut self, bytes: usize) -> Result<(), Miss> {
        self.effort.held_bytes = self.effort.held_bytes.saturating_add(bytes);
        match self.effort.held_bytes {
            held if held <= SHORT_HELD_BYTES => Ok(()),
            held if held <= MAX_HELD_BYTES => {
                self.become_long().and_then(|()| self.source.await_memory())
            }
            _ => Err(Abort::TooMuchAtOnce.into()),
        }
    }

    /// Ends the attempt, unless it is long work already.
    pub(super) fn become_long(&mut self) -> Result<(), Miss> {
        self.is_spent = !self.source.allows_long_work();
        if self.is_spent { Err(Miss::Unknown) } else { Ok(()) }
    }

    /// Does `work` for each item. It goes on after one has missed, so that a single fetch brings what
    /// they all need.
    pub fn each<T>(
        &mut self,
        items: impl IntoIterator<Item = T>,
        mut work: impl FnMut(&mut Self, T) -> Result<(), Miss>,
    ) -> Result<(), Miss> {
        let mut outcome = Ok(());
        for item in items {
            match self.spend(1).and_then(|()| work(self, item)) {
                Ok(()) => {}
                Err(Miss::Unknown) if !self.is_spent => outcome = Err(Miss::Unknown),
                // After a miss the view may be inconsistent, so an abort means nothing.
                Err(miss) => return outcome.and(Err(miss)),
            }
        }
        outcome
    }

    /// Like [`Self::each`], for work that has a result.
    pub fn map<T, U>(
        &mut self,
        items: impl IntoIterator<Item = T>,
        mut work: impl FnMut(&mut Self, T) -> Result<U, Miss>,
    ) -> Result<Vec<U>, Miss> {
        let mut results = Vec::new();
        self.each(items, |view, item| work(view, item).map(|result| results.push(result)))?;
        Ok(results)
    }

    /// Like [`Self::each`], and counts the items for which `work` gives true.
    pub fn count<T>(
        &mut self,
        items: impl IntoIterator<Item = T>,
        mut work: impl FnMut(&mut Self, T) -> Result<bool, Miss>,
    ) -> Result<usize, Miss> {
        let mut count = 0;
        self.each(items, |view, item| work(view, item).map(|it| count += usize::from(it)))?;
        Ok(count)
    }
}
