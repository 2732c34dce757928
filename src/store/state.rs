//! The applied state: each key's value and update-index.
//!
//! RocksDB is kept off the hot path. Applied writes gather in memory, where overwrites cost
//! nothing, and are written back in bulk; a bounded cache holds the values that are being read.

use std::collections::BTreeMap;
use std::mem;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use parking_lot::Mutex;
use quick_cache::Weighter;
use quick_cache::sync::Cache;

use super::database::{BlockCache, Changes, Database, Kind};
use super::{Applied, Directory, Entry, Error, on_disk};
use crate::cad::{Key, Stored};

const WRITE_BACK_WEIGHT: usize = 8 << 20;
const MAX_CACHED_WEIGHT: usize = 128 << 10;

/// Sorts before every value, so that one scan meets it first.
pub(super) const APPLIED_KEY: &[u8] = b"a";
pub(super) const VALUE_PREFIX: u8 = b'k';

pub(super) fn value_key(key: &Key) -> Vec<u8> {
    [&[VALUE_PREFIX], key.as_bytes()].concat()
}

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

type Delta = BTreeMap<Key, Option<Stored>>;

/// Newest first: `fresh`, then `leaving`, then the database.
struct Layers {
    fresh: Delta,
    fresh_weight: usize,
    leaving: Arc<Delta>,
    database: Arc<Database>,
    /// Counts changes to the database, after which an earlier lookup must not be cached.
    revision: u64,
    applied: Applied,
}

impl Layers {
    fn get(&self, key: &Key) -> Option<&Option<Stored>> {
        self.fresh.get(key).or_else(|| self.leaving.get(key))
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
            fresh: Delta::new(),
            fresh_weight: 0,
            leaving: Arc::default(),
            database: Arc::new(database),
            revision: 0,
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

        let value_key = value_key(key);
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

    /// Waits only if RocksDB cannot keep up.
    pub async fn apply(self: &Arc<Self>, entry: &Entry) {
        if self.apply_in_memory(entry) >= WRITE_BACK_WEIGHT {
            drop(self.start_write_back().await);
        }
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
            layers.fresh_weight += weight;
            if let Some(overwritten) = layers.fresh.insert(key.clone(), stored) {
                layers.fresh_weight -= weigh(key, overwritten.as_ref());
            }
        }
        layers.applied.advance(entry);
        layers.fresh_weight
    }

    /// The inner future yields the database once it has all that was applied before the call.
    pub(super) async fn start_write_back(
        self: &Arc<Self>,
    ) -> impl Future<Output = (Arc<Database>, Applied)> + use<> {
        let writing = self.writing.clone().lock_owned().await;
        let (leaving, applied, database) = {
            let mut layers = self.layers.lock();
            layers.leaving = Arc::new(mem::take(&mut layers.fresh));
            layers.fresh_weight = 0;
            (layers.leaving.clone(), layers.applied.clone(), layers.database.clone())
        };
        let state = self.clone();
        on_disk(move || {
            let mut changes = Changes::default();
            changes.put(APPLIED_KEY, &applied);
            for (key, stored) in leaving.iter() {
                match stored {
                    Some(stored) => drop(changes.put(&value_key(key), stored)),
                    None => changes.delete(&value_key(key)),
                }
            }
            database.write(changes)?;

            let mut layers = state.layers.lock();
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
    pub(super) fn replace(&self, database: Arc<Database>, applied: Applied) {
        let mut layers = self.layers.lock();
        mem::replace(&mut layers.database, database).set_disposable(true);
        layers.fresh.clear();
        layers.fresh_weight = 0;
        layers.revision += 1;
        layers.applied = applied;
        self.cache.clear();
    }
}

#[cfg(test)]
pub mod tests {
    use tempfile::TempDir;

    use super::*;
    use crate::store::directory::tests::config;
    use crate::store::records::tests::{entry, key};

    pub fn open(root: &TempDir, cache_bytes: usize) -> Arc<State> {
        State::open(Directory::open(root.path(), &config()).unwrap(), cache_bytes).unwrap()
    }

    #[tokio::test]
    async fn every_layer_agrees_with_a_plain_map() {
        for (seed, cache_bytes) in [(1, 0), (2, 256 << 10), (3, 64 << 20)] {
            let root = TempDir::new().unwrap();
            let state = open(&root, cache_bytes);
            let mut random = fastrand::Rng::with_seed(seed);
            let mut model = BTreeMap::new();
            for slot in 1..1500 {
                let name = random.u8(..60).to_string();
                let length = random.choice([0, 10, 100_000, 1_000_000]).unwrap();
                let value = (random.u8(..4) > 0).then(|| vec![slot as u8; length]);
                state.apply(&entry(1, slot, &name, value.as_deref())).await;
                model.insert(name, value.map(|value| (slot, value)));

                let name = random.u8(..60).to_string();
                let found = state.get(&key(&name)).await;
                let found = found.map(|stored| (stored.index.counter, stored.value.to_vec()));
                assert!(found == model.get(&name).cloned().flatten(), "seed {seed}, slot {slot}");
            }
            assert_eq!(state.checkpoint().await.position.unwrap().slot, 1499);
        }
    }
}
