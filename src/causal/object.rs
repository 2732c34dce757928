//! What a key holds: its concurrent versions, and the context of all that they have replaced.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Context, Dot};
use crate::cad::Timestamp;
use crate::types::MAX_VALUE_BYTES;

/// These bind only clients' writes. A merge takes whatever it is given, so repair never fails.
pub const MAX_SIBLINGS: usize = 100;
pub const MAX_SIBLING_BYTES: usize = MAX_VALUE_BYTES;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Version {
    pub value: Bytes,
    /// A hybrid logical clock's: the writer's wall clock, or just past every version that it had.
    pub time: Timestamp,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Object {
    pub versions: BTreeMap<Dot, Version>,
    /// Once filled, it covers the versions too. One that it covers and that is not there was replaced.
    pub context: Context,
}

/// Why a write was not taken. Nothing has changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum CausalRefusal {
    /// Another node may take it.
    NotHeld,
    NeverIssued,
    TooManySiblings,
}

impl Object {
    pub fn filled(mut self, base: &Context) -> Self {
        self.context.join(base);
        self
    }

    /// Both must be filled.
    pub fn merge(&mut self, other: Self) {
        self.versions
            .retain(|&dot, _| other.versions.contains_key(&dot) || !other.context.covers(dot));
        self.versions.extend(other.versions.into_iter().filter(|it| !self.context.covers(it.0)));
        self.context.join(&other.context);
    }

    /// Drops the versions that a client has seen.
    ///
    /// The paper adds the new dot to the client's context and merges that. But a context covers all
    /// of a writer's earlier dots, so that would also drop its siblings that the client never saw.
    pub fn supersede(&mut self, seen: &Context) {
        self.merge(Self { versions: BTreeMap::new(), context: seen.clone() });
    }

    pub fn has_room_for(&self, value: &[u8]) -> bool {
        self.versions.len() < MAX_SIBLINGS && self.bytes() + value.len() <= MAX_SIBLING_BYTES
    }

    /// Oldest first, and in the same order on every node.
    pub fn siblings(&self) -> Vec<&Version> {
        let mut siblings: Vec<_> = self.versions.values().collect();
        siblings.sort_by_key(|version| version.time);
        siblings
    }

    /// Roughly the memory that it takes.
    pub fn weight(&self) -> usize {
        const BOOKKEEPING_BYTES: usize = 128;
        BOOKKEEPING_BYTES * (1 + self.versions.len()) + self.bytes()
    }

    fn bytes(&self) -> usize {
        self.versions.values().map(|version| version.value.len()).sum()
    }
}
