//! The causal database's write-ahead log. It is a [journal](crate::store::journal) and not
//! RocksDB's own log, which cannot tell damage from its end.
//!
//! Writes are numbered, and each stores its number in the database too. A record is that number,
//! as a little-endian `u64`, and the write's changes. A segment's summary is the number of the
//! last write before it, with no changes. At a start, the writes that the database lacks are made
//! again, and a gap in their numbers is damage.

use std::mem;
use std::path::Path;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use crate::store::database::{Changes, Database};
use crate::store::findings::Findings;
use crate::store::journal::{self, Group, Journal, Limits};
use crate::store::{Error, OrHalt};

const LAST_WRITE_KEY: &[u8] = b"w";
/// After this much, the database is flushed so that the journal can be released.
const CHECKPOINT_BYTES: u64 = 16 << 20;
const LIMITS: Limits = Limits { segment_bytes: 2 << 20, spare_bytes: CHECKPOINT_BYTES };
/// Bounds the memory of a caller that seldom syncs, as a restore does.
const FULL_GROUP_BYTES: u64 = 8 << 20;

fn last_write(database: &Database) -> Result<u64, Error> {
    database.get(LAST_WRITE_KEY)?.ok_or_else(|| database.damaged("it is empty"))
}

fn parse<'a>(path: &Path, record: &'a [u8]) -> Result<(u64, &'a [u8]), Error> {
    let parts =
        record.split_first_chunk().map(|(&number, rest)| (u64::from_le_bytes(number), rest));
    parts.ok_or_else(|| Error::damaged(path, "a record is too short"))
}

/// Collects the writes that a database lacks.
struct Replay {
    last: u64,
    writes: Vec<Changes>,
}

impl Replay {
    /// Returns how many writes are missing just before this record.
    fn add(&mut self, number: u64, changes: &[u8]) -> u64 {
        let Some(newer @ 1..) = number.checked_sub(self.last) else { return 0 };
        self.last = number;
        if changes.is_empty() {
            return newer;
        }
        self.writes.push(Changes::from_bytes(changes));
        newer - 1
    }

    fn apply(self, database: &Database) -> Result<(), Error> {
        self.writes.into_iter().try_for_each(|changes| database.write(changes))
    }
}

fn gap(database: &Path, count: u64) -> Error {
    Error::damaged(
        database,
        format_args!("changes to the causal keyspace are lost: {count} in all"),
    )
}

pub struct WriteLog {
    journal: Journal,
    group: Group,
    last: u64,
    /// The last write before `group`.
    last_synced: u64,
    bytes_since_checkpoint: u64,
    /// A flush under way, and the first segment that will still be needed after it.
    checkpoint: Option<(JoinHandle<()>, u64)>,
}

impl WriteLog {
    /// Flushes all that the database has, and starts an empty log for it.
    pub fn create(path: &Path, database: &Database) -> Result<(), Error> {
        let mut changes = Changes::default();
        changes.put(LAST_WRITE_KEY, &0_u64);
        database.write(changes)?;
        database.flush()?;
        Journal::create(path, &0_u64.to_le_bytes())
    }

    /// Opens the log and its database, and makes again the writes that the database lacks.
    pub fn open(path: &Path, database_path: &Path) -> Result<(Self, Database), Error> {
        // Nothing is opened for writing until both are known to be whole, to leave a salvage all
        // that there is.
        let kind = super::CausalStore::kind();
        let last = last_write(&Database::inspect(database_path.into(), kind.clone())?)?;
        let (mut replay, mut bytes) = (Replay { last, writes: Vec::new() }, 0);
        let journal = Journal::open(path, LIMITS, |_, record| {
            let (number, changes) = parse(path, record)?;
            bytes += record.len() as u64;
            match replay.add(number, changes) {
                0 => Ok(()),
                missing => Err(gap(database_path, missing)),
            }
        })?;
        let (database, last) = (Database::open(database_path.into(), kind)?, replay.last);
        replay.apply(&database)?;
        let log = Self {
            journal,
            group: Group::default(),
            last,
            last_synced: last,
            bytes_since_checkpoint: bytes,
            checkpoint: None,
        };
        Ok((log, database))
    }

    /// Refuses a database that is older than the start of its log, as one is whose `MANIFEST` has
    /// lost a flush. Any other damage is left to [`Self::replay`].
    pub fn check_reaches(path: &Path, database: &Database) -> Result<(), Error> {
        let Ok(last) = database.get::<u64>(LAST_WRITE_KEY) else { return Ok(()) };
        let (last, mut first) = (last.ok_or_else(|| database.damaged("it is empty"))?, None);
        let _ = journal::scan(path, &mut Findings::salvaging(), |_, record| {
            let (number, changes) = parse(path, record)?;
            first.get_or_insert((number, changes.is_empty()));
            Ok(())
        });
        match first {
            Some((released, true)) if released > last => Err(database.damaged(format_args!(
                "it ends at write {last}, and its log starts after {released}"
            ))),
            _ => Ok(()),
        }
    }

    /// Brings the shadow of a database up to date, and leaves the log as it is.
    pub fn replay(path: &Path, shadow: &Database, findings: &mut Findings) -> Result<(), Error> {
        let last = findings.tolerate(last_write(shadow))?.unwrap_or_default();
        let (mut replay, mut missing) = (Replay { last, writes: Vec::new() }, 0);
        let ending = journal::scan(path, findings, |_, record| {
            parse(path, record).map(|(number, changes)| missing += replay.add(number, changes))
        });
        if findings.tolerate(ending)?.is_none_or(|ending| ending.cut_short) {
            findings.missing.push("perhaps the latest changes to the causal keyspace".into());
        }
        if missing > 0 {
            findings.note(gap(path, missing))?;
            let line = format!("{missing} of the changes to the causal keyspace, in any partition");
            findings.missing.push(line);
        }
        replay.apply(shadow)
    }

    /// The changes can be read at once, and are on disk after [`Self::sync`].
    pub fn write(&mut self, database: &Arc<Database>, mut changes: Changes) -> Result<(), Error> {
        self.last += 1;
        changes.put(LAST_WRITE_KEY, &self.last);
        self.group.push(|record| {
            record.extend(self.last.to_le_bytes());
            record.extend(changes.as_bytes());
        });
        database.write(changes)?;
        if self.group.size() < FULL_GROUP_BYTES { Ok(()) } else { self.sync(database) }
    }

    pub fn sync(&mut self, database: &Arc<Database>) -> Result<(), Error> {
        let (group, before) = (mem::take(&mut self.group), self.last_synced);
        self.bytes_since_checkpoint += group.size();
        self.journal.append(group, || before.to_le_bytes().into())?;
        self.last_synced = self.last;

        if let Some((_, segment)) = self.checkpoint.take_if(|(flush, _)| flush.is_finished()) {
            self.journal.release_before(segment);
        }
        if self.checkpoint.is_none() && self.bytes_since_checkpoint >= CHECKPOINT_BYTES {
            let (flushed, thread) = (database.clone(), thread::Builder::new().name("flush".into()));
            let flush = thread.spawn(move || flushed.flush().or_halt());
            let flush = flush.map_err(Error::io(&self.journal.reader().path))?;
            self.checkpoint = Some((flush, self.journal.segment()));
            self.bytes_since_checkpoint = 0;
        }
        Ok(())
    }
}

impl Drop for WriteLog {
    fn drop(&mut self) {
        self.checkpoint.take().map(|(flush, _)| flush.join());
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use bytes::Bytes;
    use tempfile::TempDir;

    use super::*;
    use crate::store::CausalStore;

    #[test]
    fn the_log_is_released_after_a_flush_and_a_database_that_loses_the_flush_is_refused() {
        let root = TempDir::new().unwrap();
        let (path, database_path) = (root.path().join("log"), root.path().join("database"));
        CausalStore::create(&database_path, &path).unwrap();
        let (mut log, database) = WriteLog::open(&path, &database_path).unwrap();
        let current = fs::read_to_string(database_path.join("CURRENT")).unwrap();
        let manifest = database_path.join(current.trim());
        let before_the_flush = fs::read(&manifest).unwrap();

        let (database, value) = (Arc::new(database), Bytes::from(vec![7; 1 << 20]));
        for key in 0..20 {
            let mut changes = Changes::default();
            changes.put(&[key], &value);
            log.write(&database, changes).and_then(|()| log.sync(&database)).unwrap();
            while log.checkpoint.as_ref().is_some_and(|(flush, _)| !flush.is_finished()) {
                thread::yield_now();
            }
        }
        drop((log, database));

        let whole = fs::read(&manifest).unwrap();
        fs::write(&manifest, before_the_flush).unwrap();
        assert!(matches!(WriteLog::open(&path, &database_path), Err(Error::Damaged { .. })));
        let older = Database::inspect(database_path.clone(), CausalStore::kind()).unwrap();
        assert!(WriteLog::check_reaches(&path, &older).is_err());
        fs::write(&manifest, whole).unwrap();
        let (_log, database) = WriteLog::open(&path, &database_path).unwrap();
        WriteLog::check_reaches(&path, &database).unwrap();
        assert!((0..20).all(|key| database.get(&[key]).unwrap().as_ref() == Some(&value)));
    }
}
