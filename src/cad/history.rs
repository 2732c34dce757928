use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::{Batch, Stamp};
use crate::types::Index;

const REMEMBERED_EPOCHS: usize = 4096;

/// The last applied index of each recent epoch, which tells kept writes from lost ones.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct History {
    /// Oldest first.
    closed: VecDeque<Index>,
    last: Index,
    /// With the epoch of its batch.
    last_stamp: Option<(u64, Stamp)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// In the log for good.
    Kept,
    /// A later epoch opened without it.
    Lost,
    /// Beyond what has been applied.
    Undecided,
    /// Older than the oldest epoch remembered.
    Forgotten,
}

impl History {
    pub fn last_index(&self) -> Index {
        self.last
    }

    pub fn last_stamp(&self) -> Option<(u64, Stamp)> {
        self.last_stamp
    }

    pub fn record(&mut self, applied: &Batch) {
        self.advance(applied.last_index());
        let stamp = applied.stamp.map(|stamp| (applied.previous.epoch, stamp));
        self.last_stamp = stamp.or(self.last_stamp);
    }

    fn advance(&mut self, applied: Index) {
        if applied.epoch > self.last.epoch {
            if self.closed.len() >= REMEMBERED_EPOCHS {
                self.closed.pop_front();
            }
            self.closed.push_back(self.last);
        }
        self.last = self.last.max(applied);
    }

    pub fn fate(&self, write: Index) -> Fate {
        if write > self.last {
            return Fate::Undecided;
        }
        let at = self.closed.partition_point(|end| end.epoch < write.epoch);
        let end = self.closed.get(at).unwrap_or(&self.last);
        if end.covers(write) {
            Fate::Kept
        } else if at == 0 && end.epoch > write.epoch {
            Fate::Forgotten
        } else {
            Fate::Lost
        }
    }

    /// How many writes were lost of an epoch that went up to `last`, once that is decided.
    pub fn losses(&self, last: Index) -> Option<u64> {
        let kept = || self.closed.iter().rev().find(|end| end.epoch == last.epoch);
        match self.fate(last) {
            Fate::Undecided => None,
            Fate::Kept | Fate::Forgotten => Some(0),
            Fate::Lost => Some(last.counter - kept().map_or(0, |end| end.counter)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_is_lost_once_a_later_epoch_opens_without_it() {
        let mut history = History::default();
        history.advance(Index::new(1, 5));
        assert_eq!(history.fate(Index::new(1, 6)), Fate::Undecided);

        history.advance(Index::opening(3));
        assert_eq!(history.fate(Index::new(1, 5)), Fate::Kept);
        assert_eq!(history.fate(Index::new(1, 6)), Fate::Lost);
        assert_eq!(history.fate(Index::new(2, 1)), Fate::Lost);
        assert_eq!(history.fate(Index::new(3, 1)), Fate::Undecided);
        assert_eq!(history.fate(Index::ZERO), Fate::Kept);

        let ends = [(1, 5), (1, 8), (2, 4), (3, 1)].map(|it| Index::new(it.0, it.1));
        assert_eq!(ends.map(|end| history.losses(end)), [Some(0), Some(3), Some(4), None]);
    }

    #[test]
    fn old_epochs_are_forgotten_rather_than_called_lost() {
        let mut history = History::default();
        for epoch in 1..=REMEMBERED_EPOCHS as u64 + 2 {
            history.advance(Index::new(epoch, 1));
        }
        assert_eq!(history.closed.len(), REMEMBERED_EPOCHS);
        assert_eq!(history.fate(Index::new(1, 1)), Fate::Forgotten);
        assert_eq!(history.fate(Index::new(2, 1)), Fate::Kept);
        assert_eq!(history.fate(Index::new(2, 2)), Fate::Lost);
    }
}
