//! One node's share of the keyspace, and clients' reads and writes.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::partition::Partition;
use super::placement::ranking;
use super::{
    CausalRefusal, Context, Dot, Era, Exchange, Membership, Object, PARTITIONS, PartitionId,
    Repair, Saved, Storage, Version, Writer, partition_of,
};
use crate::cad::{NodeId, Time, Timestamp};
use crate::types::Key;

#[derive(Clone, Copy)]
pub struct Settings {
    pub replicas: usize,
    /// How long a removed node or the source of a transfer may be silent before it is given up on.
    pub patience: Duration,
}

/// How well placed a node is to serve a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Holder,
    /// A holder whose copy is still arriving.
    Filling,
    /// It has a copy that it is handing over.
    Leaving,
    Stranger,
}

pub struct Written {
    pub siblings: usize,
    /// To send to these nodes at once. Anti-entropy makes up for any loss.
    pub replication: (Vec<NodeId>, Exchange),
}

/// What a node has of the keyspace.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Census {
    pub partitions: usize,
    /// Arriving, or being handed over.
    pub moving_partitions: usize,
    pub objects: u64,
    pub non_stripped_keys: u64,
    pub dot_keys: usize,
    pub clock_entries: usize,
}

pub struct Keyspace<S> {
    pub storage: S,
    pub(super) settings: Settings,
    pub(super) writer: Writer,
    pub(super) membership: Membership,
    pub(super) partitions: Vec<Partition>,
    /// The members that have reported since the last change of members, and whether they had sealed.
    pub(super) heard: BTreeMap<NodeId, bool>,
    pub(super) leavers_heard_at: Time,
    last_time: Timestamp,
}

impl<S: Storage> Keyspace<S> {
    pub fn new(
        now: Time,
        settings: Settings,
        writer: Writer,
        founders: Era,
        mut saved: Saved,
        storage: S,
    ) -> Self {
        let partition = |id| {
            let (header, dot_keys) = saved.partitions.remove(&id).unwrap_or_default();
            Partition::new(id, header, dot_keys)
        };
        let partitions = (0..PARTITIONS).map(partition).collect();
        let is_new = saved.membership.is_none();
        let membership =
            saved.membership.unwrap_or(Membership { current: founders, sealed: Era::default() });
        let (heard, last_time) = Default::default();
        let mut keyspace = Self {
            storage,
            settings,
            writer,
            membership,
            partitions,
            heard,
            leavers_heard_at: now,
            last_time,
        };
        keyspace.place();
        if is_new {
            for at in 0..keyspace.partitions.len() {
                keyspace.partitions[at].header.ready = keyspace.holds(&keyspace.partitions[at]);
                keyspace.partitions[at].save(&mut keyspace.storage);
            }
            keyspace.storage.write_membership(&keyspace.membership);
        }
        keyspace
    }

    /// They must be committed.
    pub fn on_members(&mut self, now: Time, members: Era) {
        if members.slot > self.membership.current.slot {
            (self.membership.current, self.leavers_heard_at) = (members, now);
            self.storage.write_membership(&self.membership);
            self.place();
        }
    }

    fn place(&mut self) {
        self.heard.clear();
        for partition in &mut self.partitions {
            partition.ranking = ranking(partition.id, &self.membership.current.members);
            partition.watermark.clear();
        }
    }

    pub fn members(&self) -> &Era {
        &self.membership.current
    }

    pub(super) fn holders<'a>(&self, partition: &'a Partition) -> &'a [NodeId] {
        &partition.ranking[..self.settings.replicas.min(partition.ranking.len())]
    }

    pub(super) fn holds(&self, partition: &Partition) -> bool {
        self.holders(partition).contains(&self.writer.node)
    }

    pub(super) fn is_sealed(&self) -> bool {
        self.membership.sealed.slot == self.membership.current.slot
    }

    fn partition(&self, key: &Key) -> &Partition {
        &self.partitions[usize::from(partition_of(key))]
    }

    fn standing_in(&self, partition: &Partition) -> Standing {
        match (self.holds(partition), partition.header.ready) {
            (true, true) => Standing::Holder,
            (true, false) => Standing::Filling,
            (false, _) if partition.is_vacant() => Standing::Stranger,
            (false, _) => Standing::Leaving,
        }
    }

    pub fn standing(&self, key: &Key) -> Standing {
        self.standing_in(self.partition(key))
    }

    /// The other members, those first that should have the key.
    pub fn others(&self, key: &Key) -> Vec<NodeId> {
        self.partition(key).ranking.iter().copied().filter(|&id| id != self.writer.node).collect()
    }

    /// Filled, so that it can be merged with other copies. Also says whether this copy is whole.
    pub fn get(&self, key: &Key) -> (Object, bool) {
        let partition = self.partition(key);
        (partition.fetch(&self.storage, key), partition.header.ready)
    }

    /// For a backup. `None` unless this node has a whole copy.
    pub fn page(&self, id: PartitionId, after: Option<Key>, max_weight: usize) -> Option<Repair> {
        let partition = self.partitions.get(usize::from(id)).filter(|it| it.header.ready)?;
        Some(partition.page(&self.storage, after, max_weight))
    }

    /// Replaces the versions that were `seen` with `value`, or with nothing.
    pub fn put(
        &mut self,
        wall: Timestamp,
        key: &Key,
        value: Option<Bytes>,
        seen: &Context,
    ) -> Result<Written, CausalRefusal> {
        let (partition, writer) = (self.partition(key), self.writer);
        let last = Dot { writer, counter: partition.header.issued };
        // A dot stands for all its writer's earlier ones, which a copy that has come back may lack.
        if !partition.clock().base().covers(last)
            || self.standing(key) == Standing::Stranger
            || self.members().retires(writer)
            || seen.era.retires(writer)
        {
            return Err(CausalRefusal::NotHeld);
        }
        if seen.covers(Dot { counter: last.counter + 1, ..last }) {
            return Err(CausalRefusal::NeverIssued);
        }
        self.last_time = wall.max(self.last_time.next());
        let now = self.last_time;
        self.issue(key, |object| {
            let time = object.versions.values().map(|it| it.time.next()).fold(now, Ord::max);
            object.supersede(seen);
            match value {
                Some(value) if !object.has_room_for(&value) => Err(CausalRefusal::TooManySiblings),
                value => Ok(value.map(|value| Version { value, time })),
            }
        })
    }

    /// Adds a sibling from a backup, under a new dot and whatever the limits.
    pub fn restore(&mut self, key: &Key, version: Version) {
        let _ = self.issue(key, |_| Ok(Some(version)));
    }

    fn issue(
        &mut self,
        key: &Key,
        make: impl FnOnce(&mut Object) -> Result<Option<Version>, CausalRefusal>,
    ) -> Result<Written, CausalRefusal> {
        let mut others = self.holders(self.partition(key)).to_vec();
        others.retain(|&id| id != self.writer.node);
        let (mut exchange, partition) =
            (self.envelope(), &mut self.partitions[usize::from(partition_of(key))]);
        let dot = Dot { writer: self.writer, counter: partition.header.issued + 1 };
        let object = partition.update(&self.storage, key, |object| {
            let version = make(object)?;
            object.versions.extend(version.map(|version| (dot, version)));
            object.context.add(dot);
            Ok(vec![dot])
        })?;
        partition.header.issued = dot.counter;
        partition.save(&mut self.storage);
        partition.shed_overflow(&mut self.storage);

        let (siblings, base) = (object.versions.len(), partition.clock().base().clone());
        let objects = [(key.clone(), (object, vec![dot]))].into();
        exchange.repairs.insert(partition.id, Repair { base, objects, span: None });
        Ok(Written { siblings, replication: (others, exchange) })
    }

    pub fn census(&self) -> Census {
        let mut census = Census::default();
        for partition in &self.partitions {
            let standing = self.standing_in(partition);
            census.partitions += usize::from(standing != Standing::Stranger);
            census.moving_partitions +=
                usize::from(matches!(standing, Standing::Filling | Standing::Leaving));
            census.objects += partition.header.objects;
            census.non_stripped_keys += partition.header.non_stripped;
            census.dot_keys += partition.dot_keys.len();
            census.clock_entries += partition.clock().base().counters.len();
        }
        census
    }

    /// All that anti-entropy keeps: node clocks, dot-to-key maps and watermarks.
    pub fn metadata(&self) -> impl Serialize + '_ {
        self.partitions
            .iter()
            .map(|it| (&it.header, &it.dot_keys, &it.watermark))
            .collect::<Vec<_>>()
    }
}
