//! How addresses, writes and stored records are serialized.
//!
//! Format 2 added spaces and types in spellings that format 1 left unused. An untyped record in the
//! first space is spelt exactly as before, so a log needs no rewriting, and a node of the first
//! release can read every entry until the cluster's version is raised.
//!
//! | Part | In the first space, or untyped | Otherwise |
//! |---|---|---|
//! | address | the key, which is never empty | an empty key, the space, the key |
//! | attributes | 0, or 1 and the deadline | 2, the type, an optional deadline |

use std::fmt;

use bytes::Bytes;
use serde::de::{Error, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{Address, RecordType, Space, Stored, Timestamp, Write};
use crate::types::KeyOrEmpty;

impl Serialize for Address {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.space {
            Space::FIRST => self.key.serialize(serializer),
            space => (Bytes::new(), space, &self.key).serialize(serializer),
        }
    }
}

impl<'de> Deserialize<'de> for Address {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_tuple(2, AddressVisitor)
    }
}

struct AddressVisitor;

impl<'de> Visitor<'de> for AddressVisitor {
    type Value = Address;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an address")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut parts: A) -> Result<Address, A::Error> {
        let cut_short = || Error::custom("an address is cut short");
        if let KeyOrEmpty(Some(key)) = parts.next_element()?.ok_or_else(cut_short)? {
            return Ok(Space::FIRST.address(key));
        }
        let (space, key) = parts.next_element()?.ok_or_else(cut_short)?;
        Ok(Address { space, key })
    }
}

/// A record's type and deadline. The first two variants are spelt like an `Option<Timestamp>`.
#[derive(Serialize, Deserialize)]
enum Attributes {
    Plain,
    Expiring(Timestamp),
    Typed(RecordType, Option<Timestamp>),
}

impl Attributes {
    fn join(kind: RecordType, deadline: Option<Timestamp>) -> Self {
        match kind {
            RecordType::BYTES => deadline.map_or(Self::Plain, Self::Expiring),
            kind => Self::Typed(kind, deadline),
        }
    }

    fn split(self) -> (RecordType, Option<Timestamp>) {
        match self {
            Self::Plain => (RecordType::BYTES, None),
            Self::Expiring(deadline) => (RecordType::BYTES, Some(deadline)),
            Self::Typed(kind, deadline) => (kind, deadline),
        }
    }
}

impl Serialize for Stored {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (self.index, &self.value, Attributes::join(self.kind, self.deadline)).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Stored {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (index, value, attributes) = Deserialize::deserialize(deserializer)?;
        let (kind, deadline) = Attributes::split(attributes);
        Ok(Self { index, value, kind, deadline })
    }
}

impl Serialize for Write {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let attributes = Attributes::join(self.kind, self.deadline);
        (&self.address, &self.value, attributes).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Write {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (address, value, attributes) = Deserialize::deserialize(deserializer)?;
        let (kind, deadline) = Attributes::split(attributes);
        Ok(Self { address, value, kind, deadline })
    }
}
