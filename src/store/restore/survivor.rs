//! Reads all the data of a stopped node: its state, the log on top of that, and its causal keys.
//!
//! A restore stops at the first damage. A salvage goes on, and works out what is missing.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use super::Restore;
use super::key_count::KeyCount;
use super::pages::{Hole, Pages};
use super::source::{Logged, Source};
use crate::cad::{Address, Batch, History, Space, Stored};
use crate::causal::{Header, Object, PARTITIONS};
use crate::data::catalog::{CATALOG, ORPHANS, PARTS, holds_keys};
use crate::store::backup::Contents;
use crate::store::causal::{HEADER, OBJECT, WriteLog};
use crate::store::database::{BlockCache, Database, Kind};
use crate::store::findings::Findings;
use crate::store::log::agreement;
use crate::store::state::layout::{
    RECORDS_END, RECORDS_START, parse_key, parse_record_key, split_record_key,
};
use crate::store::{
    Applied, CausalStore, ClusterFile, ClusterId, Entry, Error, Position, format_1,
};
use crate::types::{Index, Key};

const CACHE_BYTES: usize = 8 << 20;

/// The data directory of a node that is not running. Nothing in it is ever changed.
pub struct Survivor {
    source: Source,
    findings: Findings,
}

/// What a survivor held.
pub struct Holdings {
    pub cluster_id: Option<ClusterId>,
    pub last_index: Index,
    /// In the main keyspace. After damage it is only roughly right.
    pub keys: u64,
    /// How many of the causal keyspace's partitions it had no whole copy of.
    pub missing_partitions: usize,
    /// Empty unless it was a salvage.
    pub findings: Findings,
}

/// What remains to be done once the keys of the state are copied.
pub(super) struct Remainder {
    pub history: History,
    pub entries: Vec<Entry>,
    /// The first unused space, if the catalog must be told of it.
    pub next_space: Option<Space>,
}

impl Survivor {
    pub fn open(path: &Path, mut findings: Findings) -> Result<Self, Error> {
        Ok(Self { source: Source::open(path, &mut findings)?, findings })
    }

    /// Reads everything, and so verifies every checksum.
    pub async fn check(self) -> Result<Holdings, Error> {
        Ok(self.read(None).await?.0)
    }

    pub(super) async fn read(
        mut self,
        mut into: Option<&mut Restore>,
    ) -> Result<(Holdings, Remainder), Error> {
        let cluster_id = ClusterFile::id_in(&self.source.directory.path);
        let cluster_id = self.findings.tolerate(cluster_id)?.flatten();
        let outcome = async {
            let remainder = self.read_keys(into.as_deref_mut()).await?;
            Ok((remainder, self.read_causal_keys(into).await?))
        };
        let outcome = outcome.await;
        let Self { source, mut findings } = self;
        let ((remainder, keys), missing_partitions) = outcome.map_err(|error| match error {
            Error::Damaged { path, cause } => Error::Damaged {
                path: source.translate(&path.to_string_lossy()).into(),
                cause: source.translate(&cause),
            },
            other => other,
        })?;
        findings.damage.iter_mut().for_each(|line| *line = source.translate(line));
        let mut seen = BTreeSet::new();
        findings.missing.retain(|line| seen.insert(line.clone()));
        let logged = remainder.entries.iter().filter_map(Entry::batch).map(Batch::last_index);
        let last_index = logged.fold(remainder.history.last_index(), Index::max);
        Ok((Holdings { cluster_id, last_index, keys, missing_partitions, findings }, remainder))
    }

    /// Takes the whole log, since the node may not have heard that its end was committed and read.
    /// Also returns how many keys there are once that is applied.
    async fn read_keys(
        &mut self,
        mut into: Option<&mut Restore>,
    ) -> Result<(Remainder, u64), Error> {
        let Self { source, findings } = self;
        let (mut log, mut after_gaps, mut in_gap) = (BTreeMap::new(), BTreeSet::new(), false);
        let bounds = source.read_log(findings, |logged| match logged {
            Logged::TruncateFrom(slot) => drop(log.split_off(&slot)),
            Logged::Gap => in_gap = true,
            Logged::Entry(entry) => {
                after_gaps.extend(std::mem::take(&mut in_gap).then_some(entry.position));
                // This stands in for a truncation whose record was damaged.
                while log.last_key_value().is_some_and(|(&slot, _)| slot >= entry.position.slot) {
                    log.pop_last();
                }
                log.insert(entry.position.slot, entry);
            }
        })?;
        let first_slot = Position::slot_after(bounds.purged);
        let log = log.split_off(&first_slot);
        let is_log_damaged = bounds.cut_short || !after_gaps.is_empty();

        let missing_before = findings.missing.len();
        let path = source.directory.state_path(source.directory.state_generation());
        let kind = Kind::State(BlockCache::new(CACHE_BYTES));
        let state = source.database(&path, kind.clone(), "the state", findings, |state| {
            let applied_end = Position::slot_after(agreement::applied(state)?.position);
            agreement::check_state(&path, applied_end, first_slot)
        })?;
        let (mut applied, mut keys) = (Applied::default(), KeyCount::default());
        if let Some(state) = &state {
            applied = findings.tolerate(agreement::applied(state))?.unwrap_or_default();
            let (mut newest, holes) =
                read_state(state, RECORDS_START, RECORDS_END, &mut keys, findings, &mut into)
                    .await?;
            if !holes.is_empty()
                && let Some(whole) = findings.tolerate(source.whole_tables(&path, kind))?
            {
                for (start, end) in holes.iter().map(|it| it.within(RECORDS_START, RECORDS_END)) {
                    let (index, _) =
                        read_state(&whole, &start, &end, &mut keys, findings, &mut into).await?;
                    newest = newest.max(index);
                }
            }
            let describe = |hole| {
                format!("{}, unless the log had a write to them", keys_in(hole, quote_record))
            };
            findings.missing.extend(holes.iter().map(describe));
            // The new cluster's epoch must pass every index, even if the history was lost.
            applied.history.record(&Batch { previous: newest, stamp: None, updates: Vec::new() });
        }

        let mut start = Position::slot_after(applied.position);
        if findings.missing.len() > missing_before {
            // Entries that the state had applied bring back some of the keys that it has lost. Any
            // from before a gap could bring back older values too.
            while start > 0 && log.contains_key(&(start - 1)) {
                start -= 1;
            }
            if start == 0 && first_slot == 0 && log.contains_key(&0) {
                findings.missing.truncate(missing_before);
            }
        }
        let entries = continuation(source, log, start, &applied, findings)?;
        let applied_end = Position::slot_after(applied.position);
        if is_log_damaged {
            let unapplied = entries.iter().filter(|it| it.position.slot >= applied_end);
            findings.missing.extend(lost_truncations(unapplied, &after_gaps));
        }
        let end = Position::slot_after(entries.last().map(|it| it.position));
        let end = end.max(applied_end).max(first_slot);
        if end < bounds.next_slot {
            let cause = format_args!("entry {end} is missing");
            findings.note(Error::damaged(&source.directory.log_path(), cause))?;
        }
        if bounds.cut_short || end < bounds.next_slot {
            let last = entries.iter().rev().find_map(Entry::batch).map(Batch::last_index);
            let last = last.unwrap_or_default().max(applied.history.last_index());
            findings.missing.push(format!("any writes after {last}"));
        }
        keys.add_log(&entries, state.as_ref());
        let next_space = keys.lost_next_space();
        if next_space.is_some() {
            let lost = "the catalog, so a database that was flushed or swapped may show other keys, or none";
            findings.missing.push(lost.into());
        }
        Ok((Remainder { history: applied.history, entries, next_space }, keys.total()))
    }

    /// Returns how many partitions are not whole.
    async fn read_causal_keys(&mut self, mut into: Option<&mut Restore>) -> Result<usize, Error> {
        let Self { source, findings } = self;
        let (path, what) = (source.directory.causal_path(), "the causal keyspace");
        let log = (source.format != format_1::FORMAT).then(|| source.directory.causal_log_path());
        let check = |database: &Database| {
            log.iter().try_for_each(|log| WriteLog::check_reaches(log, database))
        };
        let replay = |database: &Database, findings: &mut Findings| {
            log.iter().try_for_each(|log| WriteLog::replay(log, database, findings))
        };
        let Some(database) = source.database(&path, CausalStore::kind(), what, findings, check)?
        else {
            return Ok(PARTITIONS.into());
        };
        replay(&database, findings)?;
        let (mut not_whole, mut hidden) = (0, Vec::new());
        for id in 0..PARTITIONS {
            let (start, end) = ([OBJECT, id], [OBJECT, id + 1]);
            let holes = read_objects(&database, &start, &end, findings, &mut into).await?;
            let header = findings.tolerate(database.get::<Header>(&[HEADER, id]))?;
            let unready = header.is_some_and(|it| !it.unwrap_or_default().is_ready());
            not_whole += usize::from(unready || !holes.is_empty());
            let describe = |hole| {
                format!("in causal partition {id}, {}", keys_in(hole, |name| quote(&name[2..])))
            };
            findings.missing.extend(holes.iter().map(describe));
            hidden.extend(holes.iter().map(|hole| hole.within(&start, &end)));
        }
        if !hidden.is_empty()
            && let Some(whole) =
                findings.tolerate(source.whole_tables(&path, CausalStore::kind()))?
        {
            replay(&whole, &mut Findings::salvaging())?;
            for (start, end) in hidden {
                read_objects(&whole, &start, &end, findings, &mut into).await?;
            }
        }
        Ok(not_whole)
    }
}

async fn add(into: &mut Option<&mut Restore>, contents: Contents) {
    if let Some(restore) = into {
        restore.add(contents).await;
    }
}

/// Copies a range of the causal keyspace, and returns its holes.
async fn read_objects(
    database: &Database,
    start: &[u8],
    end: &[u8],
    findings: &mut Findings,
    into: &mut Option<&mut Restore>,
) -> Result<Vec<Hole>, Error> {
    let parse = |name: &[u8], bytes: &[u8]| -> Result<(Key, Object), Error> {
        Ok((parse_key(database, &name[2..])?, database.decode(bytes)?))
    };
    let mut pages = Pages::new(database, start, end);
    while let Some(page) = pages.next_page(findings, parse)? {
        let siblings = page.into_iter().flat_map(|(key, object)| {
            object.versions.into_values().map(move |version| (key.clone(), version))
        });
        add(into, Contents { siblings: siblings.collect(), values: Vec::new() }).await;
    }
    Ok(pages.holes)
}

/// Copies a range of the state, and counts its `keys`. Returns the highest update-index that it met, and the holes.
async fn read_state(
    state: &Database,
    start: &[u8],
    end: &[u8],
    keys: &mut KeyCount,
    findings: &mut Findings,
    into: &mut Option<&mut Restore>,
) -> Result<(Index, Vec<Hole>), Error> {
    let parse = |name: &[u8], bytes: &[u8]| -> Result<(Address, Stored), Error> {
        Ok((parse_record_key(state, name)?, state.decode(bytes)?))
    };
    let (mut pages, mut newest) = (Pages::new(state, start, end), Index::ZERO);
    while let Some(values) = pages.next_page(findings, parse)? {
        values.iter().for_each(|(address, stored)| keys.add(address, Some(stored), false));
        newest = values.iter().map(|(_, stored)| stored.index).fold(newest, Index::max);
        add(into, Contents { values, siblings: Vec::new() }).await;
    }
    Ok((newest, pages.holes))
}

/// The entries from `start` on, with a note of each gap among them.
fn continuation(
    source: &Source,
    mut log: BTreeMap<u64, Entry>,
    start: u64,
    applied: &Applied,
    findings: &mut Findings,
) -> Result<Vec<Entry>, Error> {
    let applied_end = Position::slot_after(applied.position);
    let mut entries = Vec::from_iter(log.split_off(&start).into_values());
    // Entries of an earlier term than a snapshot's were lost.
    entries.retain(|it| it.position.slot < applied_end || Some(it.position) > applied.position);

    let (mut next_slot, mut in_gap) = (start, false);
    let mut last = if start == 0 { Index::ZERO } else { applied.history.last_index() };
    for entry in &entries {
        if entry.position.slot != next_slot {
            let cause = format_args!("entry {next_slot} is missing");
            findings.note(Error::damaged(&source.directory.log_path(), cause))?;
            in_gap = true;
        }
        next_slot = entry.position.slot + 1;
        if let Some(batch) = entry.batch() {
            if std::mem::take(&mut in_gap) {
                findings.missing.extend(writes_between(last, batch.previous));
            }
            last = batch.last_index();
        }
    }
    findings.missing.extend(in_gap.then(|| format!("any writes after {last}")));
    Ok(entries)
}

/// Finds the places in a damaged log at which a truncation may be lost, with the entries that
/// replaced those it dropped. No slot need be missing then, but the term changes across the gap,
/// and the indexes seldom join up.
fn lost_truncations<'a>(
    entries: impl Iterator<Item = &'a Entry>,
    after_gaps: &BTreeSet<Position>,
) -> Vec<String> {
    let (mut lines, mut last, mut in_gap) = (Vec::new(), None::<Index>, false);
    for entry in entries {
        in_gap |= after_gaps.contains(&entry.position);
        let Some(batch) = entry.batch() else { continue };
        let opens_an_epoch = batch.last_index().counter == 0;
        if let Some(last) = last.filter(|last| last.epoch != batch.previous.epoch)
            && (in_gap || !opens_an_epoch)
        {
            lines.extend(writes_between(last, batch.previous).filter(|_| !opens_an_epoch));
            lines.push(format!(
                "perhaps a truncation, so the writes up to {last} may include some that the \
                 cluster had dropped"
            ));
        }
        (last, in_gap) = (Some(batch.last_index()), false);
    }
    lines
}

/// Names the writes after `kept`, up to and including `lost`.
fn writes_between(kept: Index, lost: Index) -> Option<String> {
    match lost.counter.saturating_sub(kept.counter) {
        _ if kept.epoch != lost.epoch => Some(format!("any writes after {kept} and up to {lost}")),
        0 => None,
        1 => Some(format!("the write {lost}")),
        _ => Some(format!("the writes {} to {lost}", Index::new(kept.epoch, kept.counter + 1))),
    }
}

fn quote(key: &[u8]) -> String {
    format!("\"{}\"", key.escape_ascii())
}

fn quote_record(name: &[u8]) -> String {
    match split_record_key(name).unwrap_or((Space::FIRST, name)) {
        (Space::FIRST, key) => quote(key),
        (PARTS, _) => "some parts of large collections".into(),
        (CATALOG | ORPHANS, _) => "the catalog of databases".into(),
        (space, _) if !holds_keys(space) => "some scripts or functions".into(),
        (Space(id), key) => format!("{} of space {id}", quote(key)),
    }
}

fn keys_in(Hole { after, before }: &Hole, quote: fn(&[u8]) -> String) -> String {
    let keys = match (after.as_deref().map(quote), before.as_deref().map(quote)) {
        (Some(after), Some(before)) => format!("the keys after {after} and before {before}"),
        (Some(after), None) => format!("the keys after {after}"),
        (None, Some(before)) => format!("the keys before {before}"),
        (None, None) => "all keys".into(),
    };
    format!("{keys} may be absent or have older values")
}
