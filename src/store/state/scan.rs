//! Pages of the state, merged from its layers.

use std::iter;
use std::sync::Arc;

use itertools::Itertools;

use super::State;
use super::layout::{end_of, key_in, parse_record_key};
use crate::cad::{Address, KeyRange, Page, Scan, Stored};
use crate::store::database::{Caching, Cursor, Database};
use crate::store::{Error, OrHalt, on_disk};

/// A delete where there is no value.
type Version = (Address, Option<Stored>);

impl State {
    /// The state at one instant during the call.
    pub async fn scan(self: &Arc<Self>, scan: &Scan) -> Page {
        if scan.limit == 0 {
            return Page::fill(self.applied_end().1, 0, iter::empty());
        }
        let (state, scan) = (self.clone(), scan.clone());
        on_disk(move || {
            loop {
                if let Some(page) = state.read_page(&scan) {
                    return Ok(page);
                }
            }
        })
        .await
    }

    /// `None` if a write-back ended just as the page was begun.
    fn read_page(&self, scan: &Scan) -> Option<Page> {
        let (range, limit) = (&scan.range, scan.limit);
        let (database, revision) = {
            let layers = self.layers.lock();
            (layers.database.clone(), layers.revision)
        };
        // Not under the lock, which applying needs: making a cursor can wait for the disk, or for a
        // compaction, and leases are renewed on the thread that applies.
        let (start, end) = bounds(range);
        let mut cursor = database.cursor(&end, Caching::Fill);

        // Under the same revision, all that the cursor lacks is still in memory.
        let layers = Some(self.layers.lock()).filter(|layers| layers.revision == revision)?;
        let leaving = layers.leaving.clone();
        let mut values = 0;
        let fresh = range.select(&layers.fresh.values).take_while(|(_, stored)| {
            let needed = values <= limit;
            values += usize::from(stored.as_ref().is_some_and(|it| !scan.hides(it)));
            needed
        });
        let fresh: Vec<_> = fresh.map(|(address, it)| (address.clone(), it.clone())).collect();
        let index = layers.applied.history.last_index();
        drop(layers);

        let leaving =
            range.select(&leaving.values).map(|(address, it)| (address.clone(), it.clone()));
        cursor.seek(&start);
        let on_disk = iter::from_fn(|| next_record(&database, &mut cursor).or_halt());
        let on_disk = on_disk.map(|(address, stored)| (address, Some(stored)));
        let versions = overlay(fresh.into_iter(), overlay(leaving, on_disk));
        let items = versions.filter_map(|(address, stored)| Some((address.key, stored?)));
        Some(Page::fill(index, limit, items.filter(|(_, stored)| !scan.hides(stored))))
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

fn overlay(
    newer: impl Iterator<Item = Version>,
    older: impl Iterator<Item = Version>,
) -> impl Iterator<Item = Version> {
    let pairs = newer.merge_join_by(older, |newer, older| newer.0.cmp(&older.0));
    pairs.map(|pair| pair.reduce(|newer, _| newer))
}
