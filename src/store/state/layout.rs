//! The keys of the state's database.
//!
//! | Key | Record |
//! |---|---|
//! | `a` | how far the log is applied |
//! | `k`, the key | its value, update-index and deadline |
//! | `x`, the deadline as eight big-endian bytes, the key | none |
//! | `y`, one of those keys | a sample of the garbage that deletes have left; see `database/reclaim.rs` |

use bytes::Bytes;

use crate::cad::{Stored, Timestamp};
use crate::store::Error;
use crate::store::database::{Changes, Database};
use crate::types::Key;

/// Sorts before every value, so that one scan meets it first.
pub const APPLIED_KEY: &[u8] = b"a";
pub const VALUE_PREFIX: u8 = b'k';
pub const VALUES_END: &[u8] = &[VALUE_PREFIX + 1];
const DEADLINE_PREFIX: u8 = b'x';
pub const DEADLINES_END: &[u8] = &[DEADLINE_PREFIX + 1];

pub fn value_key(key: &[u8]) -> Vec<u8> {
    [&[VALUE_PREFIX], key].concat()
}

pub fn deadline_key(deadline: Timestamp, key: &[u8]) -> Vec<u8> {
    [&[DEADLINE_PREFIX], &deadline.0.to_be_bytes()[..], key].concat()
}

pub fn put_value(changes: &mut Changes, key: &Key, stored: &Stored) {
    changes.put(&value_key(key.as_bytes()), stored);
    if let Some(deadline) = stored.deadline {
        changes.put(&deadline_key(deadline, key.as_bytes()), &());
    }
}

pub fn parse_key(database: &Database, bytes: &[u8]) -> Result<Key, Error> {
    Key::try_from(Bytes::copy_from_slice(bytes)).map_err(|error| database.damaged(error))
}

pub fn parse_deadline_key(database: &Database, bytes: &[u8]) -> Result<(Timestamp, Key), Error> {
    let parts = bytes[1..].split_first_chunk();
    let (deadline, key) = parts.ok_or_else(|| database.damaged("a deadline is cut short"))?;
    Ok((Timestamp(u64::from_be_bytes(*deadline)), parse_key(database, key)?))
}
