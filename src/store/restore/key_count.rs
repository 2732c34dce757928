//! Counts the keys of a stopped node, space by space.

use std::collections::{BTreeMap, BTreeSet};

use crate::cad::{Address, Batch, Space, Stored, Write};
use crate::data::catalog::{self, ORPHANS, holds_keys, orphaned_space};
use crate::store::Entry;
use crate::store::database::Database;
use crate::store::state::layout::record_key;
use crate::types::Index;

#[derive(Default)]
pub struct KeyCount {
    by_space: BTreeMap<Space, i64>,
    orphans: BTreeSet<Space>,
    has_next_space: bool,
}

impl KeyCount {
    pub fn add(&mut self, address: &Address, change: i64) {
        *self.by_space.entry(address.space).or_default() += change;
        self.has_next_space |= *address == catalog::NEXT_SPACE;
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

    /// The record of the first unused space, if damage has taken the catalog. Without it, a flush
    /// would give a database a space that still holds keys.
    pub fn lost_next_space(&self) -> Option<(Address, Stored)> {
        let used = self.by_space.keys().chain(&self.orphans).filter(|&&space| holds_keys(space));
        let next = Space(used.max()?.0 + 1);
        let put = Write::put(catalog::NEXT_SPACE, catalog::value(next.0), None);
        let is_lost = !self.has_next_space && next > catalog::next_space(None);
        Some(catalog::NEXT_SPACE).filter(|_| is_lost).zip(put.outcome(Index::ZERO))
    }

    pub fn total(&self) -> u64 {
        let live =
            self.by_space.iter().filter(|it| holds_keys(*it.0) && !self.orphans.contains(it.0));
        live.map(|(_, &count)| count.max(0) as u64).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::records::tests::key;

    #[test]
    fn the_next_space_is_made_up_only_if_a_flush_has_happened_and_its_record_is_gone() {
        let mut count = KeyCount::default();
        let next =
            |count: &KeyCount| count.lost_next_space().map(|it| catalog::next_space(Some(&it.1)));
        count.add(&Space(15).address(key("a")), 1);
        assert_eq!(next(&count), None);
        count.add(&Space(20).address(key("a")), 1);
        assert_eq!(next(&count), Some(Space(21)));
        count.add(&catalog::NEXT_SPACE, 1);
        assert_eq!((next(&count), count.total()), (None, 2));
    }
}
