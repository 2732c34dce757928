//! The order of the writes, and which of them are known to be kept or lost.
//!
//! Only a tail of an epoch can be lost. So a write that is kept vouches for all before it in its
//! epoch, and one that is lost condemns all after it.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::Guarantee::{G1, G3, Integrity};
use crate::{Action, Consistency, Durability, Index, Operation, Seen, Violation, Written};

/// An index, and the operation that shows something about it.
pub type Evidence<'a> = (Index, &'a Operation);

#[derive(Default)]
pub struct Writes<'a> {
    /// The writes that were acknowledged or read.
    pub by_index: BTreeMap<Index, &'a Operation>,
    /// By epoch.
    last_kept: BTreeMap<u64, Evidence<'a>>,
    first_lost: BTreeMap<u64, Evidence<'a>>,
}

impl<'a> Writes<'a> {
    pub fn gather(history: &'a [Operation]) -> Result<Self, Violation> {
        let mut writes = Self::default();
        let mut puts: BTreeMap<u64, (&Operation, Option<Evidence>)> = BTreeMap::new();
        for write in history {
            let Action::Write { value, durability, .. } = write.action else { continue };
            let placed = write.acknowledged().map(|index| (index, write));
            puts.extend(value.map(|value| (value, (write, placed))));
            if let Some((index, _)) = placed {
                writes.place(index, write)?;
                if durability == Durability::Disk {
                    writes.keep(index, write);
                }
            }
        }

        for read in history {
            let Action::Read { consistency, after, outcome } = read.action else { continue };
            match (outcome, after) {
                (Seen::Lost, Some(index)) => writes.lose(index, read),
                (Seen::Value(..) | Seen::NotFound, Some(index)) => writes.keep(index, read),
                _ => {}
            }
            let Seen::Value(value, index) = outcome else { continue };
            let Some((put, placed)) = puts.get_mut(&value).filter(|it| it.0.key == read.key) else {
                return Err(Violation::new(Integrity, "nobody wrote this value here", &[read]));
            };
            let refused = matches!(put.action, Action::Write { outcome: Written::Refused, .. });
            if refused || read.end < put.start {
                let what = "a write was read that had not happened";
                return Err(Violation::new(Integrity, what, &[put, read]));
            }
            let (known, witness) = *placed.get_or_insert((index, read));
            if known != index {
                let what = "one write has two indexes";
                return Err(Violation::new(Integrity, what, &[put, witness, read]));
            }
            writes.place(index, put)?;
            if consistency != Consistency::Eventual {
                writes.keep(index, read);
            }
        }
        Ok(writes)
    }

    fn place(&mut self, index: Index, write: &'a Operation) -> Result<(), Violation> {
        match self.by_index.insert(index, write) {
            Some(other) if !std::ptr::eq(other, write) => {
                Err(Violation::new(Integrity, "two writes have one index", &[other, write]))
            }
            _ => Ok(()),
        }
    }

    fn keep(&mut self, index: Index, witness: &'a Operation) {
        let last = self.last_kept.entry(index.epoch).or_insert((index, witness));
        if index > last.0 {
            *last = (index, witness);
        }
    }

    fn lose(&mut self, index: Index, witness: &'a Operation) {
        let first = self.first_lost.entry(index.epoch).or_insert((index, witness));
        if index < first.0 {
            *first = (index, witness);
        }
    }

    /// The operation that shows the write to be kept.
    pub fn kept(&self, index: Index) -> Option<&'a Operation> {
        self.last_kept.get(&index.epoch).filter(|last| index <= last.0).map(|last| last.1)
    }

    /// The operation that shows the write to be lost.
    pub fn lost(&self, index: Index) -> Option<&'a Operation> {
        self.first_lost.get(&index.epoch).filter(|first| first.0 <= index).map(|first| first.1)
    }

    fn acknowledged(&self) -> impl DoubleEndedIterator<Item = Evidence<'a>> {
        let writes = self.by_index.iter().map(|(&index, &write)| (index, write));
        writes.filter(|(_, write)| write.acknowledged().is_some())
    }

    /// A write that starts after another was acknowledged comes later in the order. A deposed
    /// leader that still takes writes breaks this.
    pub fn check_order(&self) -> Result<(), Violation> {
        let mut first_done: Option<&Operation> = None;
        for &write in self.by_index.values().rev() {
            let done_at = first_done.map_or(Duration::MAX, |it| it.end);
            if let Some(earlier) = first_done.filter(|_| done_at < write.start) {
                let what = "a later write has a lower index";
                return Err(Violation::new(Integrity, what, &[earlier, write]));
            }
            if write.acknowledged().is_some() && write.end < done_at {
                first_done = Some(write);
            }
        }
        Ok(())
    }

    pub fn check_losses(&self) -> Result<(), Violation> {
        for &(index, loss) in self.first_lost.values() {
            let Some(witness) = self.kept(index) else { continue };
            let (guarantee, what) = match witness.action {
                Action::Read { .. } => (G1, "a write was lost although it or a later one was read"),
                Action::Write { .. } => (G3, "a write was lost that was not in the tail"),
            };
            let write = self.by_index.get(&index).unwrap_or(&loss);
            return Err(Violation::new(guarantee, what, &[write, witness, loss]));
        }
        Ok(())
    }

    pub fn check_all_kept(&self) -> Result<(), Violation> {
        match self.acknowledged().find(|&(index, _)| self.kept(index).is_none()) {
            Some((index, write)) => {
                let loss = self.lost(index).unwrap_or(write);
                Err(Violation::new(G3, "a write did not outlive a planned stop", &[write, loss]))
            }
            None => Ok(()),
        }
    }

    /// Of each epoch.
    pub fn last_kept(&self) -> impl Iterator<Item = Index> {
        self.last_kept.values().map(|&(index, _)| index)
    }

    pub fn unsettled(&self) -> Option<Index> {
        let indexes = self.acknowledged().map(|(index, _)| index);
        let mut open = indexes.filter(|&it| self.kept(it).or(self.lost(it)).is_none()).peekable();
        let epoch = open.peek()?.epoch;
        let open: Vec<_> = open.take_while(|index| index.epoch == epoch).collect();
        Some(open[open.len() / 2])
    }

    pub fn count_lost(&self) -> usize {
        self.acknowledged().filter(|&(index, _)| self.lost(index).is_some()).count()
    }
}
