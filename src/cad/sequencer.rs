//! The sequencer gives each write its index and holds it until a batch is cut.
//!
//! Only a tail of writes may be lost, never one from the middle. Raft can refuse one proposal and
//! accept the next, so a batch is offered only once the batch before it is in the log, and a
//! refused batch is offered again. A leader that steps down drops its sequencer whole.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::{Batch, Stamp, Time, Update, Write};
use crate::types::Index;
use crate::types::limits::MAX_UPDATE_BYTES;

/// A batch weighs no more than this, unless it is a single update, so that no entry holds up a link
/// for long.
pub const FULL_BATCH_WEIGHT: usize = 512 << 10;
const _: () = assert!(FULL_BATCH_WEIGHT <= MAX_UPDATE_BYTES);
const REFUSAL_PAUSE: Duration = Duration::from_millis(10);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Offer {
    Settled,
    Outstanding(Arc<Batch>),
    Refused { batch: Arc<Batch>, retry_at: Time },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Sequencer {
    /// The last index in a batch.
    cut_index: Index,
    uncut: VecDeque<Update>,
    uncut_weight: usize,
    flush_at: Time,
    /// The highest index that somebody waits for.
    wanted_index: Index,
    offer: Offer,
    /// From a refusal until Raft takes the batch. Writes taken meanwhile might never be logged.
    pub refused: bool,
}

impl Sequencer {
    pub fn new(epoch: u64) -> Self {
        Self {
            cut_index: Index::opening(epoch),
            uncut: VecDeque::new(),
            uncut_weight: 0,
            flush_at: Time::NEVER,
            wanted_index: Index::ZERO,
            offer: Offer::Settled,
            refused: false,
        }
    }

    pub fn last_index(&self) -> Index {
        self.cut_index.plus(self.uncut.len())
    }

    /// The last index that has been handed to Raft.
    pub fn cut_index(&self) -> Index {
        self.cut_index
    }

    /// Returns the update's index.
    pub fn push(&mut self, update: Update, flush_at: Time) -> Index {
        self.flush_at = self.flush_at.min(flush_at);
        self.uncut_weight += weigh(&update);
        self.uncut.push_back(update);
        self.last_index()
    }

    /// Somebody waits for `index`, so it must not wait for the flush interval.
    pub fn hurry(&mut self, index: Index) {
        self.wanted_index = self.wanted_index.max(index.min(self.last_index()));
    }

    /// When [`Self::cut`] next has a batch.
    pub fn due_at(&self) -> Time {
        match self.offer {
            Offer::Outstanding(_) => Time::NEVER,
            Offer::Refused { retry_at, .. } => retry_at,
            Offer::Settled if self.wanted_index > self.cut_index => Time::ZERO,
            Offer::Settled if self.uncut_weight >= FULL_BATCH_WEIGHT => Time::ZERO,
            Offer::Settled => self.flush_at,
        }
    }

    pub fn cut(&mut self, now: Time, stamp: impl FnOnce() -> Option<Stamp>) -> Option<Arc<Batch>> {
        if now < self.due_at() {
            return None;
        }
        let batch = match &self.offer {
            Offer::Refused { batch, .. } => batch.clone(),
            _ => Arc::new(self.take_batch(stamp())),
        };
        self.offer = Offer::Outstanding(batch.clone());
        Some(batch)
    }

    fn take_batch(&mut self, stamp: Option<Stamp>) -> Batch {
        let (mut count, mut weight) = (0, 0);
        for next in self.uncut.iter().map(weigh) {
            if count > 0 && weight + next > FULL_BATCH_WEIGHT {
                break;
            }
            (count, weight) = (count + 1, weight + next);
        }
        let updates = self.uncut.drain(..count).collect();
        let batch = Batch { previous: self.cut_index, stamp, updates };
        self.cut_index = batch.last_index();
        self.uncut_weight -= weight;
        if self.uncut.is_empty() {
            self.flush_at = Time::NEVER;
        }
        batch
    }

    pub fn on_appended(&mut self, last_index: Index) {
        if last_index == self.cut_index {
            (self.offer, self.refused) = (Offer::Settled, false);
        }
    }

    pub fn on_refused(&mut self, now: Time, last_index: Index) {
        if let Offer::Outstanding(batch) = &self.offer
            && batch.last_index() == last_index
        {
            self.offer = Offer::Refused { batch: batch.clone(), retry_at: now + REFUSAL_PAUSE };
            self.refused = true;
        }
    }
}

pub fn weigh(update: &Update) -> usize {
    update.iter().map(Write::weight).sum()
}
