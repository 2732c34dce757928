//! One node's copy of one partition, and the paper's operations on it.

use std::collections::BTreeMap;
use std::mem;

use serde::{Deserialize, Serialize};

use super::message::Report;
use super::node_clock::NodeClock;
use super::transfer::Transfer;
use super::{Change, Context, Dot, Era, Object, PartitionId, Shelf, Storage};
use crate::cad::NodeId;
use crate::types::Key;

/// Past this, the oldest dots leave the map, and a holder that still lacks them gets a transfer.
const MAX_DOT_KEY_WEIGHT: usize = 1 << 20;
/// Dots after a gap cannot leave the map, and pile up until a transfer closes it.
const CONGESTED_WEIGHT: usize = 4 * MAX_DOT_KEY_WEIGHT;
const STRIPPED_AT_ONCE: usize = 500;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Header {
    pub(super) clock: NodeClock,
    /// The part of the clock that has left the dot-to-key map.
    pub(super) floor: Context,
    /// What retired as the clock entered its era. A copy that has just the same can follow at once.
    pub(super) retired: Option<NodeClock>,
    /// This node's last counter. It outlives the copy, in case the partition comes back.
    pub(super) issued: u64,
    /// It has caught up with another copy that was, or began with the cluster.
    pub(super) ready: bool,
    pub(super) objects: u64,
    pub(super) non_stripped: u64,
}

impl Header {
    pub fn is_ready(&self) -> bool {
        self.ready
    }
}

pub struct Partition {
    pub id: PartitionId,
    pub header: Header,
    pub dot_keys: BTreeMap<Dot, Key>,
    dot_key_weight: usize,
    /// All members, the holders first.
    pub ranking: Vec<NodeId>,
    /// The peers' clocks, as reported since the members last changed.
    pub watermark: BTreeMap<NodeId, Report>,
    pub transfer: Option<Transfer>,
    /// How many transfers were given up since one last ended.
    pub setbacks: u32,
    /// The base as the last pass over the non-stripped keys began, and where an unfinished one is.
    stripping: (Option<Context>, Option<Key>),
    changes: Vec<Change>,
}

fn weigh(key: &Key) -> usize {
    const BOOKKEEPING_BYTES: usize = 96;
    BOOKKEEPING_BYTES + key.as_bytes().len()
}

impl Partition {
    pub fn new(id: PartitionId, header: Header, dot_keys: BTreeMap<Dot, Key>) -> Self {
        let dot_key_weight = dot_keys.values().map(weigh).sum();
        let (ranking, watermark, transfer, setbacks, stripping, changes) = Default::default();
        Self {
            id,
            header,
            dot_keys,
            dot_key_weight,
            ranking,
            watermark,
            transfer,
            setbacks,
            stripping,
            changes,
        }
    }

    pub fn clock(&self) -> &NodeClock {
        &self.header.clock
    }

    pub fn is_vacant(&self) -> bool {
        self.header == Header { issued: self.header.issued, ..Header::default() }
    }

    /// It then takes only what anti-entropy sends.
    pub fn is_congested(&self) -> bool {
        self.dot_key_weight > CONGESTED_WEIGHT
    }

    pub fn fetch(&self, storage: &impl Storage, key: &Key) -> Object {
        self.fill(key, storage.object(self.id, key).unwrap_or_default())
    }

    fn fill(&self, key: &Key, stored: Object) -> Object {
        let object = stored.filled(self.clock().base());
        match self.transfer.as_ref().filter(|transfer| *key <= transfer.reached) {
            Some(transfer) => object.filled(&transfer.floor),
            None => object,
        }
    }

    /// Has `change` work on the filled object, and stores that if it succeeds. It returns the
    /// dots that the object now accounts for.
    pub fn update<E>(
        &mut self,
        storage: &impl Storage,
        key: &Key,
        change: impl FnOnce(&mut Object) -> Result<Vec<Dot>, E>,
    ) -> Result<Object, E> {
        let stored = storage.object(self.id, key).unwrap_or_default();
        let mut object = self.fill(key, stored.clone());
        for dot in change(&mut object)? {
            self.witness(dot, key);
        }
        Ok(self.store(key, &stored, object))
    }

    fn witness(&mut self, dot: Dot, key: &Key) {
        if self.header.clock.add(dot) {
            self.dot_key_weight += weigh(key);
            self.dot_keys.insert(dot, key.clone());
            self.changes.push(Change::Dot(dot, Some(key.clone())));
        }
    }

    /// Returns it stripped. With no value and no context left, it leaves no trace.
    fn store(&mut self, key: &Key, old: &Object, mut new: Object) -> Object {
        new.context.strip(self.header.clock.base());
        if new != *old {
            let exists = |object: &Object| *object != Object::default();
            let recount = |count: &mut u64, counts: &dyn Fn(&Object) -> bool| {
                *count = (*count + u64::from(counts(&new))).saturating_sub(counts(old).into());
            };
            recount(&mut self.header.objects, &exists);
            let has_context = |object: &Object| object.context.entries() > 0;
            recount(&mut self.header.non_stripped, &has_context);
            if has_context(&new) != has_context(old) {
                self.changes.push(Change::NonStripped(key.clone(), has_context(&new)));
            }
            self.changes.push(Change::Object(key.clone(), Some(new.clone()).filter(exists)));
        }
        new
    }

    /// Ends a step, in which no key may be updated twice.
    pub fn save(&mut self, storage: &mut impl Storage) {
        self.changes.push(Change::Header(self.header.clone()));
        storage.write(self.id, mem::take(&mut self.changes));
    }

    /// Takes the next few non-stripped keys, if the clock has moved since they were last tried.
    pub fn strip_causality(&mut self, storage: &mut impl Storage) {
        let base = Some(self.clock().base().clone());
        let after = self.stripping.1.take();
        if self.header.non_stripped == 0
            || after.is_none() && mem::replace(&mut self.stripping.0, base.clone()) == base
        {
            return;
        }
        let mut weight = 0;
        for (count, (key, stored)) in
            (1..).zip(storage.objects(self.id, Shelf::NonStripped, after.as_ref()))
        {
            weight += self.store(&key, &stored, stored.clone()).weight();
            if count == STRIPPED_AT_ONCE || weight > MAX_DOT_KEY_WEIGHT {
                self.stripping.1 = Some(key);
                break;
            }
        }
        if !self.changes.is_empty() {
            self.save(storage);
        }
    }

    /// Takes it that every key reflects these dots, and stops tracing them to their keys.
    pub fn raise_floor(&mut self, floor: &Context) {
        if floor.era.slot > self.clock().era().slot {
            self.header.retired = None;
        }
        self.header.clock.join(floor);
        self.header.floor.join(floor);
        for (dot, key) in self.dot_keys.extract_if(.., |&dot, _| floor.covers(dot)) {
            self.dot_key_weight -= weigh(&key);
            self.changes.push(Change::Dot(dot, None));
        }
    }

    /// Only with all that the retiring writers wrote.
    pub fn enter(&mut self, era: &Era) {
        let retired = self.clock().retiring_in(era);
        self.raise_floor(&Context { era: era.clone(), ..Context::default() });
        self.header.retired = Some(retired);
    }

    /// Forgets the older half of each writer's dots, if the map is over its bound.
    pub fn shed_overflow(&mut self, storage: &mut impl Storage) {
        if self.dot_key_weight <= MAX_DOT_KEY_WEIGHT {
            return;
        }
        let mut floor = Context::default();
        for last in self.clock().base().last_dots() {
            let first = self.header.floor.counters.get(&last.writer).copied().unwrap_or(0);
            floor.add(Dot { counter: first.midpoint(last.counter), ..last });
        }
        self.raise_floor(&floor);
        self.save(storage);
    }

    pub fn vacate(&mut self, storage: &mut impl Storage) {
        let header = Header { issued: self.header.issued, ..Header::default() };
        *self = Self {
            ranking: mem::take(&mut self.ranking),
            ..Self::new(self.id, header, BTreeMap::new())
        };
        self.changes.push(Change::Clear);
        self.save(storage);
    }
}
