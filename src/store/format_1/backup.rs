//! Backups in format 1, for the first release's `ratchet backup`, which refuses any other.

use bytes::Bytes;

use crate::cad::{History, Space};
use crate::data::catalog::Location;
use crate::store::backup::Writer;
use crate::store::{Frozen, Values};
use crate::types::Database;

/// The space of database 0, if format 1 can hold all the keys: it has no other database, and no
/// collections.
pub fn only_space(state: &Frozen) -> Option<Space> {
    let space = |it| Location::new(it, state.get(&Location::address(it)).as_ref()).space;
    let others_are_empty = Database::all().skip(1).all(|it| state.census(space(it)).keys == 0);
    Some(space(Database::FIRST)).filter(|&it| others_are_empty && state.census(it).collections == 0)
}

/// Also returns the first bytes.
pub fn writer(history: History) -> (Writer, Bytes) {
    Writer::of_format(super::FORMAT, history)
}

/// Keeps the records of the [`only_space`], and moves them to the first.
pub fn convert(mut values: Values, only_space: Space) -> Values {
    values.retain(|(address, _)| address.space == only_space);
    values.iter_mut().for_each(|(address, _)| address.space = Space::FIRST);
    values
}
