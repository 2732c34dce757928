//! What the rules need of a disk.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Dot, Era, Header, Object, PartitionId};
use crate::types::Key;

pub enum Change {
    /// Of all objects and dots.
    Clear,
    Header(Header),
    Object(Key, Option<Object>),
    /// Whether the key's object has any context left.
    NonStripped(Key, bool),
    Dot(Dot, Option<Key>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Shelf {
    All,
    NonStripped,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Membership {
    /// The latest that this node has heard of.
    pub current: Era,
    /// Nothing more is taken from the nodes that this retires.
    pub sealed: Era,
}

/// All but the objects, as a node finds it at its start.
#[derive(Clone, Default)]
pub struct Saved {
    pub membership: Option<Membership>,
    pub partitions: BTreeMap<PartitionId, (Header, BTreeMap<Dot, Key>)>,
}

/// Each write is atomic, and a crash loses only the last ones since the driver synced.
pub trait Storage {
    fn object(&self, partition: PartitionId, key: &Key) -> Option<Object>;

    /// In the order of their keys.
    fn objects(
        &self,
        partition: PartitionId,
        shelf: Shelf,
        after: Option<&Key>,
    ) -> impl Iterator<Item = (Key, Object)>;

    fn write(&mut self, partition: PartitionId, changes: Vec<Change>);

    fn write_membership(&mut self, membership: &Membership);
}
