//! The applied state: the record at each address.
//!
//! RocksDB is kept off the hot path. Applied writes gather in memory, where overwrites cost
//! nothing, and are written back in bulk; a bounded cache holds the records that are being read.

mod cache;
mod deadlines;
mod delta;
mod fetchers;
mod frozen;
mod indexes;
mod key_filter;
pub(super) mod layout;
mod lookup;
mod orphans;
mod recent_deletes;
mod scan;
#[cfg(test)]
pub mod tests;
mod upkeep;
mod versions;

use std::collections::BTreeMap;
use std::mem;
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Instant;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::sync::OwnedMutexGuard;

use self::cache::RecordCache;
pub(super) use self::cache::weigh;
pub use self::deadlines::Due;
use self::deadlines::first_deadline;
use self::delta::{Delta, MAX_DELTA_WEIGHT, WriteBack};
use self::fetchers::Fetchers;
pub use self::frozen::{Frozen, WrittenBack};
pub(super) use self::indexes::IndexChanges;
use self::key_filter::KeyFilter;
use self::layout::{
    APPLIED_KEY, INDEXED_KEY, RECORDS_END, RECORDS_START, end_of, key_in, parse_record_key,
};
pub use self::lookup::Fetched;
use self::recent_deletes::RecentDeletes;
use super::database::{BlockCache, Changes, Database, Kind};
use super::{Applied, Directory, Entry, Error, Payload, Position, format_1, on_disk};
use crate::cad::{Address, Stored, Timestamp, Write};
use crate::data::catalog::{self, CATALOG, PARTS};
use crate::support::priority::run_with_niceness;
use crate::types::{Index, Key};

/// A write-back takes more processor time than all else that a write costs. It gets about a fifth as
/// much as the thread that renews leases, when they compete.
const WRITE_BACK_NICENESS: i32 = 7;
const MAX_CACHED_WEIGHT: usize = 128 << 10;

/// Newest first: `fresh`, then `leaving`, then the database.
struct Layers {
    fresh: Delta,
    leaving: Arc<Delta>,
    /// Each deadline of `leaving` up to here is known to have been replaced in `fresh`.
    leaving_replaced: Option<(Timestamp, Address)>,
    /// When the last write-back began.
    written_back_at: Instant,
    database: Arc<Database>,
    key_filter: Arc<KeyFilter>,
    /// Counts changes to the database, after which an earlier lookup must not be cached.
    revision: u64,
    /// No deadline in the database that still counts is earlier. `None` if it holds none at all.
    first_deadline: Option<Timestamp>,
    /// Whether the database may have garbage that [`State::reclaim`] has not looked at.
    has_new_garbage: bool,
    recent_deletes: RecentDeletes,
    applied: Applied,
}

impl Layers {
    fn get(&self, address: &Address) -> Option<&Option<Stored>> {
        self.fresh.values.get(address).or_else(|| self.leaving.values.get(address))
    }
}

pub struct State {
    layers: Mutex<Layers>,
    /// Read without the lock on `layers`, and filled only with it.
    cache: RecordCache,
    /// The few records of the catalog, which every command needs and so are never evicted. Like the cache,
    /// they are changed only with the lock on `layers`.
    catalog: ArcSwap<BTreeMap<Key, Stored>>,
    fetchers: Fetchers,
    /// One write-back or snapshot install at a time.
    pub(super) writing: Arc<tokio::sync::Mutex<()>>,
    pub(super) directory: Arc<Directory>,
    pub(super) kind: Kind,
    pub(super) last_generation: AtomicU64,
}

impl State {
    pub(super) fn create(path: PathBuf) -> Result<(), Error> {
        let database = Database::create(path, Kind::State(BlockCache::new(0)))?;
        let mut changes = Changes::default();
        changes.put(APPLIED_KEY, &Applied::default());
        changes.put(INDEXED_KEY, &());
        database.write(changes)?;
        database.flush()
    }

    /// A quarter of `cache_bytes` is for RocksDB's blocks, which the kernel caches too, and the rest for records.
    pub fn open(directory: Arc<Directory>, cache_bytes: usize) -> Result<Arc<Self>, Error> {
        let generation = directory.state_generation();
        let kind = Kind::State(BlockCache::new(cache_bytes / 4));
        let database = Database::open(directory.state_path(generation), kind.clone())?;
        let applied: Applied =
            database.get(APPLIED_KEY)?.ok_or_else(|| database.damaged("it is empty"))?;
        format_1::state::add_indexes(&database)?;
        let catalog = ArcSwap::from_pointee(read_catalog(&database)?);
        let key_filter = match database.has_any(RECORDS_START, RECORDS_END)? {
            true => KeyFilter::default(),
            false => KeyFilter::of_empty_database(),
        };
        let layers = Layers {
            fresh: Delta::default(),
            first_deadline: first_deadline(&database)?,
            leaving: Arc::default(),
            leaving_replaced: None,
            written_back_at: Instant::now(),
            database: Arc::new(database),
            key_filter: key_filter.into(),
            revision: 0,
            has_new_garbage: true,
            recent_deletes: RecentDeletes::after(applied.history.last_index()),
            applied,
        };
        Ok(Arc::new(Self {
            layers: Mutex::new(layers),
            cache: cache::with_capacity(cache_bytes / 4 * 3),
            catalog,
            fetchers: Fetchers::default(),
            writing: Arc::default(),
            directory,
            kind,
            last_generation: generation.into(),
        }))
    }

    pub fn applied(&self) -> Applied {
        self.layers.lock().applied.clone()
    }

    /// The first slot that is not applied, and the last index that is.
    pub fn applied_end(&self) -> (u64, Index) {
        let applied = &self.layers.lock().applied;
        (Position::slot_after(applied.position), applied.history.last_index())
    }

    /// Waits only if RocksDB is far behind. Scans and expiry wait for this, so the leader slows
    /// writers well before that.
    pub async fn apply(self: &Arc<Self>, entry: &Entry) {
        let writing = match self.apply_in_memory(entry) {
            None => None,
            Some(..MAX_DELTA_WEIGHT) => self.writing.clone().try_lock_owned().ok(),
            Some(_) => Some(self.writing.clone().lock_owned().await),
        };
        drop(writing.map(|writing| self.write_back(writing)));
    }

    /// Returns the weight of the fresh layer, if that is full.
    fn apply_in_memory(&self, entry: &Entry) -> Option<usize> {
        let mut layers = self.layers.lock();
        // With a margin, since the cache's shards never fill evenly.
        let cache_has_room = self.cache.weight() < self.cache.capacity() / 16 * 15;
        for (index, write) in entry.batch().iter().flat_map(|batch| batch.iter()) {
            self.apply_write(&mut layers, index, write, cache_has_room);
        }
        if let Payload::Version(version) = entry.payload {
            let version = catalog::value(self.cluster_version().max(version).into());
            let index = layers.applied.history.last_index();
            let write = Write::put(catalog::VERSION, version, None);
            self.apply_write(&mut layers, index, &write, cache_has_room);
        }
        layers.applied.advance(entry);
        layers.fresh.is_full().then_some(layers.fresh.weight)
    }

    /// A record that nobody has looked up enters the cache only while that has room, so writes do not push
    /// out what is read.
    fn apply_write(&self, layers: &mut Layers, index: Index, write: &Write, cache_has_room: bool) {
        if write.address.space == catalog::MESSAGES.space {
            return;
        }
        let (address, stored) = (&write.address, write.outcome(index));
        if stored.is_none() && address.space != PARTS {
            layers.recent_deletes.push(address, index);
        }
        layers.fresh.insert(address, stored.clone(), || self.cache.peek(address));
        if address.space == CATALOG {
            let mut catalog = BTreeMap::clone(&self.catalog.load());
            catalog.remove(&address.key);
            catalog.extend(stored.map(|stored| (address.key.clone(), stored)));
            self.catalog.store(catalog.into());
        } else if weigh(address, stored.as_ref()) > MAX_CACHED_WEIGHT {
            self.cache.remove(address);
        } else if cache_has_room && stored.is_some() {
            self.cache.insert(address.clone(), stored);
        } else {
            // Fails for a record that is not cached, which is as it should be.
            let _ = self.cache.replace(address.clone(), stored, true);
        }
    }

    /// The inner future yields the database once it has all that was applied before the call.
    pub(super) async fn start_write_back(
        self: &Arc<Self>,
    ) -> impl Future<Output = (Arc<Database>, Applied)> + use<> {
        self.write_back(self.writing.clone().lock_owned().await)
    }

    fn write_back(
        self: &Arc<Self>,
        writing: OwnedMutexGuard<()>,
    ) -> impl Future<Output = (Arc<Database>, Applied)> + use<> {
        let (leaving, applied, database, filter) = {
            let mut layers = self.layers.lock();
            layers.leaving = Arc::new(mem::take(&mut layers.fresh));
            (layers.leaving_replaced, layers.written_back_at) = (None, Instant::now());
            let Layers { leaving, applied, database, key_filter, .. } = &*layers;
            (leaving.clone(), applied.clone(), database.clone(), key_filter.clone())
        };
        let state = self.clone();
        on_disk(move || {
            let write = || {
                let WriteBack { mut changes, leaves_garbage } =
                    leaving.write_back(&database, &filter)?;
                changes.put(APPLIED_KEY, &applied);
                database.write(changes).map(|()| leaves_garbage)
            };
            let leaves_garbage = run_with_niceness(WRITE_BACK_NICENESS, write)?;

            let mut layers = state.layers.lock();
            let first = leaving.deadlines.first().map(|&(deadline, _)| deadline);
            layers.first_deadline = layers.first_deadline.into_iter().chain(first).min();
            layers.leaving = Arc::default();
            layers.has_new_garbage |= leaves_garbage;
            layers.revision += u64::from(!leaving.values.is_empty());
            drop((layers, writing));
            Ok((database, applied))
        })
    }

    /// Puts the state on disk, so that the log up to the returned point is no longer needed.
    pub async fn checkpoint(self: &Arc<Self>) -> Applied {
        let (database, applied) = self.start_write_back().await.await;
        on_disk(move || database.flush()).await;
        applied
    }

    /// The caller holds `writing`.
    pub(super) fn replace(&self, database: Arc<Database>, applied: Applied) -> Result<(), Error> {
        let (first_deadline, catalog) = (first_deadline(&database)?, read_catalog(&database)?);
        // Freeing records takes long, and Raft's thread needs the lock. So most go before it is taken.
        self.cache.clear();
        let mut layers = self.layers.lock();
        mem::replace(&mut layers.database, database).set_disposable(true);
        let outdated = (mem::take(&mut layers.fresh), mem::take(&mut layers.key_filter));
        layers.first_deadline = first_deadline;
        layers.revision += 1;
        layers.recent_deletes = RecentDeletes::after(applied.history.last_index());
        layers.applied = applied;
        self.cache.clear();
        self.catalog.store(catalog.into());
        drop((layers, outdated));
        Ok(())
    }
}

fn read_catalog(database: &Database) -> Result<BTreeMap<Key, Stored>, Error> {
    let mut records = BTreeMap::new();
    database.scan(&key_in(CATALOG, &[]), &end_of(CATALOG), |key, bytes| {
        records.insert(parse_record_key(database, key)?.key, database.decode(bytes)?);
        Ok(ControlFlow::Continue(()))
    })?;
    Ok(records)
}
