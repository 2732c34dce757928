//! Pages of the state, merged from its layers.

use std::iter;
use std::sync::Arc;

use super::State;
use super::layout::{end_of, key_in, parse_record_key};
use crate::cad::{Address, KeyRange, Page, Scan, Stored};
use crate::store::Error;
use crate::store::database::{Cursor, Database};

impl State {
    /// The state at one instant during the call.
    pub async fn scan(self: &Arc<Self>, scan: &Scan) -> Page {
        if scan.limit == 0 {
            return Page::fill(self.applied_end().1, 0, iter::empty());
        }
        let scan = scan.clone();
        self.freeze(move |state| state.page(&scan.range, scan.limit, |stored| !scan.hides(stored)))
            .await
    }
}

/// The first key of the range in the database, and its end.
pub(super) fn bounds(range: &KeyRange) -> (Vec<u8>, Vec<u8>) {
    let space = range.space();
    let end = range.end().map_or_else(|| end_of(space), |end| key_in(space, end));
    (key_in(space, range.start()).min(end.clone()), end)
}

pub(super) fn next_record(
    database: &Database,
    cursor: &mut Cursor,
) -> Result<Option<(Address, Stored)>, Error> {
    let Some((key, bytes)) = cursor.item()? else { return Ok(None) };
    let record = (parse_record_key(database, key)?, database.decode(bytes)?);
    cursor.advance();
    Ok(Some(record))
}
