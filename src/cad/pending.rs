//! The pending set: the keys that fail the durability check.
//!
//! A key stays marked until its write is both applied and durable. Before it is applied the stored
//! value is too old to serve; before it is durable the stored value is too new. Deletes are marked
//! like puts, since "not found" is a read too.
//!
//! Truncating the log clears nothing: the marks of lost writes go when a later epoch passes them.
//! After a restart or a snapshot, the marks are missing altogether, and a node that is far behind
//! sheds its oldest ones. A *floor* stands in for them: until it is passed, every key counts as pending.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, VecDeque};

use super::{Address, KeyRange, Stored, Write};
use crate::types::Index;

/// One version of a key. It holds the value, so a read need not wait for it to be applied.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Version {
    pub index: Index,
    pub stored: Option<Stored>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Mark {
    index: Index,
    address: Address,
    weight: usize,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct PendingSet {
    latest: BTreeMap<Address, Version>,
    /// In index order, overwritten versions included.
    marks: VecDeque<Mark>,
    weight: usize,
    released: Index,
    floor: Index,
}

impl PendingSet {
    pub fn get(&self, address: &Address) -> Option<&Version> {
        self.latest.get(address)
    }

    pub fn within<'a>(
        &'a self,
        range: &'a KeyRange,
    ) -> impl Iterator<Item = (&'a Address, &'a Version)> {
        range.select(&self.latest)
    }

    pub fn highest_in(&self, range: &KeyRange) -> Option<Index> {
        self.within(range).next()?;
        self.marks.iter().rev().find(|mark| range.contains(&mark.address)).map(|mark| mark.index)
    }

    /// Every mark, overwritten versions included.
    pub fn latest_first(&self) -> impl Iterator<Item = (Index, &Address)> {
        self.marks.iter().rev().map(|mark| (mark.index, &mark.address))
    }

    pub fn floor(&self) -> Index {
        self.floor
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
        // A later epoch has settled, so this write was lost, or came in a snapshot.
        if index <= self.released {
            return;
        }
        let version = Version { index, stored: write.outcome(index) };
        match self.latest.entry(write.address.clone()) {
            Entry::Occupied(known) if known.get().index >= index => return,
            Entry::Occupied(mut known) => *known.get_mut() = version,
            Entry::Vacant(unknown) => drop(unknown.insert(version)),
        }
        let mark = Mark { index, address: write.address.clone(), weight: write.weight() };
        self.weight += mark.weight;
        if self.marks.back().is_none_or(|last| last.index <= index) {
            self.marks.push_back(mark);
        } else {
            let at = self.marks.partition_point(|other| other.index < index);
            self.marks.insert(at, mark);
        }
    }

    /// Everything up to `settled` is applied and durable, or lost.
    pub fn release(&mut self, settled: Index) {
        self.released = self.released.max(settled);
        self.forget_up_to(settled);
    }

    /// Drops the oldest marks until the rest weigh `max_weight` at most. Dropping all marks at once would hold
    /// the replica's lock for longer than a lease lasts.
    ///
    /// The floor rises to the newest mark. If it covered only the dropped ones, a node that stays far behind
    /// would start and stop serving reads with each batch.
    pub fn shed(&mut self, max_weight: usize) {
        while self.weight > max_weight
            && let Some((oldest, newest)) = self.marks.front().zip(self.marks.back())
        {
            let (oldest, newest) = (oldest.index, newest.index);
            self.raise_floor(newest);
            self.forget_up_to(oldest);
        }
    }

    fn forget_up_to(&mut self, index: Index) {
        while let Some(mark) = self.marks.pop_front_if(|mark| mark.index <= index) {
            self.weight -= mark.weight;
            if let Entry::Occupied(known) = self.latest.entry(mark.address)
                && known.get().index <= index
            {
                known.remove();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;
    use proptest::prelude::*;

    use super::*;
    use crate::cad::Space;
    use crate::types::Key;

    #[derive(Clone, Debug)]
    enum Step {
        Mark(u64),
        Release(u64),
        ShedAll,
    }

    /// An index names one write, however often and however late it is marked.
    fn write(number: u64) -> (Index, Write) {
        let key = Key::try_from(Bytes::from(vec![(number % 4) as u8])).unwrap();
        let value = (!number.is_multiple_of(3)).then(|| number.to_string().into());
        (
            Index::new(number / 20, number % 20),
            Write { value, ..Write::delete(Space::FIRST.address(key)) },
        )
    }

    fn step() -> impl Strategy<Value = Step> {
        prop_oneof![
            12 => (1..60_u64).prop_map(Step::Mark),
            3 => (0..50_u64).prop_map(Step::Release),
            1 => Just(Step::ShedAll),
        ]
    }

    #[test]
    fn only_the_oldest_marks_are_shed_and_the_set_is_incomplete_until_all_have_settled() {
        let mut pending = PendingSet::default();
        (1..=4).map(write).for_each(|(index, write)| pending.mark(index, &write));
        pending.shed(write(3).1.weight() + write(4).1.weight());
        let is_marked = [1, 2, 3, 4].map(|number| pending.get(&write(number).1.address).is_some());
        assert_eq!(is_marked, [false, false, true, true]);

        let is_complete = [3, 4].map(|number| {
            pending.release(write(number).0);
            pending.is_complete()
        });
        assert_eq!(is_complete, [false, true]);
    }

    proptest! {
        #![proptest_config(crate::types::seeded())]

        #[test]
        fn it_agrees_with_a_list_of_every_mark(steps in prop::collection::vec(step(), ..40)) {
            let mut pending = PendingSet::default();
            let (mut marks, mut released, mut floor) = (Vec::new(), 0, 0);
            for step in steps {
                match step {
                    Step::Mark(number) => {
                        pending.mark(write(number).0, &write(number).1);
                        marks.push(number);
                    }
                    Step::Release(number) => {
                        pending.release(write(number).0);
                        released = released.max(number);
                    }
                    Step::ShedAll => {
                        pending.shed(0);
                        floor = marks.drain(..).fold(floor, u64::max);
                    }
                }
                marks.retain(|&number| number > released);

                for key in 0..4 {
                    let latest = marks.iter().filter(|&number| number % 4 == key).max();
                    let expected = latest.map(|&it| write(it)).map(|(at, it)| (at, it.outcome(at)));
                    let found = pending.get(&write(key).1.address).cloned();
                    assert_eq!(found.map(|it| (it.index, it.stored)), expected);

                    let from_key = KeyRange::default().starting_at(vec![key as u8].into());
                    let highest = marks.iter().filter(|&number| number % 4 >= key).max();
                    assert_eq!(pending.highest_in(&from_key), highest.map(|&it| write(it).0));
                }
                assert_eq!(pending.is_complete(), released >= floor);
                assert_eq!(pending.weight() == 0, marks.is_empty());
                assert!(pending.weight() <= marks.iter().map(|&it| write(it).1.weight()).sum());
            }
        }
    }
}
