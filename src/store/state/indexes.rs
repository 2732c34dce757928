//! Keeps the census of each space, and the index of deadlines, in step with the records.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use super::layout::{census_key, deadline_key};
use crate::cad::{Address, Space, Stored};
use crate::data::{Census, is_string};
use crate::store::Error;
use crate::store::database::{Changes, Database};

/// The changes to the indexes that go with one batch of changes to the records.
#[derive(Default)]
pub struct IndexChanges {
    censuses: BTreeMap<Space, Census>,
    /// The key of each deadline's record, and whether that record is to exist.
    deadlines: Vec<(Vec<u8>, bool)>,
}

impl IndexChanges {
    /// `old` is what the database has at the address. Each address may come only once.
    pub fn note(
        &mut self,
        database: &Database,
        address: &Address,
        old: Option<&Stored>,
        new: Option<&Stored>,
    ) -> Result<(), Error> {
        let [before, after] = [old, new].map(|it| it.map(|stored| stored.deadline));
        if before == after && old.map(is_string) == new.map(is_string) {
            return Ok(());
        }
        let census = match self.censuses.entry(address.space) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(unknown) => {
                unknown.insert(database.get(&census_key(address.space))?.unwrap_or_default())
            }
        };
        census.replace(old, new);
        if before != after {
            self.deadlines.extend(before.flatten().map(|it| (deadline_key(it, address), false)));
            self.deadlines.extend(after.flatten().map(|it| (deadline_key(it, address), true)));
        }
        Ok(())
    }

    pub fn add_to(mut self, changes: &mut Changes) {
        for (space, census) in self.censuses {
            changes.set(&census_key(space), Some(&census).filter(|it| it.keys > 0));
        }
        // RocksDB takes records faster in their order than back and forth.
        self.deadlines.sort_unstable();
        for (key, exists) in self.deadlines {
            if exists {
                changes.put(&key, &());
            } else {
                changes.discard(&key, 0);
            }
        }
    }
}
