//! Counts the keys of a stopped node, for the report of a restore.

use std::collections::{BTreeMap, BTreeSet};

use crate::cad::{Address, Batch, Space, Stored};
use crate::data::catalog::{ORPHANS, holds_keys, orphaned_space};
use crate::store::Entry;
use crate::store::database::Database;
use crate::store::state::layout::record_key;

#[derive(Default)]
pub struct KeyCount {
    by_space: BTreeMap<Space, i64>,
    orphans: BTreeSet<Space>,
}

impl KeyCount {
    pub fn add(&mut self, address: &Address, change: i64) {
        *self.by_space.entry(address.space).or_default() += change;
        if address.space == ORPHANS {
            self.orphans.extend(orphaned_space(&address.key));
        }
    }

    /// Adds what the entries would make of the state. A record that cannot be read counts as absent.
    pub fn add_log(&mut self, entries: &[Entry], state: Option<&Database>) {
        let writes = entries.iter().filter_map(Entry::batch).flat_map(Batch::iter);
        let last: BTreeMap<_, _> =
            writes.map(|(_, it)| (&it.address, it.value.is_some())).collect();
        for (address, exists) in last {
            let stored = state.map(|state| state.get::<Stored>(&record_key(address)));
            self.add(address, i64::from(exists) - i64::from(matches!(stored, Some(Ok(Some(_))))));
        }
    }

    pub fn total(&self) -> u64 {
        let live =
            self.by_space.iter().filter(|it| holds_keys(*it.0) && !self.orphans.contains(it.0));
        live.map(|(_, &count)| count.max(0) as u64).sum()
    }
}
