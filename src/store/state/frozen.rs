//! The whole state at one instant, for long commands, snapshots and backups.

use std::collections::BTreeSet;
use std::iter;
use std::sync::Arc;

use imbl::Vector;
use itertools::Itertools;

use super::State;
use super::layout::{
    APPLIED_KEY, DEADLINES_START, RECORDS_END, RECORDS_START, census_key, deadlines_from, end_of,
    parse_deadline_key, record_key,
};
use super::scan::{bounds, next_record};
use super::versions::OrderedVersions;
use crate::cad::{Address, KeyRange, Page, Space, Stored, Timestamp};
use crate::data::Census;
use crate::data::catalog::{self, CollectionId, ORPHANS, PARTS};
use crate::store::database::{Caching, Database, Instant};
use crate::store::{Applied, Error, OrHalt, on_disk};
use crate::types::Index;

/// A command has these deleted, and comes back for more.
const MAX_OVERDUE: usize = 10_000;

/// A delete where there is no value.
type Version = (Address, Option<Stored>);

/// Its methods wait for the disk, and stop the node if that fails.
pub struct Frozen<'a> {
    database: &'a Database,
    instant: Instant<'a>,
    /// The layers above the database, the newest first.
    memory: [OrderedVersions; 2],
    /// The addresses in those for which the database's census may be out of date.
    uncounted: [Vector<Address>; 2],
    /// The last write that it reflects.
    pub index: Index,
}

/// A frozen state that is all in the database.
pub struct WrittenBack<'a> {
    pub state: Frozen<'a>,
    pub applied: Applied,
}

impl State {
    /// Runs `work` on another thread, with the state as it is at some instant after the call. It
    /// runs to its end even if nobody waits.
    pub async fn freeze<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Frozen) -> T + Send + 'static,
    ) -> T {
        let state = self.clone();
        on_disk(move || Ok(state.with_frozen(work))).await
    }

    /// Like [`Self::freeze`], for a caller whose thread may wait for the disk.
    pub fn with_frozen<T>(&self, work: impl FnOnce(&Frozen) -> T) -> T {
        loop {
            let (database, revision) = self.database();
            // Not under the lock, which applying needs: this can wait for a compaction, and
            // Raft's heartbeats come from the thread that applies.
            let (instant, layers) = (database.instant(), self.layers.lock());
            // Under the same revision, all that the instant lacks is still in memory.
            if layers.revision == revision {
                let deltas = [&layers.fresh, &*layers.leaving];
                let memory = deltas.map(|delta| delta.values.ordered().clone());
                let uncounted = deltas.map(|delta| delta.uncounted.clone());
                let index = layers.applied.history.last_index();
                drop(layers);
                return work(&Frozen { database: &database, instant, memory, uncounted, index });
            }
        }
    }

    /// Like [`Self::freeze`], but it first waits for a write-back.
    pub async fn freeze_written_back<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&WrittenBack) -> T + Send + 'static,
    ) -> T {
        let (database, _) = self.start_write_back().await.await;
        on_disk(move || {
            let instant = database.instant();
            let applied: Applied =
                instant.get(APPLIED_KEY)?.ok_or_else(|| database.damaged("it is empty"))?;
            let ((memory, uncounted), index) = (Default::default(), applied.history.last_index());
            Ok(work(&WrittenBack {
                state: Frozen { database: &database, instant, memory, uncounted, index },
                applied,
            }))
        })
        .await
    }
}

fn overlay(
    newer: impl Iterator<Item = Version>,
    older: impl Iterator<Item = Version>,
) -> impl Iterator<Item = Version> {
    let pairs = newer.merge_join_by(older, |newer, older| newer.0.cmp(&older.0));
    pairs.map(|pair| pair.reduce(|newer, _| newer))
}

impl Frozen<'_> {
    pub fn get(&self, address: &Address) -> Option<Stored> {
        self.in_memory(address).cloned().unwrap_or_else(|| self.in_database(address))
    }

    fn in_memory(&self, address: &Address) -> Option<&Option<Stored>> {
        self.memory.iter().find_map(|versions| versions.get(address))
    }

    fn in_database(&self, address: &Address) -> Option<Stored> {
        self.instant.get(&record_key(address)).or_halt()
    }

    fn versions_in_memory<'a>(&'a self, range: &'a KeyRange) -> impl Iterator<Item = Version> {
        overlay(self.memory[0].select(range), self.memory[1].select(range))
    }

    /// It takes a lookup for each key of the space that may have come, gone, or changed its deadline or type,
    /// since the last write-back.
    pub fn census(&self, space: Space) -> Census {
        self.try_census(space).or_halt()
    }

    /// Unlike the others, this and [`Self::count_overdue`] leave a failure to the caller.
    pub fn try_census(&self, space: Space) -> Result<Census, Error> {
        let mut census: Census = self.instant.get(&census_key(space))?.unwrap_or_default();
        let uncounted = self.uncounted.iter().flatten().filter(|address| address.space == space);
        for address in uncounted.sorted_unstable().dedup() {
            let old: Option<Stored> = self.instant.get(&record_key(address))?;
            census.replace(old.as_ref(), self.in_memory(address).unwrap_or(&old).as_ref());
        }
        Ok(census)
    }

    /// How many records of these spaces have deadlines no later than `time`, up to [`MAX_OVERDUE`]. It looks
    /// at no more than that many on the disk, whatever their spaces.
    pub fn count_overdue(&self, spaces: &[Space], time: Timestamp) -> Result<usize, Error> {
        let mut cursor = self.instant.cursor(&deadlines_from(time.next()), Caching::Bypass);
        cursor.seek(DEADLINES_START);
        let mut count = 0;
        for _ in 0..MAX_OVERDUE {
            let Some((key, _)) = cursor.item()? else { break };
            let (_, address) = parse_deadline_key(self.database, key)?;
            count +=
                usize::from(spaces.contains(&address.space) && self.in_memory(&address).is_none());
            cursor.advance();
        }
        for &space in spaces {
            count += self.overdue_in_memory(&KeyRange::default().in_space(space), time).count();
        }
        Ok(count.min(MAX_OVERDUE))
    }

    fn overdue_in_memory<'a>(
        &'a self,
        range: &'a KeyRange,
        time: Timestamp,
    ) -> impl Iterator<Item = Address> {
        let is_overdue = move |it: &Version| it.1.as_ref().is_some_and(|it| it.is_overdue(time));
        self.versions_in_memory(range).filter(is_overdue).map(|(address, _)| address)
    }

    pub fn page(&self, range: &KeyRange, limit: usize, shows: impl Fn(&Stored) -> bool) -> Page {
        let (start, end) = bounds(range);
        let mut cursor = self.instant.cursor(&end, Caching::Fill);
        cursor.seek(&start);
        let records = iter::from_fn(|| next_record(self.database, &mut cursor).or_halt());
        let versions = overlay(
            self.versions_in_memory(range),
            records.map(|(address, it)| (address, Some(it))),
        );
        let items =
            versions.filter_map(|(address, stored)| Some((address.key, stored.filter(&shows)?)));
        Page::fill(self.index, limit, items)
    }

    /// Some records of a space whose deadlines are no later than `time`. Empty only if there are none.
    pub fn overdue(&self, space: Space, time: Timestamp) -> Vec<Address> {
        let mut cursor = self.instant.cursor(&deadlines_from(time.next()), Caching::Bypass);
        cursor.seek(DEADLINES_START);
        let indexed = iter::from_fn(|| {
            let (_, address) =
                parse_deadline_key(self.database, cursor.item().or_halt()?.0).or_halt();
            cursor.advance();
            Some(address)
        });
        let indexed =
            indexed.filter(|address| address.space == space && self.in_memory(address).is_none());
        let range = KeyRange::default().in_space(space);
        indexed.chain(self.overdue_in_memory(&range, time)).take(MAX_OVERDUE).collect()
    }
}

impl WrittenBack<'_> {
    /// Every record in the order of their addresses, but for the orphans.
    pub fn records(&self) -> impl Iterator<Item = (Address, Stored)> {
        let state = &self.state;
        let mut cursor = state.instant.cursor(RECORDS_END, Caching::Bypass);
        cursor.seek(RECORDS_START);
        let (mut spaces, mut collections) = (Verdicts(None), Verdicts(None));
        // The collections whose heads are in an orphaned space have no markers yet.
        let (mut flushed, has_parts) = (BTreeSet::new(), state.census(PARTS).keys > 0);
        let is_marked = |marker| state.get(&marker).is_some();
        iter::from_fn(move || {
            loop {
                let (address, stored) = next_record(state.database, &mut cursor).or_halt()?;
                let space = address.space;
                let is_orphan =
                    |&space: &Space| space == ORPHANS || is_marked(catalog::orphan(space));
                if spaces.judge(space, is_orphan) {
                    match has_parts {
                        true => flushed.extend(CollectionId::of(&stored)),
                        false => cursor.seek(&end_of(space)),
                    }
                    continue;
                }
                let owner = (space == PARTS).then(|| CollectionId::of_part(&address.key)).flatten();
                let is_orphan = |id: &CollectionId| flushed.contains(id) || is_marked(id.orphan());
                if !owner.is_some_and(|id| collections.judge(id, is_orphan)) {
                    return Some((address, stored));
                }
            }
        })
    }
}

/// Remembers the last verdict, since records with the same owner come together.
struct Verdicts<T>(Option<(T, bool)>);

impl<T: PartialEq> Verdicts<T> {
    fn judge(&mut self, owner: T, judge: impl FnOnce(&T) -> bool) -> bool {
        let last = self.0.take().filter(|(last, _)| *last == owner);
        self.0
            .insert(last.unwrap_or_else(|| {
                let verdict = judge(&owner);
                (owner, verdict)
            }))
            .1
    }
}
