//! One RocksDB database of encoded records.
//!
//! None uses RocksDB's write-ahead log, so writes are on disk only after [`Database::flush`]. A
//! [journal](super::journal) holds them until then.

mod reclaim;
pub mod record_file;
mod recovery;
mod tuning;

use std::fmt::Display;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::{fs, thread};

use rocksdb::{
    Cache, DB, DBRawIterator, DBRecoveryMode, ErrorKind, Options, ReadOptions, Snapshot,
    WriteBatch, WriteOptions,
};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub use self::recovery::{manifest_path, shadow};
use super::Error;
use crate::support::codec;

#[derive(Clone)]
pub enum Kind {
    /// The Raft log of format 1, which is only read.
    Log,
    State(BlockCache),
    Causal(BlockCache),
}

#[derive(Clone)]
pub struct BlockCache(Cache);

impl BlockCache {
    pub fn new(bytes: usize) -> Self {
        Self(Cache::new_lru_cache(bytes))
    }
}

/// Changes that happen all together or not at all.
#[derive(Default)]
pub struct Changes {
    batch: WriteBatch,
    scratch: Vec<u8>,
}

impl Changes {
    /// Returns the length of the record.
    pub fn put(&mut self, key: &[u8], record: &impl Serialize) -> usize {
        self.scratch.clear();
        codec::append(record, &mut self.scratch);
        self.batch.put(key, &self.scratch);
        self.scratch.len()
    }

    /// A delete, if there is no record.
    pub fn set(&mut self, key: &[u8], record: Option<&impl Serialize>) {
        match record {
            Some(record) => drop(self.put(key, record)),
            None => self.delete(key),
        }
    }

    pub fn delete(&mut self, key: &[u8]) {
        self.batch.delete(key);
    }

    pub fn delete_range(&mut self, start: &[u8], end: &[u8]) {
        self.batch.delete_range(start, end);
    }
}

pub struct Database {
    /// `None` only while it is dropped.
    engine: Option<DB>,
    path: PathBuf,
    disposable: AtomicBool,
}

impl Database {
    pub fn create(path: PathBuf, kind: Kind) -> Result<Self, Error> {
        Self::with(path, kind, |options, path| {
            options.create_if_missing(true);
            options.set_error_if_exists(true);
            DB::open(options, path)
        })
    }

    pub fn open(path: PathBuf, kind: Kind) -> Result<Self, Error> {
        recovery::check_manifest(&path)?;
        Self::with(path, kind, |options, path| DB::open(options, path))
    }

    fn with(
        path: PathBuf,
        kind: Kind,
        open: impl FnOnce(&mut Options, &Path) -> Result<DB, rocksdb::Error>,
    ) -> Result<Self, Error> {
        let mut options = options(&kind);
        let mut database = Self { engine: None, path, disposable: false.into() };
        let engine = open(&mut options, &database.path).map_err(|error| database.failed(error))?;
        database.engine = Some(engine);
        Ok(database)
    }

    fn engine(&self) -> &DB {
        self.engine.as_ref().expect("the database is open until it is dropped")
    }

    /// Whether the files go when the last user does.
    pub fn set_disposable(&self, disposable: bool) {
        self.disposable.store(disposable, Ordering::Relaxed);
    }

    pub fn get<T: DeserializeOwned>(&self, key: &[u8]) -> Result<Option<T>, Error> {
        let bytes = self.engine().get_pinned(key).map_err(|error| self.failed(error))?;
        bytes.map(|bytes| self.decode(&bytes)).transpose()
    }

    /// Visits the keys from `start` up to but excluding `end`, as they were at one instant.
    pub fn scan(
        &self,
        start: &[u8],
        end: &[u8],
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<ControlFlow<()>, Error>,
    ) -> Result<(), Error> {
        let mut cursor = self.cursor(end, Caching::Bypass);
        cursor.seek(start);
        while let Some((key, bytes)) = cursor.item()? {
            if visit(key, bytes)?.is_break() {
                break;
            }
            cursor.advance();
        }
        Ok(())
    }

    /// Whether there is a key from `start` up to but excluding `end`.
    pub fn has_any(&self, start: &[u8], end: &[u8]) -> Result<bool, Error> {
        let mut cursor = self.cursor(end, Caching::Bypass);
        cursor.seek(start);
        Ok(cursor.item()?.is_some())
    }

    /// Over the keys before `end`, as they are now. It reads nothing until it seeks.
    pub fn cursor(&self, end: &[u8], caching: Caching) -> Cursor<'_> {
        Cursor { database: self, raw: self.engine().raw_iterator_opt(caching.options(end)) }
    }

    pub fn instant(&self) -> Instant<'_> {
        Instant { database: self, raw: self.engine().snapshot() }
    }

    pub fn write(&self, changes: Changes) -> Result<(), Error> {
        let mut options = WriteOptions::default();
        options.disable_wal(true);
        self.engine().write_opt(changes.batch, &options).map_err(|error| self.failed(error))
    }

    pub fn flush(&self) -> Result<(), Error> {
        self.engine().flush().map_err(|error| self.failed(error))
    }

    pub fn decode<T: DeserializeOwned>(&self, bytes: &[u8]) -> Result<T, Error> {
        super::decode(&self.path, bytes)
    }

    pub fn damaged(&self, cause: impl Display) -> Error {
        Error::damaged(&self.path, cause)
    }

    fn failed(&self, error: rocksdb::Error) -> Error {
        match error.kind() {
            ErrorKind::Corruption | ErrorKind::NotFound => self.damaged(error),
            // A table that is gone.
            ErrorKind::IOError if error.as_ref().contains("No such file") => self.damaged(error),
            ErrorKind::IOError if is_bad_sector(error.as_ref()) => self.damaged(error),
            _ => Error::Io { path: self.path.clone(), cause: error.into_string() },
        }
    }
}

/// Whether a read failed with `EIO`. RocksDB gives only the text, which is glibc's or musl's.
fn is_bad_sector(message: &str) -> bool {
    message.contains("While pread")
        && ["Input/output error", "I/O error"].iter().any(|text| message.contains(text))
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Caching {
    Fill,
    Bypass,
}

impl Caching {
    fn options(self, end: &[u8]) -> ReadOptions {
        let mut options = ReadOptions::default();
        options.fill_cache(self == Self::Fill);
        options.set_iterate_upper_bound(end);
        options
    }
}

/// A database as it was when this was made. Compactions keep what it shows, until it is dropped.
pub struct Instant<'a> {
    database: &'a Database,
    raw: Snapshot<'a>,
}

impl Instant<'_> {
    pub fn get<T: DeserializeOwned>(&self, key: &[u8]) -> Result<Option<T>, Error> {
        let bytes = self.raw.get_pinned(key).map_err(|error| self.database.failed(error))?;
        bytes.map(|bytes| self.database.decode(&bytes)).transpose()
    }

    pub fn cursor(&self, end: &[u8], caching: Caching) -> Cursor<'_> {
        Cursor { database: self.database, raw: self.raw.raw_iterator_opt(caching.options(end)) }
    }
}

pub struct Cursor<'a> {
    database: &'a Database,
    raw: DBRawIterator<'a>,
}

/// A key and its encoded record.
type Item<'a> = (&'a [u8], &'a [u8]);

impl Cursor<'_> {
    pub fn seek(&mut self, start: &[u8]) {
        self.raw.seek(start);
    }

    pub fn item(&self) -> Result<Option<Item<'_>>, Error> {
        match self.raw.item() {
            None => self.raw.status().map(|()| None).map_err(|error| self.database.failed(error)),
            item => Ok(item),
        }
    }

    /// Only from an item.
    pub fn advance(&mut self) {
        self.raw.next();
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        if *self.disposable.get_mut() {
            // The last user may be an async task. What this leaves behind goes at the next start.
            let (engine, path) = (self.engine.take(), self.path.clone());
            thread::spawn(move || {
                drop(engine);
                fs::remove_dir_all(path)
            });
        }
    }
}

fn options(kind: &Kind) -> Options {
    let mut options = tuning::options(kind);
    // For the logs of format 1. The default would silently drop all that follows a damaged record.
    options.set_wal_recovery_mode(DBRecoveryMode::TolerateCorruptedTailRecords);
    options
}
