//! Writes, and the batches in which writes travel.

use std::fmt;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Address, Stamp, Timestamp};
use crate::types::Index;
use crate::types::limits::WRITE_OVERHEAD_BYTES;

/// Roughly the memory that holding a write takes, beside its key and value.
pub const WRITE_OVERHEAD_WEIGHT: usize = 256;

/// Says how to read a record's value. The protocol only carries it; `data` gives it its meaning.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct RecordType(pub u8);

impl RecordType {
    /// Plain bytes, the only type that a cluster of version 1 has.
    pub const BYTES: Self = Self(0);
}

/// A record, with the index of the write that stored it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Stored {
    pub index: Index,
    pub value: Bytes,
    pub kind: RecordType,
    /// When the leader is to delete the record.
    pub deadline: Option<Timestamp>,
}

impl Stored {
    pub fn is_overdue(&self, time: Timestamp) -> bool {
        self.deadline.is_some_and(|deadline| deadline <= time)
    }
}

/// A put, or a delete where `value` is `None`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Write {
    pub address: Address,
    pub value: Option<Bytes>,
    pub kind: RecordType,
    pub deadline: Option<Timestamp>,
}

impl Write {
    pub fn put(address: Address, value: Bytes, deadline: Option<Timestamp>) -> Self {
        Self { address, value: Some(value), kind: RecordType::BYTES, deadline }
    }

    pub fn delete(address: Address) -> Self {
        Self { address, value: None, kind: RecordType::BYTES, deadline: None }
    }

    /// The delete of an overdue record. It has a deadline, only so that it can be told from others.
    pub fn expiry(address: Address) -> Self {
        Self { deadline: Some(Timestamp(0)), ..Self::delete(address) }
    }

    pub fn is_expiry(&self) -> bool {
        self.value.is_none() && self.deadline.is_some()
    }

    /// Roughly the memory that holding this write takes, so that tiny writes count too. It is more
    /// than [`Self::encoded_bytes`], so a bound on weight bounds the encoding as well.
    pub fn weight(&self) -> usize {
        WRITE_OVERHEAD_WEIGHT + self.length()
    }

    /// The most that this write takes in the log, or in a message.
    pub fn encoded_bytes(&self) -> usize {
        WRITE_OVERHEAD_BYTES + self.length()
    }

    fn length(&self) -> usize {
        self.address.key.as_bytes().len() + self.value.as_ref().map_or(0, Bytes::len)
    }

    /// What a read finds once this write has happened at `index`.
    pub fn outcome(&self, index: Index) -> Option<Stored> {
        let (kind, deadline) = (self.kind, self.deadline);
        self.value.clone().map(|value| Stored { index, value, kind, deadline })
    }
}

/// The writes that share one index, each to a different address.
pub type Update = Vec<Write>;

/// Consecutive updates of one epoch. A batch is one Raft entry.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Batch {
    /// The index just before the first update.
    pub previous: Index,
    /// `None` until the leader has started its clock.
    pub stamp: Option<Stamp>,
    pub updates: Vec<Update>,
}

impl Batch {
    /// The empty batch `E-0`.
    pub fn opening(epoch: u64) -> Self {
        Self { previous: Index::opening(epoch), stamp: None, updates: Vec::new() }
    }

    pub fn last_index(&self) -> Index {
        self.previous.plus(self.updates.len())
    }

    pub fn weight(&self) -> usize {
        self.updates.iter().flatten().map(Write::weight).sum()
    }

    pub fn indexed(&self) -> impl Iterator<Item = (Index, &Update)> {
        self.updates.iter().enumerate().map(|(at, update)| (self.previous.plus(at + 1), update))
    }

    pub fn iter(&self) -> impl Iterator<Item = (Index, &Write)> {
        self.indexed().flat_map(|(index, update)| update.iter().map(move |write| (index, write)))
    }
}

/// Leaves the writes out, since they are users' data and this goes into logs.
impl fmt::Display for Batch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} updates up to {}", self.updates.len(), self.last_index())
    }
}
