//! The Raft log and vote, in a [journal](super::journal). One thread writes them in order, and
//! fsyncs all that is waiting at once.

pub(super) mod agreement;
pub(super) mod contents;
mod sizes;
mod tail;
#[cfg(test)]
mod tests;
mod writer;

use std::collections::BTreeSet;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot, watch};

use self::contents::{Contents, Record, Summary};
use self::sizes::Sizes;
use self::tail::Tail;
use self::writer::{Job, OnFlushed, Writer};
use super::journal::{Group, Journal, Limits, Reader};
use super::{Directory, Entry, Error, Payload, Position, Vote, decode, on_disk};
use crate::cad::{Members, NodeId};
use crate::support::codec;
use crate::types::Index;

const MIN_SEGMENT_BYTES: u64 = 64 << 10;
const MAX_SEGMENT_BYTES: u64 = 8 << 20;
const MAX_SPARE_BYTES: u64 = 128 << 20;

/// Space is given up a segment at a time, so segments are small beside the retention. A purge
/// frees about one retention's worth, which is what the log needs again before the next.
fn limits(retention_bytes: u64) -> Limits {
    Limits {
        segment_bytes: (retention_bytes / 8).clamp(MIN_SEGMENT_BYTES, MAX_SEGMENT_BYTES),
        spare_bytes: retention_bytes.min(MAX_SPARE_BYTES),
    }
}

/// What the log held when it was opened.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Recovered {
    pub vote: Option<Vote>,
    pub purged: Option<Position>,
    pub last: Option<Position>,
    pub last_index: Index,
    /// Oldest first.
    pub members: Vec<(Position, Members)>,
}

struct Shared {
    reader: Reader,
    /// Of what is on disk.
    contents: Mutex<Contents>,
    tail: Mutex<Tail>,
    sizes: Mutex<Sizes>,
    first_slot: AtomicU64,
    /// The first slot that is not on disk.
    flushed_end: watch::Sender<u64>,
}

#[derive(Clone)]
pub struct Log {
    shared: Arc<Shared>,
    jobs: mpsc::Sender<Job>,
    pub recovered: Arc<Recovered>,
}

/// Writes a new log, entry by entry.
pub(super) struct Builder {
    journal: Journal,
    group: Group,
    /// Of all that comes before `group`.
    summary: Summary,
    next_slot: u64,
}

impl Builder {
    pub fn new(path: &Path, vote: Option<Vote>, purged: Option<Position>) -> Result<Self, Error> {
        let summary = Summary { vote, purged, next_slot: Position::slot_after(purged) };
        Journal::create(path, &summary.encode())?;
        let journal = Journal::open(path, limits(u64::MAX), |_, _| Ok(()))?;
        Ok(Self { journal, group: Group::default(), summary, next_slot: summary.next_slot })
    }

    pub fn push(&mut self, entry: Entry) -> Result<(), Error> {
        self.group.push(|body| codec::append(&Record::Entry(entry), body));
        self.next_slot += 1;
        if self.group.size() < MAX_SEGMENT_BYTES / 4 { Ok(()) } else { self.flush() }
    }

    /// Puts on disk all that was pushed.
    pub fn flush(&mut self) -> Result<(), Error> {
        self.journal.append(std::mem::take(&mut self.group), || self.summary.encode())?;
        self.summary.next_slot = self.next_slot;
        Ok(())
    }
}

impl Log {
    /// Every founding member writes the same first entry, so a cluster needs no step to form it.
    /// The log of a node that joins starts empty.
    pub(super) fn create(path: &Path, founders: &BTreeSet<NodeId>) -> Result<(), Error> {
        let mut builder = Builder::new(path, None, None)?;
        if !founders.is_empty() {
            let payload = Payload::Members(founders.iter().copied().collect());
            builder.push(Entry { position: Position::default(), payload })?;
        }
        builder.flush()
    }

    /// Reads the whole log, and checks it against the state. Open the state only afterwards: as
    /// RocksDB opens a database it deletes the tables that a damaged `MANIFEST` fails to list,
    /// and a salvage needs them.
    pub fn open(directory: &Directory, retention_bytes: u64) -> Result<Self, Error> {
        let (path, mut contents) = (directory.log_path(), Contents::default());
        let journal = Journal::open(&path, limits(retention_bytes), |extent, body| {
            match Record::is_entry(body) {
                true => contents.add_entry(extent),
                false => contents.add(&decode(&path, body)?, extent),
            }
            Ok(())
        })?;
        let (first_slot, next_slot) = (contents.first_slot(), contents.summary.next_slot);
        let mut sizes = Sizes::new(retention_bytes);
        let recovered = recover(&journal.reader(), &contents, &mut sizes)?;

        let state = directory.state_path(directory.state_generation());
        let applied_end = agreement::applied_end(&state)?;
        agreement::check_state(&state, applied_end, first_slot)?;
        match agreement::check_log(&path, applied_end, next_slot) {
            Ok(()) => agreement::end_install(&path)?,
            Err(_) if agreement::is_installing(&path) => {}
            Err(error) => return Err(error),
        }

        let shared = Arc::new(Shared {
            reader: journal.reader(),
            contents: Mutex::new(contents),
            tail: Mutex::new(Tail::new(next_slot)),
            sizes: Mutex::new(sizes),
            first_slot: first_slot.into(),
            flushed_end: watch::Sender::new(next_slot),
        });
        let jobs = Writer::start(journal, shared.clone()).map_err(Error::io(&path))?;
        Ok(Self { shared, jobs, recovered: recovered.into() })
    }

    /// The entries can be read at once. `on_flushed` runs before anyone hears that they are on disk.
    pub async fn append(&self, entries: Vec<Entry>, on_flushed: OnFlushed) {
        {
            let mut tail = self.shared.tail.lock();
            entries.iter().for_each(|entry| tail.push(entry.clone()));
        }
        self.submit(Job::Append(entries, on_flushed)).await;
    }

    pub async fn save_vote(&self, vote: Vote) {
        self.edit(Record::Vote(vote)).await;
    }

    pub async fn truncate_from(&self, slot: u64) {
        self.edit(Record::TruncateFrom(slot)).await;
    }

    /// Drops the entries up to `last`, which after a snapshot may be beyond the log's end.
    pub async fn purge(&self, last: Position) {
        self.shared.first_slot.fetch_max(last.slot + 1, Ordering::Relaxed);
        self.edit(Record::Purge(last)).await;
    }

    /// For a planned stop: puts on disk the mark that says how far the log is synced.
    pub async fn sync_mark(&self) {
        self.wait_for(Job::SyncMark).await;
    }

    async fn edit(&self, record: Record) {
        self.wait_for(|done| Job::Edit(record, done)).await;
    }

    async fn wait_for(&self, job: impl FnOnce(oneshot::Sender<()>) -> Job) {
        let (done, flushed) = oneshot::channel();
        self.submit(job(done)).await;
        flushed.await.expect("the writer outlives the log");
    }

    async fn submit(&self, job: Job) {
        assert!(self.jobs.send(job).await.is_ok(), "the writer outlives the log");
    }

    pub async fn flushed(&self, slot: u64) {
        let mut flushed_end = self.shared.flushed_end.subscribe();
        flushed_end.wait_for(|&end| slot < end).await.expect("the log holds the sender");
    }

    /// Consecutive entries from the start of `slots`; fewer than asked for past `max_weight`, and
    /// none if the first is gone.
    pub async fn read(&self, slots: Range<u64>, max_weight: usize) -> Vec<Entry> {
        let end = {
            let tail = self.shared.tail.lock();
            match tail.read(slots.clone(), max_weight) {
                Some(entries) => return entries,
                None => slots.end.min(tail.first_slot()),
            }
        };
        let shared = self.shared.clone();
        on_disk(move || shared.read(slots.start..end, max_weight)).await
    }

    /// Entries may be purged at any moment after.
    pub fn first_slot(&self) -> u64 {
        self.shared.first_slot.load(Ordering::Relaxed)
    }

    /// The last index of an entry, if that is recent enough to be in memory.
    pub fn last_index_of(&self, slot: u64) -> Option<Index> {
        let entries = self.shared.tail.lock().read(slot..slot + 1, 1)?;
        Some(entries.first()?.batch()?.last_index())
    }

    /// By how many bytes the log after `slot` is longer than it ever needs to be.
    pub fn backlog(&self, slot: u64) -> u64 {
        self.shared.sizes.lock().backlog(slot)
    }

    /// The slot up to which the log should be purged, once it is twice its retention.
    pub fn excess(&self) -> Option<u64> {
        self.shared.sizes.lock().excess()
    }
}

impl Shared {
    fn read(&self, slots: Range<u64>, max_weight: usize) -> Result<Vec<Entry>, Error> {
        // One lock finds all the runs, so entries from before and after a truncation never mix.
        let runs = self.contents.lock().runs(slots.clone(), max_weight as u64);
        let (mut entries, mut weight) = (Vec::new(), 0);
        for run in runs {
            let outcome = run.read(&self.reader, slots.clone(), |entry, _| {
                if weight < max_weight {
                    weight += entry.weight();
                    entries.push(entry);
                }
            });
            match outcome {
                Ok(()) if weight < max_weight => {}
                Ok(()) => break,
                // The segment was released, and perhaps recycled, while it was being read.
                Err(_) if self.contents.lock().has_released(run.extent.segment) => break,
                Err(error) => return Err(error),
            }
        }
        Ok(entries)
    }
}

fn recover(reader: &Reader, contents: &Contents, sizes: &mut Sizes) -> Result<Recovered, Error> {
    let Summary { vote, purged, next_slot } = contents.summary;
    let mut recovered = Recovered { vote, purged, last: purged, ..Recovered::default() };
    let slots = contents.first_slot()..next_slot;
    for run in contents.runs(slots.clone(), u64::MAX) {
        run.read(reader, slots.clone(), |entry, bytes| {
            sizes.add(entry.position.slot, bytes);
            recovered.last = Some(entry.position);
            recovered.members.extend(entry.members());
            if let Some(batch) = entry.batch() {
                recovered.last_index = batch.last_index();
            }
        })?;
    }
    match Position::slot_after(recovered.last) {
        slot if slot == next_slot => Ok(recovered),
        slot => Err(Error::damaged(&reader.path, format_args!("entry {slot} is missing"))),
    }
}
