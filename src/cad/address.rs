//! Where a record lives.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::types::Key;

/// A namespace of keys. The protocol treats all spaces alike; `data` gives each its meaning.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Space(pub u64);

impl Space {
    /// The only space that a cluster of version 1 has.
    pub const FIRST: Self = Self(0);

    pub fn address(self, key: Key) -> Address {
        Address { space: self, key }
    }
}

/// Names one record. Addresses are ordered by space, and then by key.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address {
    pub space: Space,
    pub key: Key,
}

impl fmt::Debug for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{:?}", self.space.0, self.key)
    }
}
