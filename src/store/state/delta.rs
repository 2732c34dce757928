//! Applied writes that are still in memory, and how they are written back to the database.

use std::collections::{BTreeMap, BTreeSet};

use super::indexes::IndexChanges;
use super::layout::record_key;
use super::weigh;
use crate::cad::{Address, Stored, Timestamp};
use crate::store::Error;
use crate::store::database::{Changes, Database};

/// Writes that the database does not have yet.
#[derive(Default)]
pub struct Delta {
    pub values: BTreeMap<Address, Option<Stored>>,
    pub deadlines: BTreeSet<(Timestamp, Address)>,
    pub weight: usize,
}

impl Delta {
    pub fn insert(&mut self, address: &Address, stored: Option<Stored>) {
        let deadline = |it: &Option<Stored>| Some((it.as_ref()?.deadline?, address.clone()));
        let new_deadline = deadline(&stored);
        self.weight += weigh(address, stored.as_ref());
        if let Some(overwritten) = self.values.insert(address.clone(), stored) {
            self.weight -= weigh(address, overwritten.as_ref());
            deadline(&overwritten).map(|old| self.deadlines.remove(&old));
        }
        self.deadlines.extend(new_deadline);
    }

    /// Looks up what each write replaces, since the census and the index of deadlines depend on
    /// that. Doing it here, in bulk, lets a plain put go without a lookup.
    pub fn changes(&self, database: &Database) -> Result<Changes, Error> {
        let (mut changes, mut indexes) = (Changes::default(), IndexChanges::default());
        for (address, new) in &self.values {
            let key = record_key(address);
            let old: Option<Stored> = database.get(&key)?;
            indexes.note(database, address, old.as_ref(), new.as_ref())?;
            match (new, old) {
                (Some(new), _) => drop(changes.put(&key, new)),
                (None, Some(old)) => changes.discard(&key, old.value.len()),
                // It came and went in memory, as the items of a queue do, and needs no tombstone.
                (None, None) => {}
            }
        }
        indexes.add_to(&mut changes);
        Ok(changes)
    }
}
