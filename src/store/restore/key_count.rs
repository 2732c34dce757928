//! Counts the keys of a stopped node, space by space.

use std::collections::{BTreeMap, BTreeSet};

use crate::cad::{Address, Batch, Space, Stored};
use crate::data::catalog::{self, ORPHANS, holds_keys, orphaned};
use crate::store::Entry;
use crate::store::database::Database;
use crate::store::state::layout::record_key;

#[derive(Default)]
pub struct KeyCount {
    by_space: BTreeMap<Space, i64>,
    orphans: BTreeSet<Space>,
    /// What the catalog calls the first unused space, if it has that record.
    next_space: Option<Space>,
}

impl KeyCount {
    /// Counts `record` at an address, where one may have been counted already.
    pub fn add(&mut self, address: &Address, record: Option<&Stored>, is_counted: bool) {
        let change = i64::from(record.is_some()) - i64::from(is_counted);
        *self.by_space.entry(address.space).or_default() += change;
        if *address == catalog::NEXT_SPACE {
            self.next_space = Some(catalog::next_space(record));
        }
        if address.space == ORPHANS {
            let space = orphaned(&address.key).map(|(space, _)| space);
            self.orphans.extend(space.filter(|&space| holds_keys(space)));
        }
    }

    /// Adds what the entries would make of the state. A record that cannot be read counts as absent.
    pub fn add_log(&mut self, entries: &[Entry], state: Option<&Database>) {
        let writes = entries.iter().filter_map(Entry::batch).flat_map(Batch::iter);
        let last: BTreeMap<_, _> = writes.map(|(at, it)| (&it.address, it.outcome(at))).collect();
        for (address, record) in last {
            let stored = state.map(|state| state.get::<Stored>(&record_key(address)));
            self.add(address, record.as_ref(), matches!(stored, Some(Ok(Some(_)))));
        }
    }

    /// The first unused space, if damage has left the catalog with a lower one. A flush would then
    /// give a database a space that still holds keys.
    pub fn lost_next_space(&self) -> Option<Space> {
        let used = self.by_space.keys().chain(&self.orphans).filter(|&&space| holds_keys(space));
        let recorded = self.next_space.unwrap_or(catalog::next_space(None));
        Some(Space(used.max()?.0 + 1)).filter(|&next| next > recorded)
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
    use crate::cad::Write;
    use crate::store::records::tests::{entry_of, key};

    #[test]
    fn the_next_space_is_made_up_only_if_its_record_is_gone_or_out_of_date() {
        let mut count = KeyCount::default();
        let mut after = |address, number| {
            let put = Write::put(address, catalog::value(number), None);
            count.add_log(&[entry_of(1, 1, vec![put])], None);
            count.lost_next_space()
        };
        assert_eq!(after(Space(15).address(key("a")), 0), None);
        assert_eq!(after(Space(20).address(key("a")), 0), Some(Space(21)));
        assert_eq!(after(catalog::NEXT_SPACE, 20), Some(Space(21)));
        assert_eq!(after(catalog::NEXT_SPACE, 21), None);
        assert_eq!(count.total(), 2);
    }
}
