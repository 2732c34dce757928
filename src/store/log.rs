//! The Raft log and vote. One thread writes them in order, and fsyncs all that is waiting at once.

use std::collections::{BTreeSet, VecDeque};
use std::ops::{ControlFlow, Range};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::{io, thread};

use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot, watch};

use super::database::{Changes, Database, Kind};
use super::tail::Tail;
use super::watchdog::Watchdog;
use super::{Directory, Entry, Error, OrHalt, Payload, Position, Vote, on_disk};
use crate::cad::{Index, Members, NodeId};

const QUEUED_JOBS: usize = 1024;
/// In the log of a node that joins, which alone may be empty.
const JOINED_KEY: &[u8] = b"j";
const PURGED_KEY: &[u8] = b"p";
const VOTE_KEY: &[u8] = b"v";

fn entry_key(slot: u64) -> [u8; 9] {
    let mut key = [b'e'; 9];
    key[1..].copy_from_slice(&slot.to_be_bytes());
    key
}

type OnFlushed = Box<dyn FnOnce(&[Entry]) + Send>;

enum Job {
    Append(Vec<Entry>, OnFlushed),
    Edit(Edit, oneshot::Sender<()>),
}

enum Edit {
    Vote(Vote),
    TruncateFrom(u64),
    Purge(Position),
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

/// The log's size on disk, in runs of entries, so that the record of it stays small.
struct Sizes {
    /// The last slot of each run, and its bytes.
    runs: VecDeque<(u64, u64)>,
    retention_bytes: u64,
}

impl Sizes {
    fn add(&mut self, slot: u64, bytes: usize) {
        match self.runs.back_mut() {
            Some(run) if run.1 <= self.retention_bytes / 8 => *run = (slot, run.1 + bytes as u64),
            _ => self.runs.push_back((slot, bytes as u64)),
        }
    }

    fn excess(&self) -> Option<u64> {
        let mut kept = 0;
        let mut old = self.runs.iter().rev().skip_while(|(_, bytes)| {
            let needed = kept < self.retention_bytes;
            kept += bytes;
            needed
        });
        let (slot, bytes) = *old.next()?;
        // Each purge costs a checkpoint, so it waits until it is worth one.
        (bytes + old.map(|run| run.1).sum::<u64>() >= self.retention_bytes).then_some(slot)
    }
}

struct Shared {
    database: Database,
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

impl Log {
    /// Every founding member writes the same first entry, so a cluster needs no step to form it.
    pub(super) fn create(path: PathBuf, founders: &BTreeSet<NodeId>) -> Result<(), Error> {
        let payload = Payload::Members(founders.iter().copied().collect());
        let mut changes = Changes::default();
        match founders.is_empty() {
            true => changes.put(JOINED_KEY, &()),
            false => changes.put(&entry_key(0), &Entry { position: Position::default(), payload }),
        };
        Database::create(path, Kind::Log)?.write(changes)
    }

    pub fn open(directory: &Directory, retention_bytes: u64) -> Result<Self, Error> {
        let database = Database::open(directory.log_path(), Kind::Log)?;
        let mut sizes = Sizes { runs: VecDeque::new(), retention_bytes };
        let recovered = recover(&database, &mut sizes)?;
        let next_slot = Position::slot_after(recovered.last);
        let shared = Arc::new(Shared {
            database,
            tail: Mutex::new(Tail::new(next_slot)),
            sizes: Mutex::new(sizes),
            first_slot: Position::slot_after(recovered.purged).into(),
            flushed_end: watch::Sender::new(next_slot),
        });

        let (jobs, mut queue) = mpsc::channel(QUEUED_JOBS);
        let writer = shared.clone();
        let failed =
            |it: io::Error| Error::Io { path: directory.log_path(), cause: it.to_string() };
        let mut watchdog = Watchdog::start().map_err(failed)?;
        let write = move || {
            let mut group = Vec::new();
            while queue.blocking_recv_many(&mut group, QUEUED_JOBS) > 0 {
                watchdog.watch(|| writer.write(&group)).or_halt();
                group.drain(..).for_each(|job| writer.complete(job));
            }
        };
        thread::Builder::new().name("log".into()).spawn(write).map_err(failed)?;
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
        self.edit(Edit::Vote(vote)).await;
    }

    pub async fn truncate_from(&self, slot: u64) {
        self.edit(Edit::TruncateFrom(slot)).await;
    }

    /// Drops the entries up to `last`, which after a snapshot may be beyond the log's end.
    pub async fn purge(&self, last: Position) {
        self.shared.first_slot.fetch_max(last.slot + 1, Ordering::Relaxed);
        self.edit(Edit::Purge(last)).await;
    }

    async fn edit(&self, edit: Edit) {
        let (done, flushed) = oneshot::channel();
        self.submit(Job::Edit(edit, done)).await;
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
        let sizes = self.shared.sizes.lock();
        let later = sizes.runs.iter().rev().take_while(|run| run.0 > slot).map(|run| run.1);
        later.sum::<u64>().saturating_sub(2 * sizes.retention_bytes)
    }

    /// The slot up to which the log should be purged, once it is twice its retention.
    pub fn excess(&self) -> Option<u64> {
        self.shared.sizes.lock().excess()
    }
}

impl Shared {
    fn read(&self, slots: Range<u64>, max_weight: usize) -> Result<Vec<Entry>, Error> {
        let (mut entries, mut weight) = (Vec::new(), 0);
        self.database.scan(&entry_key(slots.start), &entry_key(slots.end), |_, bytes| {
            let entry: Entry = self.database.decode(bytes)?;
            if entry.position.slot != slots.start + entries.len() as u64 {
                return Ok(ControlFlow::Break(()));
            }
            weight += entry.weight();
            entries.push(entry);
            Ok(if weight < max_weight { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
        })?;
        Ok(entries)
    }

    fn write(&self, group: &[Job]) -> Result<(), Error> {
        let mut changes = Changes::default();
        for job in group {
            match job {
                Job::Append(entries, _) => {
                    for entry in entries {
                        let bytes = changes.put(&entry_key(entry.position.slot), entry);
                        self.sizes.lock().add(entry.position.slot, bytes);
                    }
                }
                Job::Edit(Edit::Vote(vote), _) => drop(changes.put(VOTE_KEY, vote)),
                Job::Edit(Edit::TruncateFrom(slot), _) => {
                    changes.delete_range(&entry_key(*slot), &entry_key(u64::MAX));
                    self.sizes.lock().runs.retain(|run| run.0 < *slot);
                }
                Job::Edit(Edit::Purge(last), _) => {
                    changes.delete_range(&entry_key(0), &entry_key(last.slot + 1));
                    changes.put(PURGED_KEY, last);
                    self.sizes.lock().runs.retain(|run| run.0 > last.slot);
                }
            }
        }
        self.database.write(changes)
    }

    fn complete(&self, job: Job) {
        let end = *self.flushed_end.borrow();
        match job {
            Job::Append(entries, on_flushed) => {
                on_flushed(&entries);
                let end = end + entries.len() as u64;
                self.flushed_end.send_replace(end);
                self.tail.lock().trim(end);
            }
            Job::Edit(edit, done) => {
                match edit {
                    Edit::Vote(_) => {}
                    Edit::TruncateFrom(slot) => {
                        self.tail.lock().drop_from(slot);
                        self.flushed_end.send_replace(end.min(slot));
                    }
                    Edit::Purge(last) => {
                        self.tail.lock().drop_before(last.slot + 1);
                        self.flushed_end.send_replace(end.max(last.slot + 1));
                    }
                }
                let _ = done.send(());
            }
        }
    }
}

/// Reads the whole log, which also has RocksDB verify its checksums.
fn recover(database: &Database, sizes: &mut Sizes) -> Result<Recovered, Error> {
    let (vote, purged) = (database.get(VOTE_KEY)?, database.get(PURGED_KEY)?);
    let mut recovered = Recovered { vote, purged, last: purged, ..Recovered::default() };
    let start = entry_key(Position::slot_after(purged));
    database.scan(&start, &entry_key(u64::MAX), |_, bytes| {
        let entry: Entry = database.decode(bytes)?;
        let expected = Position::slot_after(recovered.last);
        if entry.position.slot != expected {
            return Err(database.damaged(format_args!("entry {expected} is missing")));
        }
        sizes.add(expected, bytes.len());
        recovered.last = Some(entry.position);
        recovered.members.extend(entry.members());
        if let Some(batch) = entry.batch() {
            recovered.last_index = batch.last_index();
        }
        Ok(ControlFlow::Continue(()))
    })?;
    match recovered.last.is_some() || database.get::<()>(JOINED_KEY)?.is_some() {
        true => Ok(recovered),
        false => Err(database.damaged("it is empty")),
    }
}

#[cfg(test)]
mod tests {
    use tempfile::TempDir;

    use super::*;
    use crate::store::directory::tests::founded;
    use crate::store::records::tests::entry;

    const MEBIBYTE: usize = 1 << 20;

    fn open(root: &TempDir) -> Log {
        Log::open(&founded(root).unwrap(), 2 * MEBIBYTE as u64).unwrap()
    }

    async fn append(log: &Log, term: u64, slots: Range<u64>) {
        let value = vec![0; MEBIBYTE];
        let entries = slots.clone().map(|slot| entry(term, slot, "key", Some(&value)));
        log.append(entries.collect(), Box::new(|_| ())).await;
        log.flushed(slots.end - 1).await;
    }

    async fn terms(log: &Log, slots: Range<u64>, max_weight: usize) -> Vec<u64> {
        log.read(slots, max_weight).await.iter().map(|entry| entry.position.term).collect()
    }

    fn reopen(log: Log, root: &TempDir) -> Log {
        let shared = log.shared.clone();
        drop(log);
        while Arc::strong_count(&shared) > 1 {
            thread::yield_now();
        }
        drop(shared);
        open(root)
    }

    #[tokio::test]
    async fn edits_and_appends_survive_reopening() {
        let root = TempDir::new().unwrap();
        let log = open(&root);
        append(&log, 1, 1..10).await;
        log.truncate_from(4).await;
        append(&log, 2, 4..6).await;
        let (vote, purged) =
            (Vote { term: 2, candidate: 3, elected: true }, entry(1, 2, "k", None));
        log.save_vote(vote).await;
        log.purge(purged.position).await;

        let log = reopen(log, &root);
        let expected = Recovered {
            vote: Some(vote),
            purged: Some(purged.position),
            last: Some(Position { term: 2, slot: 5 }),
            last_index: Index::new(2, 5),
            members: Vec::new(),
        };
        assert_eq!(*log.recovered, expected);
        assert_eq!(terms(&log, 3..99, usize::MAX).await, [1, 2, 2]);
        assert!(terms(&log, 2..99, usize::MAX).await.is_empty());
    }

    #[tokio::test]
    async fn reads_and_retention_are_bounded_by_bytes() {
        let root = TempDir::new().unwrap();
        let log = open(&root);
        append(&log, 1, 1..4).await;
        assert_eq!(log.excess(), None);
        append(&log, 1, 4..10).await;
        assert_eq!(log.excess(), Some(7));
        for start in [1, 7] {
            assert_eq!(terms(&log, start..10, 2 * MEBIBYTE).await.len(), 2);
        }
    }

    #[tokio::test]
    async fn the_log_goes_on_after_a_snapshot_beyond_its_end() {
        let root = TempDir::new().unwrap();
        let log = open(&root);
        log.purge(Position { term: 3, slot: 50 }).await;
        append(&log, 3, 51..52).await;
        assert_eq!(terms(&reopen(log, &root), 51..99, 1).await, [3]);
    }
}
