//! Which space holds each database, and the other records that the store keeps for itself.
//!
//! A database's keys live in a space, and the catalog says in which. So `SWAPDB` exchanges two
//! entries, and `FLUSHDB` gives the database a new space, whatever the number of keys. The old space
//! becomes an *orphan*, which each node empties in the background. No space is ever used twice.
//!
//! | Space | Key | Value, as a big-endian `u64` | If there is none |
//! |---|---|---|---|
//! | [`CATALOG`] | one byte, a database's number | its space | that number |
//! | [`CATALOG`] | `next` | the first unused space | 16 |
//! | [`CATALOG`] | `version` | the cluster's version | 1 |
//! | [`CATALOG`] | `notifications` | the [events](super::events) that are announced | none |
//! | [`CATALOG`] | `scripts`, `functions` | how often that [`Shelf`] has been flushed | 0 |
//! | [`ORPHANS`] | a space, big-endian | empty | the space is in use, or gone |
//! | [`ORPHANS`] | [`PARTS`], big-endian, and a collection's id | empty | the collection is in use, or gone |
//!
//! The parts of all collections share the space [`PARTS`]. A part's key is its collection's id, and
//! then its number.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::cad::{Address, RecordType, Space, Stored};
use crate::support::codec;
use crate::types::{Database, Index, Key};

pub const CATALOG: Space = Space(u64::MAX);
pub const ORPHANS: Space = Space(u64::MAX - 1);
pub const PARTS: Space = Space(u64::MAX - 2);
/// The spaces from here on hold no keys of users.
const FIRST_RESERVED: Space = Space(1 << 63);

/// A write to this address carries an update's [messages](super::messages), and is never stored.
pub const MESSAGES: Address = Address { space: Space(u64::MAX - 3), key: Key::from_static(b"m") };
pub const NOTIFICATIONS: Address =
    Address { space: CATALOG, key: Key::from_static(b"notifications") };
pub const NEXT_SPACE: Address = Address { space: CATALOG, key: Key::from_static(b"next") };
pub const VERSION: Address = Address { space: CATALOG, key: Key::from_static(b"version") };

/// The highest version of a cluster that this release can take part in. Version 2 brought spaces
/// and typed records.
pub const LATEST_VERSION: u32 = 2;

/// A database's entry in the catalog.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Location {
    pub space: Space,
    /// The write that last flushed or swapped the database.
    pub since: Index,
}

impl Location {
    pub fn address(database: Database) -> Address {
        static NUMBERS: [u8; 16] = [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15];
        let at = usize::from(database.number());
        CATALOG.address(Key::from_static(&NUMBERS[at..=at]))
    }

    /// `record` is what the catalog has at [`Self::address`].
    pub fn new(database: Database, record: Option<&Stored>) -> Self {
        let space = Space(number(record).unwrap_or(database.number().into()));
        Self { space, since: record.map(|it| it.index).unwrap_or_default() }
    }
}

/// Where the cluster keeps code. Like a database, a shelf is flushed by giving it a new space.
#[derive(Clone, Copy)]
pub enum Shelf {
    Scripts = 0,
    Functions = 1,
}

impl Shelf {
    /// The catalog's entry, which counts the shelf's flushes.
    pub fn address(self) -> Address {
        CATALOG.address(Key::from_static(match self {
            Self::Scripts => b"scripts",
            Self::Functions => b"functions",
        }))
    }

    pub fn space(self, flushes: u64) -> Space {
        Space(FIRST_RESERVED.0 + 2 * flushes + self as u64)
    }
}

/// Names the parts of one collection, and is never used again. Its first byte is its length.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct CollectionId(Key);

impl CollectionId {
    /// `index` is that of the request's first write, and `ordinal` counts the ids that it has made.
    pub fn new(index: Index, ordinal: usize) -> Self {
        let mut bytes = vec![0];
        codec::append(&(index, ordinal), &mut bytes);
        bytes[0] = bytes.len() as u8;
        Self(Key::copy_of(&bytes).expect("three numbers are a key"))
    }

    /// The collection whose parts a record keeps alive.
    pub fn held_by(kind: RecordType, value: &[u8]) -> Option<Self> {
        if kind == RecordType::BYTES { None } else { Self::leading(value) }
    }

    pub fn of(stored: &Stored) -> Option<Self> {
        Self::held_by(stored.kind, &stored.value)
    }

    pub fn of_part(key: &Key) -> Option<Self> {
        Self::leading(key.as_bytes())
    }

    fn leading(bytes: &[u8]) -> Option<Self> {
        let id = bytes.get(..usize::from(*bytes.first()?))?;
        Key::copy_of(id).ok().map(Self)
    }

    /// The start of the key of every part.
    pub fn key(&self) -> Key {
        self.0.clone()
    }

    /// Keys sort as the numbers do, so that a queue's deleted parts lie together.
    pub fn part(&self, number: u64) -> Key {
        let digits = &number.to_be_bytes()[number.leading_zeros() as usize / 8..];
        let mut key = SmallVec::<[u8; 48]>::from_slice(self.0.as_bytes());
        key.push(digits.len() as u8);
        key.extend_from_slice(digits);
        Key::copy_of(&key).expect("an id and a number are a key")
    }

    /// The record that makes the parts orphans.
    pub fn orphan(&self) -> Address {
        let key = [&PARTS.0.to_be_bytes(), self.0.as_bytes()].concat();
        ORPHANS.address(Key::copy_of(&key).expect("a number and an id are a key"))
    }
}

/// Whether the records of a space are keys that users have written.
pub fn holds_keys(space: Space) -> bool {
    space < FIRST_RESERVED
}

/// The record that makes a space an orphan.
pub fn orphan(space: Space) -> Address {
    ORPHANS.address(value(space.0).try_into().expect("eight bytes are a key"))
}

/// The records that a key of [`ORPHANS`] names: those of a space that start with a prefix.
pub fn orphaned(key: &Key) -> Option<(Space, &[u8])> {
    let (space, prefix) = key.as_bytes().split_first_chunk()?;
    Some((Space(u64::from_be_bytes(*space)), prefix))
}

pub fn next_space(record: Option<&Stored>) -> Space {
    Space(number(record).unwrap_or(Database::COUNT.into()))
}

pub fn version(record: Option<&Stored>) -> u32 {
    number(record).unwrap_or(1) as u32
}

pub fn value(number: u64) -> Bytes {
    Bytes::copy_from_slice(&number.to_be_bytes())
}

pub fn number(record: Option<&Stored>) -> Option<u64> {
    Some(u64::from_be_bytes(record?.value[..].try_into().ok()?))
}
