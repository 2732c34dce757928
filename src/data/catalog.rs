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
//! | [`ORPHANS`] | a space, big-endian | empty | the space is in use, or gone |

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::cad::{Address, Space, Stored};
use crate::types::{Database, Index, Key};

pub const CATALOG: Space = Space(u64::MAX);
pub const ORPHANS: Space = Space(u64::MAX - 1);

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

/// Whether the records of a space are keys that users have written.
pub fn holds_keys(space: Space) -> bool {
    space < ORPHANS
}

/// The record that makes a space an orphan.
pub fn orphan(space: Space) -> Address {
    ORPHANS.address(value(space.0).try_into().expect("eight bytes are a key"))
}

/// The space that a key of [`ORPHANS`] names.
pub fn orphaned_space(key: &Key) -> Option<Space> {
    Some(Space(u64::from_be_bytes(key.as_bytes().try_into().ok()?)))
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

fn number(record: Option<&Stored>) -> Option<u64> {
    Some(u64::from_be_bytes(record?.value[..].try_into().ok()?))
}
