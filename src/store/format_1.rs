//! All that exists only for data directories and backups of format 1.
//!
//! There, `log/` was a RocksDB database, and it and `causal/` relied on RocksDB's write-ahead logs.
//! `IDENTITY` was as it is now.

pub mod backup;
pub mod state;

use std::fs;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use super::causal::WriteLog;
use super::database::record_file::{self, Verdict};
use super::database::{Changes, Database, Kind, manifest_path};
use super::journal::Journal;
use super::log::{Builder, agreement};
use super::{CausalStore, Directory, Entry, Error, Position, files};

pub const FORMAT: u32 = 1;
/// An entry's key is `e` and its slot, big-endian.
pub const ENTRIES: [&[u8]; 2] = [b"e", b"f"];
pub const PURGED_KEY: &[u8] = b"p";
/// In the log of a node that joins, which alone may be empty.
const JOINED_KEY: &[u8] = b"j";
const VOTE_KEY: &[u8] = b"v";

/// Writes the journals of format 2 beside the old files, which stay valid until `FORMAT` changes.
/// So after a crash it simply runs again.
pub fn migrate(directory: &Directory) -> Result<(), Error> {
    let (path, causal) = (directory.log_path(), directory.causal_path());
    check_manifest(&path)?;
    if !was_last_opened_by_a_migration(&path, &causal)? {
        check_manifest(&causal)?;
    }
    check_write_ahead_logs(&path)?;
    check_write_ahead_logs(&causal)?;
    let old = Database::inspect(path.clone(), Kind::Log)?;
    let purged = old.get(PURGED_KEY)?;
    let (generation, first_slot) = (directory.state_generation(), Position::slot_after(purged));
    let state = directory.state_path(generation);
    let applied_end = agreement::applied_end(&state)?;
    agreement::check_state(&state, applied_end, first_slot)?;

    let (mut new, mut next_slot) = (Builder::new(&path, old.get(VOTE_KEY)?, purged)?, first_slot);
    old.scan(ENTRIES[0], ENTRIES[1], |_, bytes| {
        let entry: Entry = old.decode(bytes)?;
        if entry.position.slot != next_slot {
            return Err(old.damaged(format_args!("entry {next_slot} is missing")));
        }
        next_slot += 1;
        new.push(entry).map(ControlFlow::Continue)
    })?;
    if next_slot == 0 && old.get::<()>(JOINED_KEY)?.is_none() {
        return Err(old.damaged("it is empty"));
    }
    new.flush()?;
    match agreement::check_log(&path, applied_end, next_slot) {
        // Format 1 kept no note of a snapshot being installed. Any state but the first came as one.
        Err(_) if generation > 1 => agreement::begin_install(&path)?,
        outcome => outcome?,
    }
    let causal = Database::open(causal, CausalStore::kind())?;
    WriteLog::create(&directory.causal_log_path(), &causal)
}

/// Then its `MANIFEST` has passed [`check_manifest`] before, and a torn record is that of the
/// migration's own flush, which holds no keys and must not keep the node from starting over.
fn was_last_opened_by_a_migration(log: &Path, causal: &Path) -> Result<bool, Error> {
    let is_empty = |path: &PathBuf| fs::metadata(path).is_ok_and(|it| it.len() == 0);
    let was_begun = files::names(log)?.iter().any(|name| Journal::owns(name));
    Ok(was_begun && write_ahead_logs(causal)?.iter().all(is_empty))
}

/// Whether `log/` holds a RocksDB database, or what is left of one.
pub fn has_old_log(log: &Path) -> bool {
    log.join("CURRENT").exists()
}

/// Deletes RocksDB's files from `log/`, once the directory has format 2.
pub fn remove_old_log(log: &Path) -> Result<(), Error> {
    let is_old = |name: &str| {
        let starts = ["MANIFEST-", "OPTIONS-", "LOG", "LOCK", "IDENTITY"];
        starts.iter().any(|start| name.starts_with(start))
            || [".sst", ".log", ".dbtmp"].iter().any(|end| name.ends_with(end))
    };
    let names = files::names(log)?;
    if !has_old_log(log) || !names.iter().any(|name| Journal::owns(name)) {
        return Ok(());
    }
    // `CURRENT` goes last, so that the next start takes up a removal that was interrupted.
    let mut old = names.iter().map(String::as_str).filter(|name| is_old(name)).chain(["CURRENT"]);
    old.try_for_each(|name| fs::remove_file(log.join(name))).map_err(Error::io(log))
}

/// Oldest first.
fn write_ahead_logs(database: &Path) -> Result<Vec<PathBuf>, Error> {
    let mut names = Vec::from_iter(files::names(database)?);
    names.retain(|name| name.ends_with(".log"));
    names.sort_by_key(String::len);
    Ok(names.iter().map(|name| database.join(name)).collect())
}

/// Refuses a `MANIFEST` that looks torn, unless the writes since its last whole flush are still in
/// a write-ahead log. Otherwise the bad record may be that of a synced flush, and without it
/// RocksDB would delete the only table that has those writes.
pub fn check_manifest(database: &Path) -> Result<(), Error> {
    let (manifest, mut flushed) = (manifest_path(database)?, Flushed::default());
    match record_file::read(&files::read(&manifest)?, |edit| flushed.apply(edit)) {
        Verdict::Torn(offset) if !flushed.is_continued_by_logs(database)? => {
            record_file::enforce(&manifest, Verdict::Damaged(offset))
        }
        _ => Ok(()),
    }
}

/// How far a database has been flushed to tables, by the whole records of its `MANIFEST`.
#[derive(Default)]
struct Flushed {
    /// Write-ahead logs with lower numbers are obsolete. No log need have this very number: it is 0
    /// in a new database, and one that is never used after a reopening.
    log_number: Option<u64>,
    /// The sequence number of the last write that was flushed.
    last_sequence: Option<u64>,
}

impl Flushed {
    /// Takes in one record of a `MANIFEST`. Its numeric fields come first, each a tag and a value.
    fn apply(&mut self, mut edit: &[u8]) {
        const LOG_NUMBER: u64 = 2;
        const LAST_SEQUENCE: u64 = 4;
        /// The next file number, the previous log, the oldest log to keep, and the last column family.
        const OTHER_NUMBERS: [u64; 4] = [3, 9, 10, 203];
        while let Some((tag, value)) = take_varint(&mut edit).zip(take_varint(&mut edit)) {
            match tag {
                LOG_NUMBER => self.log_number = Some(value),
                LAST_SEQUENCE => self.last_sequence = Some(value),
                _ if OTHER_NUMBERS.contains(&tag) => {}
                _ => break,
            }
        }
    }

    /// Whether the write-ahead logs take up where the tables end, with no write missing between.
    fn is_continued_by_logs(&self, database: &Path) -> Result<bool, Error> {
        let Some(needed) = self.log_number else { return Ok(false) };
        for path in write_ahead_logs(database)? {
            let number = path.file_stem().and_then(|stem| stem.to_str()?.parse::<u64>().ok());
            if number == Some(needed) {
                return Ok(true);
            }
            if number > Some(needed)
                && let Some(first) = first_sequence(&files::read(&path)?)
            {
                return Ok(self.last_sequence.is_some_and(|last| first.saturating_sub(1) <= last));
            }
        }
        Ok(false)
    }
}

fn take_varint(bytes: &mut &[u8]) -> Option<u64> {
    let varint = bytes.split_off(..=bytes.iter().position(|byte| byte & 0x80 == 0)?)?;
    Some(varint.iter().rev().fold(0, |number, byte| number << 7 | u64::from(byte & 0x7f)))
}

/// The sequence number of the first write in a write-ahead log. Each record starts with its own.
fn first_sequence(log: &[u8]) -> Option<u64> {
    let mut first = None;
    record_file::read(log, |it| {
        first = first.or(it.first_chunk().copied().map(u64::from_le_bytes))
    });
    first
}

/// Refuses damage, and cuts off a torn tail. Format 1 has no mark of how far a log was synced, so
/// the only witness is a later record.
pub fn check_write_ahead_logs(database: &Path) -> Result<(), Error> {
    let paths = write_ahead_logs(database)?;
    if paths.is_empty() {
        return Err(Error::damaged(database, "its write-ahead log is missing"));
    }
    let mut has_later_records = false;
    for path in paths.iter().rev() {
        let mut has_records = false;
        let verdict = match record_file::read(&files::read(path)?, |_| has_records = true) {
            Verdict::Torn(offset) if has_later_records => Verdict::Damaged(offset),
            verdict => verdict,
        };
        record_file::enforce(path, verdict)?;
        has_later_records |= has_records;
    }
    Ok(())
}

/// Empties the write-ahead logs of a shadow, and returns all their valid records in order.
pub fn take_valid_records(shadow: &Path) -> Result<Vec<Changes>, Error> {
    let mut records = Vec::new();
    for path in write_ahead_logs(shadow)? {
        record_file::read(&files::read(&path)?, |it| records.push(Changes::from_bytes(it)));
        fs::write(&path, []).map_err(Error::io(&path))?;
    }
    Ok(records)
}

#[cfg(test)]
mod tests {
    use tempfile::TempDir;

    use super::*;

    #[test]
    fn a_torn_manifest_is_accepted_while_its_write_ahead_log_exists() {
        let root = TempDir::new().unwrap();
        let database = rocksdb::DB::open_default(root.path()).unwrap();
        database.put(b"k", b"1").and_then(|()| database.flush()).unwrap();
        let (manifest, logs) = (manifest_path(root.path()).unwrap(), write_ahead_logs(root.path()));
        let before_the_flush = fs::read(&manifest).unwrap().len();
        database.put(b"k", b"2").and_then(|()| database.flush()).unwrap();
        drop(database);

        fs::write(&manifest, &fs::read(&manifest).unwrap()[..before_the_flush + 10]).unwrap();
        assert!(matches!(check_manifest(root.path()), Err(Error::Damaged { .. })));
        fs::write(logs.unwrap().pop().unwrap(), []).unwrap();
        check_manifest(root.path()).unwrap();
    }

    /// Opens the database, writes a key without flushing it, and returns the whole `MANIFEST`.
    fn run_once(database: &Path) -> Vec<u8> {
        rocksdb::DB::open_default(database).unwrap().put(b"k", b"1").unwrap();
        fs::read(manifest_path(database).unwrap()).unwrap()
    }

    #[test]
    fn a_manifest_that_is_torn_before_the_first_flush_of_a_run_is_accepted() {
        let root = TempDir::new().unwrap();
        // A new database, and then two reopenings.
        for _ in 0..3 {
            let whole = run_once(root.path());
            let manifest = manifest_path(root.path()).unwrap();
            fs::write(&manifest, [&whole[..], b"torn"].concat()).unwrap();
            check_manifest(root.path()).unwrap();
            fs::write(&manifest, whole).unwrap();
        }
    }

    #[test]
    fn neither_later_writes_nor_an_obsolete_log_make_up_for_a_flush_that_is_cut_short() {
        let root = TempDir::new().unwrap();
        run_once(root.path());
        let obsolete = write_ahead_logs(root.path()).unwrap().remove(0);
        let obsolete_records = fs::read(&obsolete).unwrap();
        let database = rocksdb::DB::open_default(root.path()).unwrap();
        let manifest = manifest_path(root.path()).unwrap();
        let before_the_flush = fs::read(&manifest).unwrap().len();
        database.put(b"k", b"2").and_then(|()| database.flush()).unwrap();
        database.put(b"k", b"3").unwrap();
        drop(database);

        fs::write(&manifest, &fs::read(&manifest).unwrap()[..before_the_flush + 10]).unwrap();
        fs::write(obsolete, obsolete_records).unwrap();
        assert!(matches!(check_manifest(root.path()), Err(Error::Damaged { .. })));
    }
}
