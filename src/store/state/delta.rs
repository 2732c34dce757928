//! Applied writes that are still in memory, and how they are written back to the database.

use std::collections::{BTreeMap, BTreeSet};

use super::layout::{deadline_key, value_key};
use super::weigh;
use crate::cad::{Stored, Timestamp};
use crate::store::Error;
use crate::store::database::{Changes, Database};
use crate::types::Key;

/// Writes that the database does not have yet.
#[derive(Default)]
pub struct Delta {
    pub values: BTreeMap<Key, Option<Stored>>,
    pub deadlines: BTreeSet<(Timestamp, Key)>,
    pub weight: usize,
}

impl Delta {
    pub fn insert(&mut self, key: &Key, stored: Option<Stored>) {
        let deadline = |stored: &Option<Stored>| Some((stored.as_ref()?.deadline?, key.clone()));
        let new_deadline = deadline(&stored);
        self.weight += weigh(key, stored.as_ref());
        if let Some(overwritten) = self.values.insert(key.clone(), stored) {
            self.weight -= weigh(key, overwritten.as_ref());
            deadline(&overwritten).map(|old| self.deadlines.remove(&old));
        }
        self.deadlines.extend(new_deadline);
    }

    /// A put looks up what it replaces only if the database has deadlines, of which one may have to go.
    pub fn changes(&self, database: &Database, has_deadlines: bool) -> Result<Changes, Error> {
        let (mut changes, mut old_deadlines) = (Changes::default(), Vec::new());
        for (key, stored) in &self.values {
            let name = value_key(key.as_bytes());
            let old: Option<Stored> = match has_deadlines || stored.is_none() {
                true => database.get(&name)?,
                false => None,
            };
            old_deadlines.extend(old.as_ref().and_then(|old| Some((old.deadline?, key))));
            match (stored, old) {
                (Some(stored), _) => drop(changes.put(&name, stored)),
                (None, Some(old)) => changes.discard(&name, old.value.len()),
                // It came and went in memory, as the items of a queue do, and needs no tombstone.
                (None, None) => {}
            }
        }
        // RocksDB takes records faster in their order than back and forth.
        old_deadlines.sort_unstable();
        for (deadline, key) in old_deadlines {
            changes.discard(&deadline_key(deadline, key.as_bytes()), 0);
        }
        for (deadline, key) in &self.deadlines {
            changes.put(&deadline_key(*deadline, key.as_bytes()), &());
        }
        Ok(changes)
    }
}
