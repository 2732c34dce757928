//! The pending set: the keys that fail the durability check.
//!
//! A key stays marked until its write is both applied and durable. Before it is applied the stored
//! value is too old to serve; before it is durable the stored value is too new. Deletes are marked
//! like puts, since "not found" is a read too.
//!
//! Truncating the log clears nothing: the marks of lost writes go when a later epoch passes them.
//! After a restart or a snapshot, the marks are missing altogether. A *floor* stands in for them:
//! until it is passed, every key counts as pending.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;

use super::{Index, Key, Stored, Write};

/// One version of a key. It holds the value, so a read need not wait for it to be applied.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Version {
    pub index: Index,
    value: Option<Bytes>,
}

impl Version {
    pub fn into_stored(self) -> Option<Stored> {
        self.value.map(|value| Stored { index: self.index, value })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Mark {
    index: Index,
    key: Key,
    weight: usize,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct PendingSet {
    latest: BTreeMap<Key, Version>,
    /// In index order, overwritten versions included.
    marks: VecDeque<Mark>,
    weight: usize,
    released: Index,
    floor: Index,
}

impl PendingSet {
    pub fn get(&self, key: &Key) -> Option<&Version> {
        self.latest.get(key)
    }

    pub fn weight(&self) -> usize {
        self.weight
    }

    /// Whether a key without a mark is known to be clean.
    pub fn is_complete(&self) -> bool {
        self.released >= self.floor
    }

    pub fn raise_floor(&mut self, floor: Index) {
        self.floor = self.floor.max(floor);
    }

    pub fn mark(&mut self, index: Index, write: &Write) {
        // The reply to a forwarded write can arrive after a newer version has come and gone.
        if index <= self.released {
            return;
        }
        let version = Version { index, value: write.value.clone() };
        match self.latest.entry(write.key.clone()) {
            Entry::Occupied(known) if known.get().index >= index => return,
            Entry::Occupied(mut known) => *known.get_mut() = version,
            Entry::Vacant(unknown) => drop(unknown.insert(version)),
        }
        let mark = Mark { index, key: write.key.clone(), weight: write.weight() };
        self.weight += mark.weight;
        if self.marks.back().is_none_or(|last| last.index < index) {
            self.marks.push_back(mark);
        } else {
            let at = self.marks.partition_point(|other| other.index < index);
            self.marks.insert(at, mark);
        }
    }

    /// Everything up to `settled` is applied and durable, or lost.
    pub fn release(&mut self, settled: Index) {
        self.released = self.released.max(settled);
        while let Some(mark) = self.marks.pop_front_if(|mark| mark.index <= settled) {
            self.weight -= mark.weight;
            if let Entry::Occupied(known) = self.latest.entry(mark.key)
                && known.get().index <= settled
            {
                known.remove();
            }
        }
    }

    /// Trades all marks for a floor, which takes no memory.
    pub fn collapse(&mut self) {
        let highest = self.marks.back().map_or(Index::ZERO, |mark| mark.index);
        *self = Self { released: self.released, floor: self.floor.max(highest), ..Self::default() };
    }
}
