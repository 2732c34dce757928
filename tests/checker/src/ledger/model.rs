//! The state at every index, and what a transaction makes of it.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};
use std::ops::Range;

use super::{Effect, Entry, Key, Op, Test, Txn, Value, Version, Violation};
use crate::Guarantee::Integrity;
use crate::Index;

/// Every write that was kept, in order. A write to keys that are not under test is an empty entry.
pub struct Ledger {
    pub(super) entries: Vec<Entry>,
    versions: BTreeMap<Key, BTreeMap<Index, Option<Value>>>,
}

pub struct Evaluation {
    pub succeeded: bool,
    pub effects: Vec<Effect>,
    pub writes: BTreeMap<Key, Option<Value>>,
    /// The latest write on which the reply depends.
    pub revealed: Index,
}

impl Test {
    pub(super) fn holds(self, version: Option<Version>) -> bool {
        match self {
            Self::Index(index) => version.is_some_and(|it| it.index == index),
            Self::Value(value) => version.is_some_and(|it| it.value == value),
            Self::Exists(exists) => version.is_some() == exists,
        }
    }
}

impl Ledger {
    pub fn new(entries: Vec<Entry>) -> Self {
        let mut versions = BTreeMap::<_, BTreeMap<_, _>>::new();
        for (index, writes) in &entries {
            for &(key, value) in writes {
                versions.entry(key).or_default().insert(*index, value);
            }
        }
        Self { entries, versions }
    }

    pub(super) fn check_order(&self) -> Result<(), Violation> {
        let mut last = Index::default();
        for &(index, _) in &self.entries {
            let counter = if index.epoch > last.epoch { 1 } else { last.counter + 1 };
            if index <= last || index.counter != counter {
                let what = format!("the last watch goes from {last} to {index}");
                return Err(Violation::of(Integrity, what, &[]));
            }
            last = index;
        }
        Ok(())
    }

    pub fn has(&self, index: Index) -> bool {
        index.counter == 0 || self.entry(index).is_some()
    }

    pub(super) fn entry(&self, index: Index) -> Option<BTreeMap<Key, Option<Value>>> {
        let at = self.entries.binary_search_by_key(&index, |entry| entry.0).ok()?;
        Some(self.entries[at].1.iter().copied().collect())
    }

    /// What a watch of `keys` gives after `after`, up to `reached`.
    pub(super) fn events(&self, keys: &Range<Key>, after: Index, reached: Index) -> Vec<Entry> {
        let later = &self.entries[self.entries.partition_point(|entry| entry.0 <= after)..];
        let watched = later.iter().take_while(|entry| entry.0 <= reached).map(|(index, writes)| {
            (*index, writes.iter().copied().filter(|it| keys.contains(&it.0)).collect::<Vec<_>>())
        });
        watched.filter(|(_, writes)| !writes.is_empty()).collect()
    }

    /// The key as it was `at` an index, with the write that made it so; and then each later state.
    pub(super) fn states(
        &self,
        key: Key,
        at: Index,
    ) -> impl Iterator<Item = (Index, Option<Version>)> {
        let versions = self.versions.get(&key);
        let current = versions.and_then(|it| it.range(..=at).next_back());
        let current = current.map(|(&index, &value)| (index, value)).unwrap_or_default();
        let later = versions.into_iter().flat_map(move |it| it.range((Excluded(at), Unbounded)));
        let all = [current].into_iter().chain(later.map(|(&index, &value)| (index, value)));
        all.map(|(index, value)| (index, value.map(|value| Version { value, index })))
    }

    pub(super) fn state(&self, key: Key, at: Index) -> (Index, Option<Version>) {
        self.states(key, at).next().expect("a key always has a state")
    }

    pub(super) fn keys(&self, keys: Range<Key>) -> impl Iterator<Item = Key> {
        self.versions.keys().copied().filter(move |key| keys.contains(key))
    }

    /// Runs `txn` on the state `at` an index, writing at `index`.
    pub(super) fn evaluate(&self, txn: &Txn, at: Index, index: Index) -> Evaluation {
        let (mut writes, mut revealed) = (BTreeMap::new(), Index::default());
        let mut see = |key, writes: &BTreeMap<Key, Option<Value>>| {
            let (written_at, version) = match writes.get(&key) {
                Some(value) => (index, value.map(|value| Version { value, index })),
                None => self.state(key, at),
            };
            revealed = revealed.max(written_at);
            version
        };
        let succeeded = txn.conditions.iter().all(|&(key, test)| test.holds(see(key, &writes)));
        let mut effects = Vec::new();
        for &(key, op) in txn.branch(succeeded) {
            let value = match op {
                Op::Put(value, _) => Some(value),
                Op::Delete => None,
                Op::Incr(by) => Some(see(key, &writes).map_or(0, |it| it.value) + by),
                Op::Get => {
                    effects.push(Effect::Got(see(key, &writes)));
                    continue;
                }
            };
            writes.insert(key, value);
            let counted = matches!(op, Op::Incr(_)).then(|| see(key, &writes)).flatten();
            effects.push(counted.map_or(Effect::Written, |it| Effect::Counted(it.value)));
        }
        Evaluation { succeeded, effects, writes, revealed }
    }
}

impl Index {
    /// For a write, the index of the state that it found.
    pub(super) fn before(self) -> Self {
        Self { counter: self.counter.saturating_sub(1), ..self }
    }
}
