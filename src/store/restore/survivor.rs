//! Reads all the data of a stopped node: its state, the log on top of that, and its causal keys.
//!
//! A restore stops at the first damage. A salvage goes on, and works out what is missing.

use std::collections::BTreeMap;
use std::path::Path;

use super::Restore;
use super::pages::{Hole, Pages};
use super::source::{Logged, Source};
use crate::cad::{Batch, History, Index, Key, Stored};
use crate::causal::{Header, Object, PARTITIONS};
use crate::store::backup::Contents;
use crate::store::causal::{HEADER, OBJECT, WriteLog};
use crate::store::database::{BlockCache, Database, Kind};
use crate::store::findings::Findings;
use crate::store::log::agreement;
use crate::store::state::layout::{VALUE_PREFIX, VALUES_END, parse_key};
use crate::store::{Applied, CausalStore, Entry, Error, Position, format_1};

const CACHE_BYTES: usize = 8 << 20;

/// The data directory of a node that is not running. Nothing in it is ever changed.
pub struct Survivor {
    source: Source,
    findings: Findings,
}

/// What a survivor held.
pub struct Holdings {
    pub last_index: Index,
    /// How many of the causal keyspace's partitions it had no whole copy of.
    pub missing_partitions: usize,
    /// Empty unless it was a salvage.
    pub findings: Findings,
}

/// What remains to be done once the keys of the state are copied.
pub(super) struct Remainder {
    pub history: History,
    pub entries: Vec<Entry>,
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
        let outcome = async {
            let remainder = self.read_keys(into.as_deref_mut()).await?;
            Ok((remainder, self.read_causal_keys(into).await?))
        };
        let outcome = outcome.await;
        let Self { source, mut findings } = self;
        let (remainder, missing_partitions) = outcome.map_err(|error| match error {
            Error::Damaged { path, cause } => Error::Damaged {
                path: source.translate(&path.to_string_lossy()).into(),
                cause: source.translate(&cause),
            },
            other => other,
        })?;
        findings.damage.iter_mut().for_each(|line| *line = source.translate(line));
        findings.missing.dedup();
        let logged = remainder.entries.iter().filter_map(Entry::batch).map(Batch::last_index);
        let last_index = logged.fold(remainder.history.last_index(), Index::max);
        Ok((Holdings { last_index, missing_partitions, findings }, remainder))
    }

    /// Takes the whole log, since the node may not have heard that its end was committed and read.
    async fn read_keys(&mut self, mut into: Option<&mut Restore>) -> Result<Remainder, Error> {
        let Self { source, findings } = self;
        let mut log = BTreeMap::new();
        let bounds = source.read_log(findings, |logged| match logged {
            Logged::TruncateFrom(slot) => drop(log.split_off(&slot)),
            Logged::Entry(entry) => {
                // This stands in for a truncation whose record was damaged.
                while log.last_key_value().is_some_and(|(&slot, _)| slot >= entry.position.slot) {
                    log.pop_last();
                }
                log.insert(entry.position.slot, entry);
            }
        })?;
        let first_slot = Position::slot_after(bounds.purged);
        let log = log.split_off(&first_slot);

        let missing_before = findings.missing.len();
        let path = source.directory.state_path(source.directory.state_generation());
        let kind = Kind::State(BlockCache::new(CACHE_BYTES));
        let state = source.database(&path, kind, "the state", findings, |state| {
            let applied_end = Position::slot_after(agreement::applied(state)?.position);
            agreement::check_state(&path, applied_end, first_slot)
        })?;
        let mut applied = Applied::default();
        if let Some(state) = &state {
            applied = findings.tolerate(agreement::applied(state))?.unwrap_or_default();
            let newest = read_state(state, findings, &mut into).await?;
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
        if bounds.cut_short {
            let last = entries.iter().rev().find_map(Entry::batch).map(Batch::last_index);
            let last = last.unwrap_or_default().max(applied.history.last_index());
            findings.missing.push(format!("any writes after {last}"));
        }
        Ok(Remainder { history: applied.history, entries })
    }

    /// Returns how many partitions are not whole.
    async fn read_causal_keys(&mut self, mut into: Option<&mut Restore>) -> Result<usize, Error> {
        let Self { source, findings } = self;
        let (path, what) = (source.directory.causal_path(), "the causal keyspace");
        let Some(database) =
            source.database(&path, CausalStore::kind(), what, findings, |_| Ok(()))?
        else {
            return Ok(PARTITIONS.into());
        };
        if source.format != format_1::FORMAT {
            WriteLog::replay(&source.directory.causal_log_path(), &database, findings)?;
        }
        let parse = |name: &[u8], bytes: &[u8]| -> Result<(Key, Object), Error> {
            Ok((parse_key(&database, &name[2..])?, database.decode(bytes)?))
        };
        let mut not_whole = 0;
        for id in 0..PARTITIONS {
            let end = [OBJECT, id + 1];
            let mut pages = Pages::new(&database, &[OBJECT, id], &end);
            while let Some(page) = pages.next_page(findings, parse)? {
                let siblings = page.into_iter().flat_map(|(key, object)| {
                    object.versions.into_values().map(move |version| (key.clone(), version))
                });
                add(&mut into, Contents { siblings: siblings.collect(), values: Vec::new() }).await;
            }
            let header = findings.tolerate(database.get::<Header>(&[HEADER, id]))?;
            let unready = header.is_some_and(|it| !it.unwrap_or_default().is_ready());
            not_whole += usize::from(unready || !pages.holes.is_empty());
            let describe = |hole| format!("in causal partition {id}, {}", keys_in(hole, 2));
            findings.missing.extend(pages.holes.iter().map(describe));
        }
        Ok(not_whole)
    }
}

async fn add(into: &mut Option<&mut Restore>, contents: Contents) {
    if let Some(restore) = into {
        restore.add(contents).await;
    }
}

/// Returns the highest update-index that it met.
async fn read_state(
    state: &Database,
    findings: &mut Findings,
    into: &mut Option<&mut Restore>,
) -> Result<Index, Error> {
    let parse = |name: &[u8], bytes: &[u8]| -> Result<(Key, Stored), Error> {
        Ok((parse_key(state, &name[1..])?, state.decode(bytes)?))
    };
    let (mut pages, mut newest) = (Pages::new(state, &[VALUE_PREFIX], VALUES_END), Index::ZERO);
    while let Some(values) = pages.next_page(findings, parse)? {
        newest = values.iter().map(|(_, stored)| stored.index).fold(newest, Index::max);
        add(into, Contents { values, siblings: Vec::new() }).await;
    }
    let describe = |hole| format!("{}, unless the log had a write to them", keys_in(hole, 1));
    findings.missing.extend(pages.holes.iter().map(describe));
    Ok(newest)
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

/// Names the writes after `kept`, up to and including `lost`.
fn writes_between(kept: Index, lost: Index) -> Option<String> {
    match lost.counter.saturating_sub(kept.counter) {
        _ if kept.epoch != lost.epoch => Some(format!("any writes after {kept} and up to {lost}")),
        0 => None,
        1 => Some(format!("the write {lost}")),
        _ => Some(format!("the writes {} to {lost}", Index::new(kept.epoch, kept.counter + 1))),
    }
}

fn keys_in(Hole { after, before }: &Hole, prefix_bytes: usize) -> String {
    let quote = |name: &Vec<u8>| format!("\"{}\"", name[prefix_bytes..].escape_ascii());
    match (after.as_ref().map(quote), before.as_ref().map(quote)) {
        (Some(after), Some(before)) => format!("the keys after {after} and before {before}"),
        (Some(after), None) => format!("the keys after {after}"),
        (None, Some(before)) => format!("the keys before {before}"),
        (None, None) => "all keys".into(),
    }
}
