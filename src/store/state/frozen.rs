//! The whole state at one instant, for long commands, snapshots and backups.

use std::iter;
use std::sync::Arc;

use super::State;
use super::layout::{
    APPLIED_KEY, DEADLINES_START, RECORDS_END, RECORDS_START, census_key, deadlines_from, end_of,
    parse_deadline_key, record_key,
};
use super::scan::{bounds, next_record};
use crate::cad::{Address, KeyRange, Page, Space, Stored, Timestamp};
use crate::data::{Census, catalog};
use crate::store::database::{Caching, Database, Instant};
use crate::store::{Applied, OrHalt, on_disk};

/// A command has these deleted, and comes back for more.
const MAX_OVERDUE: usize = 10_000;

/// Its methods wait for the disk, and stop the node if that fails.
pub struct Frozen<'a> {
    database: &'a Database,
    instant: Instant<'a>,
    pub applied: Applied,
}

impl State {
    /// Runs `work` on another thread, with the state as it is at some instant after the call. It
    /// runs to its end even if nobody waits.
    pub async fn freeze<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Frozen) -> T + Send + 'static,
    ) -> T {
        // RocksDB can hold an instant for free, and the layers in memory cannot.
        let (database, _) = self.start_write_back().await.await;
        on_disk(move || {
            let instant = database.instant();
            let applied =
                instant.get(APPLIED_KEY)?.ok_or_else(|| database.damaged("it is empty"))?;
            Ok(work(&Frozen { database: &database, instant, applied }))
        })
        .await
    }
}

impl Frozen<'_> {
    pub fn get(&self, address: &Address) -> Option<Stored> {
        self.instant.get(&record_key(address)).or_halt()
    }

    pub fn census(&self, space: Space) -> Census {
        self.instant.get(&census_key(space)).or_halt().unwrap_or_default()
    }

    pub fn page(&self, range: &KeyRange, limit: usize) -> Page {
        let (start, end) = bounds(range);
        let mut cursor = self.instant.cursor(&end, Caching::Fill);
        cursor.seek(&start);
        let records = iter::from_fn(|| next_record(self.database, &mut cursor).or_halt());
        let items = records.map(|(address, stored)| (address.key, stored));
        Page::fill(self.applied.history.last_index(), limit, items)
    }

    /// The first records of a space whose deadlines are no later than `time`.
    pub fn overdue(&self, space: Space, time: Timestamp) -> Vec<Address> {
        let mut cursor = self.instant.cursor(&deadlines_from(time.next()), Caching::Bypass);
        cursor.seek(DEADLINES_START);
        let overdue = iter::from_fn(|| {
            let (_, address) =
                parse_deadline_key(self.database, cursor.item().or_halt()?.0).or_halt();
            cursor.advance();
            Some(address)
        });
        overdue.filter(|address| address.space == space).take(MAX_OVERDUE).collect()
    }

    /// Every record in the order of their addresses, but for the orphans.
    pub fn records(&self) -> impl Iterator<Item = (Address, Stored)> {
        let (mut cursor, mut live_space) =
            (self.instant.cursor(RECORDS_END, Caching::Bypass), None);
        cursor.seek(RECORDS_START);
        iter::from_fn(move || {
            loop {
                let (address, stored) = next_record(self.database, &mut cursor).or_halt()?;
                let space = address.space;
                let is_live =
                    || space != catalog::ORPHANS && self.get(&catalog::orphan(space)).is_none();
                if live_space == Some(space) || is_live() {
                    live_space = Some(space);
                    return Some((address, stored));
                }
                cursor.seek(&end_of(space));
            }
        })
    }
}
