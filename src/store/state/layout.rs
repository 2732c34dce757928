//! The keys of the state's database. Spaces and deadlines are eight big-endian bytes.
//!
//! | Key | Record |
//! |---|---|
//! | `a` | how far the log is applied |
//! | `c`, a space | the census of that space |
//! | `d`, a deadline, a space, a key | none |
//! | `k`, a key | the record of that key in the first space |
//! | `l`, a space, a key | the record in any other space |
//! | `v` | none; it says that the `c` and `d` records have been made |
//! | `y`, one of those keys | a sample of the garbage that deletes have left; see `database/reclaim.rs` |

use crate::cad::{Address, Space, Timestamp};
use crate::store::Error;
use crate::store::database::Database;
use crate::types::Key;

pub const APPLIED_KEY: &[u8] = b"a";
pub const INDEXED_KEY: &[u8] = b"v";
const CENSUS_PREFIX: u8 = b'c';
pub const CENSUSES_START: &[u8] = &[CENSUS_PREFIX];
pub const CENSUSES_END: &[u8] = &[CENSUS_PREFIX + 1];
const DEADLINE_PREFIX: u8 = b'd';
pub const DEADLINES_START: &[u8] = &[DEADLINE_PREFIX];
pub const DEADLINES_END: &[u8] = &[DEADLINE_PREFIX + 1];
const FIRST_SPACE_PREFIX: u8 = b'k';
const OTHER_SPACE_PREFIX: u8 = b'l';
/// Between these lie all the records, in the order of their addresses.
pub const RECORDS_START: &[u8] = &[FIRST_SPACE_PREFIX];
pub const RECORDS_END: &[u8] = &[OTHER_SPACE_PREFIX + 1];

/// `key` may be any bound, even an empty one.
pub fn key_in(space: Space, key: &[u8]) -> Vec<u8> {
    match space {
        Space::FIRST => [&[FIRST_SPACE_PREFIX], key].concat(),
        Space(id) => [&[OTHER_SPACE_PREFIX], &id.to_be_bytes()[..], key].concat(),
    }
}

pub fn record_key(address: &Address) -> Vec<u8> {
    key_in(address.space, address.key.as_bytes())
}

/// Sorts after every record of the space, and before those of the next.
pub fn end_of(space: Space) -> Vec<u8> {
    space.0.checked_add(1).map_or(RECORDS_END.into(), |next| key_in(Space(next), &[]))
}

pub fn census_key(space: Space) -> Vec<u8> {
    [&[CENSUS_PREFIX], &space.0.to_be_bytes()[..]].concat()
}

/// Sorts before every record of a deadline that is no earlier.
pub fn deadlines_from(deadline: Timestamp) -> Vec<u8> {
    [DEADLINES_START, &deadline.0.to_be_bytes()].concat()
}

pub fn deadline_key(deadline: Timestamp, Address { space, key }: &Address) -> Vec<u8> {
    [DEADLINES_START, &deadline.0.to_be_bytes(), &space.0.to_be_bytes(), key.as_bytes()].concat()
}

pub fn parse_key(database: &Database, bytes: &[u8]) -> Result<Key, Error> {
    Key::copy_of(bytes).map_err(|error| database.damaged(error))
}

/// The space and the key that a [`record_key`] names.
pub fn split_record_key(bytes: &[u8]) -> Option<(Space, &[u8])> {
    match bytes.split_first()? {
        (&FIRST_SPACE_PREFIX, key) => Some((Space::FIRST, key)),
        (_, rest) => split_number(rest).map(|(space, key)| (Space(space), key)),
    }
}

pub fn parse_record_key(database: &Database, bytes: &[u8]) -> Result<Address, Error> {
    let (space, key) =
        split_record_key(bytes).ok_or_else(|| database.damaged("a key is cut short"))?;
    Ok(space.address(parse_key(database, key)?))
}

pub fn parse_deadline_key(
    database: &Database,
    bytes: &[u8],
) -> Result<(Timestamp, Address), Error> {
    let parts =
        split_number(&bytes[1..]).and_then(|(first, rest)| Some((first, split_number(rest)?)));
    let (deadline, (space, key)) =
        parts.ok_or_else(|| database.damaged("a deadline is cut short"))?;
    Ok((Timestamp(deadline), Space(space).address(parse_key(database, key)?)))
}

fn split_number(bytes: &[u8]) -> Option<(u64, &[u8])> {
    bytes.split_first_chunk().map(|(number, rest)| (u64::from_be_bytes(*number), rest))
}
