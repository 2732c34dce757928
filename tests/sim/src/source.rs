//! A machine's stored state, as commands see it.

use std::collections::BTreeMap;

use crate::cad::{Address, Lookup, Replica, Stored, Write, WritersTurn};
use crate::data::{Miss, Snapshot, Source, catalog};
use crate::entry::Entry;
use crate::types::{Index, Key};

pub struct MemorySource<'a> {
    pub values: &'a BTreeMap<Address, Stored>,
    pub applied: &'a [Entry],
    /// Then every lookup misses, as with an empty cache.
    pub is_cold: bool,
    /// For long work that does not wait for earlier writes to settle.
    pub turn: Option<(&'a Replica, WritersTurn)>,
}

impl MemorySource<'_> {
    fn pending(&self, address: &Address) -> Option<(Index, Option<Stored>)> {
        self.turn.and_then(|(replica, turn)| replica.pending_in_turn(&turn, address))
    }
}

impl Source for MemorySource<'_> {
    fn get(&mut self, address: &Address) -> Lookup {
        if *address == catalog::VERSION {
            let version = catalog::value(catalog::LATEST_VERSION.into());
            Lookup::Known(Write::put(catalog::VERSION, version, None).outcome(Index::ZERO))
        } else if let Some((_, stored)) = self.pending(address) {
            Lookup::Known(stored)
        } else if self.is_cold && address.space != catalog::CATALOG {
            Lookup::Unknown
        } else {
            Lookup::Known(self.values.get(address).cloned())
        }
    }

    fn may_have_deleted(&self, address: &Address, after: Index) -> bool {
        let mut writes = self.applied.iter().filter_map(Entry::batch).flat_map(|it| it.iter());
        self.pending(address).is_some_and(|(written, _)| written > after)
            || writes
                .any(|(index, it)| index > after && it.address == *address && it.value.is_none())
    }

    fn allows_long_work(&mut self) -> bool {
        true
    }

    fn issue_cursor(&mut self, _: Key) -> u64 {
        unreachable!("no simulated command has a cursor")
    }

    fn find_cursor(&mut self, _: u64) -> Result<Option<Key>, Miss> {
        unreachable!("no simulated command has a cursor")
    }

    fn snapshot(&mut self) -> Option<&mut dyn Snapshot> {
        unreachable!("no simulated command walks a database")
    }
}
