//! The causal keyspace's database. Each key starts with a letter and, but for `m`, `w` and `y`, a partition.
//!
//! | Key | Record |
//! |---|---|
//! | `m` | the members |
//! | `h` | the node clock, and the rest of the partition's header |
//! | `d`, a dot as three big-endian numbers | its key |
//! | `o`, the key | its object, stripped |
//! | `n`, the key | none; the object has some context left |
//! | `w` | the number of the last write |
//! | `y`, one of those keys | a sample of the garbage that deletes have left; see `database/reclaim.rs` |

mod write_log;

use std::iter;
use std::ops::ControlFlow;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

pub(super) use self::write_log::WriteLog;
use super::database::{BlockCache, Caching, Changes, Database, Kind};
use super::state::layout::parse_key;
use super::watchdog::Watchdog;
use super::{Directory, Error, OrHalt, on_disk};
use crate::causal::{
    Change, Dot, Membership, Object, PARTITIONS, PartitionId, Saved, Shelf, Storage, Writer,
};
use crate::types::Key;

const CACHE_BYTES: usize = 16 << 20;
const MEMBERSHIP_KEY: &[u8] = b"m";
pub(super) const HEADER: u8 = b'h';
const DOT: u8 = b'd';
pub(super) const OBJECT: u8 = b'o';
const NON_STRIPPED: u8 = b'n';

fn name(letter: u8, partition: PartitionId, rest: &[u8]) -> Vec<u8> {
    [&[letter, partition], rest].concat()
}

fn dot_name(partition: PartitionId, Dot { writer, counter }: Dot) -> Vec<u8> {
    name(DOT, partition, [writer.node, writer.since, counter].map(u64::to_be_bytes).as_flattened())
}

pub struct CausalStore {
    log: WriteLog,
    database: Arc<Database>,
    watchdog: Watchdog,
    unsynced: bool,
    /// Whether there may be garbage that the [`Reclaimer`] has not looked at.
    has_new_deletes: Arc<AtomicBool>,
}

/// Gives back the space of deleted objects.
#[derive(Clone)]
pub struct Reclaimer {
    database: Arc<Database>,
    has_new_deletes: Arc<AtomicBool>,
}

impl Reclaimer {
    pub async fn reclaim(self) {
        if self.has_new_deletes.swap(false, Ordering::AcqRel) {
            on_disk(move || self.database.reclaim(&[OBJECT], &[OBJECT + 1])).await;
        }
    }
}

impl CausalStore {
    pub(super) fn kind() -> Kind {
        Kind::Causal(BlockCache::new(CACHE_BYTES))
    }

    pub(super) fn create(path: &Path, log: &Path) -> Result<(), Error> {
        WriteLog::create(log, &Database::create(path.into(), Self::kind())?)
    }

    pub fn open(directory: &Directory) -> Result<(Self, Saved), Error> {
        let path = directory.causal_path();
        let (log, database) = WriteLog::open(&directory.causal_log_path(), &path)?;
        let mut saved = Saved { membership: database.get(MEMBERSHIP_KEY)?, ..Saved::default() };
        for id in 0..PARTITIONS {
            let (header, dot_keys) = saved.partitions.entry(id).or_default();
            *header = database.get(&[HEADER, id])?.unwrap_or_default();
            database.scan(&[DOT, id], &[DOT, id + 1], |name, key| {
                let (&[node, since, counter], []) = name[2..].as_chunks() else {
                    return Err(database.damaged("a dot is malformed"));
                };
                let [node, since, counter] = [node, since, counter].map(u64::from_be_bytes);
                dot_keys
                    .insert(Dot { writer: Writer { node, since }, counter }, database.decode(key)?);
                Ok(ControlFlow::Continue(()))
            })?;
        }
        let watchdog = Watchdog::start().map_err(Error::io(&path))?;
        let (database, has_new_deletes) = (Arc::new(database), Arc::new(true.into()));
        Ok((Self { log, database, watchdog, unsynced: false, has_new_deletes }, saved))
    }

    /// Compaction takes too long for the thread that runs the keyspace, so another task does it.
    pub fn reclaimer(&self) -> Reclaimer {
        Reclaimer { database: self.database.clone(), has_new_deletes: self.has_new_deletes.clone() }
    }

    /// Returns whether anything had been written.
    pub fn sync(&mut self) -> bool {
        if self.unsynced {
            self.watchdog.watch(|| self.log.sync(&self.database)).or_halt();
        }
        std::mem::take(&mut self.unsynced)
    }

    fn commit(&mut self, changes: Changes) {
        self.log.write(&self.database, changes).or_halt();
        self.unsynced = true;
    }
}

impl Storage for CausalStore {
    fn object(&self, partition: PartitionId, key: &Key) -> Option<Object> {
        self.database.get(&name(OBJECT, partition, key.as_bytes())).or_halt()
    }

    fn objects(
        &self,
        partition: PartitionId,
        shelf: Shelf,
        after: Option<&Key>,
    ) -> impl Iterator<Item = (Key, Object)> {
        let letter = if shelf == Shelf::All { OBJECT } else { NON_STRIPPED };
        let mut cursor = self.database.cursor(&[letter, partition + 1], Caching::Bypass);
        cursor.seek(&name(
            letter,
            partition,
            &[after.map_or(&[][..], Key::as_bytes), &[0]].concat(),
        ));
        let mut next = move || {
            let Some((name, record)) = cursor.item()? else { return Ok(None) };
            let key = parse_key(&self.database, &name[2..])?;
            let object = match shelf {
                Shelf::All => self.database.decode(record)?,
                Shelf::NonStripped => self.object(partition, &key).unwrap_or_default(),
            };
            cursor.advance();
            Ok(Some((key, object)))
        };
        iter::from_fn(move || next().or_halt())
    }

    fn write(&mut self, partition: PartitionId, list: Vec<Change>) {
        let (mut changes, name) =
            (Changes::default(), |letter, key: &Key| name(letter, partition, key.as_bytes()));
        let mut deletes = false;
        for change in list {
            match change {
                Change::Clear => {
                    for letter in [DOT, OBJECT, NON_STRIPPED] {
                        changes.delete_range(&[letter, partition], &[letter, partition + 1]);
                    }
                }
                Change::Header(header) => changes.set(&[HEADER, partition], Some(&header)),
                Change::Object(key, object) => {
                    // A delete leaves an object with no versions, until every copy has heard of it.
                    if object.as_ref().is_none_or(|object| object.versions.is_empty()) {
                        let old = self.object(partition, &key).unwrap_or_default().versions;
                        let bytes = old.values().map(|version| version.value.len()).sum();
                        changes.note_garbage(&name(OBJECT, &key), bytes);
                        deletes = true;
                    }
                    changes.set(&name(OBJECT, &key), object.as_ref());
                }
                Change::NonStripped(key, listed) => {
                    changes.set(&name(NON_STRIPPED, &key), listed.then_some(&()))
                }
                Change::Dot(dot, key) => changes.set(&dot_name(partition, dot), key.as_ref()),
            }
        }
        self.commit(changes);
        self.has_new_deletes.fetch_or(deletes, Ordering::AcqRel);
    }

    fn write_membership(&mut self, membership: &Membership) {
        let mut changes = Changes::default();
        changes.put(MEMBERSHIP_KEY, membership);
        self.commit(changes);
    }
}
