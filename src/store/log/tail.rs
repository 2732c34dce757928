//! The end of the log, in memory: all that is not yet on disk, and a little more, so that nodes
//! that keep up never read the log back.

use std::collections::VecDeque;
use std::ops::Range;

use crate::store::Entry;

const KEPT_WEIGHT: usize = 4 << 20;

pub struct Tail {
    entries: VecDeque<(Entry, usize)>,
    first_slot: u64,
    weight: usize,
}

impl Tail {
    pub fn new(next_slot: u64) -> Self {
        Self { entries: VecDeque::new(), first_slot: next_slot, weight: 0 }
    }

    pub fn first_slot(&self) -> u64 {
        self.first_slot
    }

    pub fn push(&mut self, entry: Entry) {
        let next_slot = self.first_slot + self.entries.len() as u64;
        assert_eq!(entry.position.slot, next_slot, "the log has no holes");
        let weight = entry.weight();
        self.weight += weight;
        self.entries.push_back((entry, weight));
    }

    /// `None` if the range starts before the tail. Ends with the entry that reaches `max_weight`.
    pub fn read(&self, slots: Range<u64>, max_weight: usize) -> Option<Vec<Entry>> {
        let skipped = usize::try_from(slots.start.checked_sub(self.first_slot)?).ok()?;
        let mut total = 0;
        let wanted = self.entries.range(skipped.min(self.entries.len())..).take_while(|it| {
            let fits = total < max_weight && it.0.position.slot < slots.end;
            total += it.1;
            fits
        });
        Some(wanted.map(|(entry, _)| entry.clone()).collect())
    }

    /// The slots before `flushed_end` are on disk.
    pub fn trim(&mut self, flushed_end: u64) {
        // The newest entries are about to be replicated and applied, however large they are.
        while self.weight > KEPT_WEIGHT && self.entries.len() > 2 && self.first_slot < flushed_end {
            self.drop_before(self.first_slot + 1);
        }
    }

    pub fn drop_before(&mut self, slot: u64) {
        while let Some((_, weight)) = self.entries.pop_front_if(|it| it.0.position.slot < slot) {
            self.weight -= weight;
        }
        self.first_slot = self.first_slot.max(slot);
    }

    pub fn drop_from(&mut self, slot: u64) {
        while let Some((_, weight)) = self.entries.pop_back_if(|it| it.0.position.slot >= slot) {
            self.weight -= weight;
        }
        self.first_slot = self.first_slot.min(slot);
    }
}
