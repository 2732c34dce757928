//! Applied writes that are still in memory, and how they are written back to the database.

use std::collections::BTreeSet;

use imbl::Vector;

use super::indexes::IndexChanges;
use super::key_filter::KeyFilter;
use super::layout::record_key;
use super::versions::Versions;
use super::{orphans, weigh};
use crate::cad::{Address, Stored, Timestamp};
use crate::data::Census;
use crate::data::catalog::{CollectionId, ORPHANS, PARTS};
use crate::store::Error;
use crate::store::database::{Changes, Database};

pub const WRITE_BACK_WEIGHT: usize = 8 << 20;
/// Applying waits once a delta weighs this much. A delta grows past [`WRITE_BACK_WEIGHT`] only while the
/// write-back before it is under way, or while it is *absorbing*: it has had an overwrite for every
/// [`KEYS_PER_OVERWRITE`] keys, and has fewer than [`MAX_UNCOUNTED`] uncounted addresses.
pub const MAX_DELTA_WEIGHT: usize = 40 << 20;
const KEYS_PER_OVERWRITE: usize = 16;
/// Each costs every `DBSIZE` a lookup in the database.
const MAX_UNCOUNTED: usize = 40_000;

/// Writes that the database does not have yet.
#[derive(Default)]
pub struct Delta {
    pub values: Versions,
    pub deadlines: BTreeSet<(Timestamp, Address)>,
    /// The addresses at which a write may have changed the census. Any other write is known to have replaced
    /// a record by one that counts the same.
    pub uncounted: Vector<Address>,
    /// For each place in `values`, whether its address is among those.
    is_uncounted: Vec<bool>,
    /// The collections whose heads were overwritten while they were still in `values`.
    released: BTreeSet<CollectionId>,
    /// Whether it deletes a record or makes an orphan, and so is likely to free disk space.
    pub has_deletes: bool,
    pub weight: usize,
    /// How many writes have replaced an earlier one here, which then never reaches the database.
    overwrites: usize,
}

/// A delta, as changes to the database.
pub struct WriteBack {
    pub changes: Changes,
    /// Whether it deletes a record, or makes orphans.
    pub leaves_garbage: bool,
}

impl Delta {
    /// Whether to write it back now. Waiting pays only while writes keep replacing one another.
    pub fn is_full(&self) -> bool {
        let is_absorbing = self.overwrites * KEYS_PER_OVERWRITE >= self.values.len()
            && self.uncounted.len() < MAX_UNCOUNTED;
        self.weight >= if is_absorbing { MAX_DELTA_WEIGHT } else { WRITE_BACK_WEIGHT }
    }

    /// `cached` gives what the address held until now: `Some(None)` for no record, and `None` if only the
    /// disk can tell.
    pub fn insert(
        &mut self,
        address: &Address,
        stored: Option<Stored>,
        cached: impl FnOnce() -> Option<Option<Stored>>,
    ) {
        let deadline = |it: &Option<Stored>| Some((it.as_ref()?.deadline?, address.clone()));
        let (new_deadline, new_share) = (deadline(&stored), Census::of(stored.as_ref()));
        self.weight += weigh(address, stored.as_ref());
        self.has_deletes |= stored.is_none() || address.space == ORPHANS;
        let (place, overwritten) = self.values.insert(address, stored);
        if let Some(overwritten) = &overwritten {
            self.weight -= weigh(address, overwritten.as_ref());
            self.overwrites += 1;
            deadline(overwritten).map(|old| self.deadlines.remove(&old));
            if let Some(id) = overwritten.as_ref().and_then(CollectionId::of)
                && self.released.insert(id)
            {
                self.weight += weigh(address, None);
            }
        }
        self.deadlines.extend(new_deadline);
        self.is_uncounted.resize(self.values.len(), false);
        let counts_the_same = |old: Option<Stored>| Census::of(old.as_ref()) == new_share;
        if !self.is_uncounted[place] && !overwritten.or_else(cached).is_some_and(counts_the_same) {
            self.is_uncounted[place] = true;
            self.weight += size_of::<Address>() + address.key.as_bytes().len();
            self.uncounted.push_back(address.clone());
        }
    }

    /// Looks up what each write replaces, since the census, the index of deadlines and the fate of
    /// a collection's parts depend on that. Doing it here, in bulk, lets a plain put go without a
    /// lookup.
    pub fn write_back(&self, database: &Database, filter: &KeyFilter) -> Result<WriteBack, Error> {
        let (mut changes, mut indexes) = (Changes::default(), IndexChanges::default());
        let (mut let_go, mut taken_up, mut leaves_garbage) =
            (BTreeSet::new(), BTreeSet::new(), false);
        // A head that is renamed is deleted and put by one update, and so within one delta.
        let held: BTreeSet<_> =
            self.values.ordered().records().filter_map(CollectionId::of).collect();
        let is_dropped = |id: CollectionId| self.released.contains(&id) && !held.contains(&id);

        for (address, new) in self.values.ordered().iter() {
            let is_part =
                address.space == PARTS && new.as_ref().is_some_and(|it| it.deadline.is_none());
            if is_part && CollectionId::of_part(&address.key).is_some_and(is_dropped) {
                continue;
            }
            let key = record_key(address);
            let old: Option<Stored> =
                if filter.excludes(address) { None } else { database.get(&key)? };
            if new.is_some() {
                filter.add(address);
            }
            indexes.note(database, address, old.as_ref(), new.as_ref())?;
            let [before, after] = [&old, new].map(|it| it.as_ref().and_then(CollectionId::of));
            if before != after {
                let_go.extend(before);
                taken_up.extend(after);
            }
            leaves_garbage |= address.space == ORPHANS || (new.is_none() && old.is_some());
            match (new, old) {
                (Some(new), _) => drop(changes.put(&key, new)),
                (None, Some(old)) => changes.discard(&key, old.value.len()),
                // It came and went in memory, as the items of a queue do, and needs no tombstone.
                (None, None) => {}
            }
        }
        for id in let_go.difference(&held) {
            orphans::mark(database, &id.orphan(), true, &mut changes, &mut indexes)?;
            leaves_garbage = true;
        }
        // A head comes back only when a salvage replays old entries over a newer state.
        for id in taken_up {
            orphans::mark(database, &id.orphan(), false, &mut changes, &mut indexes)?;
        }
        indexes.add_to(&mut changes);
        Ok(WriteBack { changes, leaves_garbage })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cad::Write;
    use crate::store::records::tests::address;
    use crate::types::Index;

    #[test]
    fn a_key_whose_deadline_keeps_changing_is_held_once() {
        let mut delta = Delta::default();
        for deadline in 0..100 {
            let write = Write::put(address("session"), "".into(), Some(Timestamp(deadline)));
            delta.insert(&write.address, write.outcome(Index::ZERO), || None);
        }
        assert_eq!((delta.uncounted.len(), delta.deadlines.len()), (1, 1));
    }

    #[test]
    fn a_delta_grows_past_its_usual_size_only_while_writes_replace_one_another() {
        let full_weight = |writes_per_key: usize| {
            let (mut delta, value) = (Delta::default(), bytes::Bytes::from(vec![0; 1 << 16]));
            let mut numbers = (0..).map(|number| address(&(number / writes_per_key).to_string()));
            while !delta.is_full() {
                let write = Write::put(numbers.next().unwrap(), value.clone(), None);
                delta.insert(&write.address, write.outcome(Index::ZERO), || None);
            }
            delta.weight >> 20
        };
        assert_eq!([1, 2].map(full_weight), [8, 40]);
    }
}
