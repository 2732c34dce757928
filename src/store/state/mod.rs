//! The applied state: each key's value, update-index and deadline.
//!
//! RocksDB is kept off the hot path. Applied writes gather in memory, where overwrites cost
//! nothing, and are written back in bulk; a bounded cache holds the values that are being read.

mod deadlines;
mod delta;
pub(super) mod layout;
mod scan;
mod upkeep;

use std::collections::BTreeMap;
use std::mem;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use parking_lot::Mutex;
use quick_cache::Weighter;
use quick_cache::sync::Cache;
use tokio::sync::OwnedMutexGuard;

pub use self::deadlines::Due;
use self::deadlines::first_deadline;
use self::delta::Delta;
use self::layout::{APPLIED_KEY, value_key};
use super::database::{BlockCache, Changes, Database, Kind};
use super::{Applied, Directory, Entry, Error, Position, on_disk};
use crate::cad::{Lookup, Stored, Timestamp};
use crate::types::{Index, Key};

const WRITE_BACK_WEIGHT: usize = 8 << 20;
/// While one write-back is under way, this much may gather for the next before applying has to wait.
const MAX_FRESH_WEIGHT: usize = 32 << 20;
const MAX_CACHED_WEIGHT: usize = 128 << 10;

pub(super) fn weigh(key: &Key, stored: Option<&Stored>) -> usize {
    const BOOKKEEPING_BYTES: usize = 192;
    BOOKKEEPING_BYTES + key.as_bytes().len() + stored.map_or(0, |stored| stored.value.len())
}

#[derive(Clone)]
struct ByWeight;

impl Weighter<Key, Option<Stored>> for ByWeight {
    fn weight(&self, key: &Key, stored: &Option<Stored>) -> u64 {
        weigh(key, stored.as_ref()) as u64
    }
}

/// What the database held for some keys. It counts only until the database changes.
#[derive(Default)]
pub struct Fetched {
    revision: u64,
    values: BTreeMap<Key, Option<Stored>>,
    bytes: usize,
}

/// Newest first: `fresh`, then `leaving`, then the database.
struct Layers {
    fresh: Delta,
    leaving: Arc<Delta>,
    database: Arc<Database>,
    /// Counts changes to the database, after which an earlier lookup must not be cached.
    revision: u64,
    /// No deadline in the database that still counts is earlier. `None` if it holds none at all.
    first_deadline: Option<Timestamp>,
    /// Whether there may be garbage that [`State::reclaim`] has not looked at.
    has_new_deletes: bool,
    applied: Applied,
}

impl Layers {
    fn get(&self, key: &Key) -> Option<&Option<Stored>> {
        self.fresh.values.get(key).or_else(|| self.leaving.values.get(key))
    }
}

pub struct State {
    layers: Mutex<Layers>,
    /// Read without the lock on `layers`, and changed only with it.
    cache: Cache<Key, Option<Stored>, ByWeight>,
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
        database.write(changes)?;
        database.flush()
    }

    /// `cache_bytes` is shared equally by hot values and RocksDB's blocks.
    pub fn open(directory: Arc<Directory>, cache_bytes: usize) -> Result<Arc<Self>, Error> {
        let generation = directory.state_generation();
        let kind = Kind::State(BlockCache::new(cache_bytes / 2));
        let database = Database::open(directory.state_path(generation), kind.clone())?;
        let applied = database.get(APPLIED_KEY)?.ok_or_else(|| database.damaged("it is empty"))?;
        let layers = Layers {
            fresh: Delta::default(),
            first_deadline: first_deadline(&database)?,
            leaving: Arc::default(),
            database: Arc::new(database),
            revision: 0,
            has_new_deletes: true,
            applied,
        };
        Ok(Arc::new(Self {
            layers: Mutex::new(layers),
            cache: Cache::with_weighter(cache_bytes / 1024 + 1, cache_bytes as u64 / 2, ByWeight),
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

    /// What the key holds now, if that can be told without the disk.
    pub fn lookup(&self, key: &Key, fetched: &Fetched) -> Lookup {
        let layers = self.layers.lock();
        let fetched = || fetched.values.get(key).filter(|_| fetched.revision == layers.revision);
        let known = layers.get(key).or_else(fetched).cloned().or_else(|| self.cache.get(key));
        known.map_or(Lookup::Unknown, Lookup::Known)
    }

    /// Adds the first of `keys` to `fetched`, and the others until it holds over `max_bytes`.
    pub async fn fetch(&self, keys: Vec<Key>, mut fetched: Fetched, max_bytes: usize) -> Fetched {
        let database = {
            let layers = self.layers.lock();
            // Overdue values do not count toward a transaction's limit, so it can come back for more
            // after fetching the most that it may. Dropping them bounds its memory.
            if fetched.revision != layers.revision || fetched.bytes > max_bytes {
                fetched = Fetched { revision: layers.revision, ..Fetched::default() };
            }
            layers.database.clone()
        };
        on_disk(move || {
            for key in keys {
                let stored: Option<Stored> = database.get(&value_key(key.as_bytes()))?;
                fetched.bytes += stored.as_ref().map_or(0, |stored| stored.value.len());
                fetched.values.insert(key, stored);
                if fetched.bytes > max_bytes {
                    break;
                }
            }
            Ok(fetched)
        })
        .await
    }

    /// What the key held at some instant during the call.
    pub async fn get(&self, key: &Key) -> Option<Stored> {
        if let Some(stored) = self.cache.get(key) {
            return stored;
        }
        let (database, revision) = {
            let layers = self.layers.lock();
            if let Some(stored) = layers.get(key) {
                self.remember(key, stored);
                return stored.clone();
            }
            (layers.database.clone(), layers.revision)
        };

        let value_key = value_key(key.as_bytes());
        let stored = on_disk(move || database.get(&value_key)).await;
        let layers = self.layers.lock();
        if layers.revision == revision && layers.get(key).is_none() {
            self.remember(key, &stored);
        }
        stored
    }

    fn remember(&self, key: &Key, stored: &Option<Stored>) {
        if weigh(key, stored.as_ref()) <= MAX_CACHED_WEIGHT {
            self.cache.insert(key.clone(), stored.clone());
        }
    }

    /// Waits only if RocksDB is far behind. Scans and expiry wait for this, so the leader slows
    /// writers well before that.
    pub async fn apply(self: &Arc<Self>, entry: &Entry) {
        let writing = match self.apply_in_memory(entry) {
            ..WRITE_BACK_WEIGHT => None,
            WRITE_BACK_WEIGHT..MAX_FRESH_WEIGHT => self.writing.clone().try_lock_owned().ok(),
            _ => Some(self.writing.clone().lock_owned().await),
        };
        drop(writing.map(|writing| self.write_back(writing)));
    }

    fn apply_in_memory(&self, entry: &Entry) -> usize {
        let mut layers = self.layers.lock();
        for (index, write) in entry.batch().iter().flat_map(|batch| batch.iter()) {
            let (key, stored) = (&write.key, write.outcome(index));
            let weight = weigh(key, stored.as_ref());
            if weight > MAX_CACHED_WEIGHT {
                self.cache.remove(key);
            } else {
                // Fails for a key that is not cached, which is as it should be.
                let _ = self.cache.replace(key.clone(), stored.clone(), true);
            }
            layers.has_new_deletes |= stored.is_none();
            layers.fresh.insert(key, stored);
        }
        layers.applied.advance(entry);
        layers.fresh.weight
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
        let (leaving, applied, database, has_deadlines) = {
            let mut layers = self.layers.lock();
            layers.leaving = Arc::new(mem::take(&mut layers.fresh));
            let has_deadlines = layers.first_deadline.is_some();
            (layers.leaving.clone(), layers.applied.clone(), layers.database.clone(), has_deadlines)
        };
        let state = self.clone();
        on_disk(move || {
            let mut changes = leaving.changes(&database, has_deadlines)?;
            changes.put(APPLIED_KEY, &applied);
            database.write(changes)?;

            let mut layers = state.layers.lock();
            let first = leaving.deadlines.first().map(|&(deadline, _)| deadline);
            layers.first_deadline = layers.first_deadline.into_iter().chain(first).min();
            layers.leaving = Arc::default();
            layers.revision += 1;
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
        let first_deadline = first_deadline(&database)?;
        let mut layers = self.layers.lock();
        mem::replace(&mut layers.database, database).set_disposable(true);
        layers.fresh = Delta::default();
        layers.first_deadline = first_deadline;
        layers.revision += 1;
        layers.applied = applied;
        self.cache.clear();
        Ok(())
    }
}

#[cfg(test)]
pub mod tests {
    use itertools::Itertools;
    use tempfile::TempDir;

    use super::*;
    use crate::cad::{KeyRange, Page, Scan};
    use crate::store::directory::tests::founded;
    use crate::store::records::tests::{key, timed_entry};
    use crate::types::Consistency;

    pub fn open(root: &TempDir, cache_bytes: usize) -> Arc<State> {
        State::open(founded(root).unwrap(), cache_bytes).unwrap()
    }

    #[tokio::test]
    async fn every_layer_agrees_with_a_plain_map() {
        for (seed, cache_bytes) in [(1, 0), (2, 256 << 10), (3, 64 << 20)] {
            let root = TempDir::new().unwrap();
            let state = open(&root, cache_bytes);
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut model, mut fetched) = (BTreeMap::new(), Fetched::default());
            for slot in 1..1500 {
                let name = random.u8(..60).to_string();
                let length = random.choice([0, 10, 100_000, 1_000_000]).unwrap();
                let value = (random.u8(..4) > 0).then(|| vec![slot as u8; length]);
                let deadline = random.bool().then(|| Timestamp(slot + random.u64(..100)));
                let entry = timed_entry(1, slot, &name, value.as_deref(), deadline);
                state.apply(&entry).await;
                let (index, write) = entry.batch().unwrap().iter().next().unwrap();
                match write.outcome(index) {
                    Some(stored) => model.insert(key(&name), stored),
                    None => model.remove(&key(&name)),
                };

                let [one, other] = [(); 2].map(|()| key(&random.u8(..60).to_string()));
                let place = format!("seed {seed}, slot {slot}");
                assert!(state.get(&one).await.as_ref() == model.get(&one), "{place}");
                match state.lookup(&other, &fetched) {
                    Lookup::Known(found) => assert!(found.as_ref() == model.get(&other), "{place}"),
                    Lookup::Unknown => fetched = state.fetch(vec![other.clone()], fetched, 0).await,
                }

                let range = KeyRange::default().starting_after(&one);
                let range = range.ending_before(other.as_bytes().to_vec().into());
                let (limit, items) = (random.usize(..6), range.select(&model));
                let page = Page::fill(index, limit, items.map(|it| (it.0.clone(), it.1.clone())));
                assert!(
                    state.scan(&Scan::new(range, limit, Consistency::Monotonic, None)).await
                        == page,
                    "{place}"
                );

                if random.u8(..50) == 0 {
                    state.clone().reclaim().await;
                }

                // Not beside a write-back, which may make a key count as due twice.
                drop(state.writing.lock().await);
                let time = Timestamp(slot);
                let due = model.iter().filter(|(_, it)| it.deadline.is_some_and(|it| it <= time));
                let found = state.due(time, usize::MAX).await.keys.into_iter().sorted();
                assert!(found.eq(due.map(|(key, _)| key.clone())), "{place}");
            }
            assert_eq!(state.checkpoint().await.position.unwrap().slot, 1499);
        }
    }
}
