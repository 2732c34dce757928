//! A disk in memory, which counts the work that it is given.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{Excluded, Unbounded};

use crate::causal::{Change, Membership, Object, PartitionId, Saved, Shelf, Storage};
use crate::types::Key;

#[derive(Clone, Default)]
pub struct Disk {
    pub saved: Saved,
    pub objects: BTreeMap<PartitionId, BTreeMap<Key, Object>>,
    pub non_stripped: BTreeMap<PartitionId, BTreeSet<Key>>,
    pub reads: Cell<u64>,
    pub object_writes: u64,
    pub context_entries_written: u64,
}

impl Storage for Disk {
    fn object(&self, partition: PartitionId, key: &Key) -> Option<Object> {
        self.reads.update(|reads| reads + 1);
        self.objects.get(&partition)?.get(key).cloned()
    }

    fn objects(
        &self,
        partition: PartitionId,
        shelf: Shelf,
        after: Option<&Key>,
    ) -> impl Iterator<Item = (Key, Object)> {
        let range = (after.cloned().map_or(Unbounded, Excluded), Unbounded);
        let keys: Option<Box<dyn Iterator<Item = &Key>>> = match shelf {
            Shelf::All => {
                self.objects.get(&partition).map(|it| Box::new(it.range(range).map(|it| it.0)) as _)
            }
            Shelf::NonStripped => {
                self.non_stripped.get(&partition).map(|it| Box::new(it.range(range)) as _)
            }
        };
        keys.into_iter()
            .flatten()
            .map(move |key| (key.clone(), self.object(partition, key).unwrap()))
    }

    fn write(&mut self, partition: PartitionId, changes: Vec<Change>) {
        let (header, dot_keys) = self.saved.partitions.entry(partition).or_default();
        let objects = self.objects.entry(partition).or_default();
        let non_stripped = self.non_stripped.entry(partition).or_default();
        for change in changes {
            match change {
                Change::Clear => (*objects, *non_stripped, *dot_keys) = Default::default(),
                Change::Header(new) => *header = new,
                Change::Dot(dot, Some(key)) => drop(dot_keys.insert(dot, key)),
                Change::Dot(dot, None) => drop(dot_keys.remove(&dot)),
                Change::NonStripped(key, true) => drop(non_stripped.insert(key)),
                Change::NonStripped(key, false) => drop(non_stripped.remove(&key)),
                Change::Object(key, None) => drop(objects.remove(&key)),
                Change::Object(key, Some(object)) => {
                    self.object_writes += 1;
                    self.context_entries_written += object.context.entries() as u64;
                    objects.insert(key, object);
                }
            }
        }
    }

    fn write_membership(&mut self, membership: &Membership) {
        self.saved.membership = Some(membership.clone());
    }
}
