//! Finds single records: in memory at once, or on the disk by a fetch.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::layout::record_key;
use super::{MAX_CACHED_WEIGHT, State, weigh};
use crate::cad::{Address, Lookup, Stored};
use crate::data::catalog::{self, CATALOG};
use crate::store::database::Database;
use crate::store::{Error, OrHalt, Position};
use crate::support::metrics::METRICS;
use crate::types::{Index, Key};

/// What the database held at some addresses. It counts only until the database changes.
#[derive(Default)]
pub struct Fetched {
    revision: u64,
    values: BTreeMap<Address, Option<Stored>>,
    bytes: usize,
}

impl State {
    /// What the address holds now, if that can be told without the disk.
    pub fn lookup(&self, address: &Address, fetched: &Fetched) -> Lookup {
        if address.space == CATALOG {
            return Lookup::Known(self.in_catalog(address));
        }
        if let Some(stored) = self.cache.get(address) {
            return Lookup::Known(stored);
        }
        let layers = self.layers.lock();
        if let Some(stored) = layers.get(address) {
            self.remember(address, stored);
            return Lookup::Known(stored.clone());
        }
        if layers.key_filter.excludes(address) {
            // So that a key that is polled does not take this lock each time.
            self.remember(address, &None);
            return Lookup::Known(None);
        }
        let stored = fetched.values.get(address).filter(|_| fetched.revision == layers.revision);
        stored.cloned().map_or(Lookup::Unknown, Lookup::Known)
    }

    /// Adds the first of `addresses` to `fetched`, and the others until it holds over `max_bytes`.
    /// They go into the cache too, where they outlast a write-back.
    pub async fn fetch(
        self: &Arc<Self>,
        addresses: Vec<Address>,
        mut fetched: Fetched,
        max_bytes: usize,
    ) -> Fetched {
        let (database, revision) = self.database();
        // Overdue values do not count toward a request's limit, so it can come back for more
        // after fetching the most that it may. Dropping them bounds its memory.
        if fetched.revision != revision || fetched.bytes > max_bytes {
            fetched = Fetched { revision, ..Fetched::default() };
        }
        let state = self.clone();
        self.fetchers
            .run(move || {
                for address in addresses {
                    let stored = state.read_through(&database, revision, &address)?;
                    fetched.bytes += stored.as_ref().map_or(0, |stored| stored.value.len());
                    fetched.values.insert(address, stored);
                    if fetched.bytes > max_bytes {
                        break;
                    }
                }
                Ok(fetched)
            })
            .await
    }

    /// For an address to which no write is applied meanwhile. It may wait for the disk.
    pub fn get_unchanging(&self, address: &Address) -> Option<Stored> {
        if let Lookup::Known(stored) = self.lookup(address, &Fetched::default()) {
            return stored;
        }
        let (database, revision) = self.database();
        self.read_through(&database, revision, address).or_halt()
    }

    /// The weight of the cached records, and the most that the cache takes.
    pub fn cache_bytes(&self) -> (u64, u64) {
        (self.cache.weight(), self.cache.capacity())
    }

    /// The database, and its revision.
    pub(super) fn database(&self) -> (Arc<Database>, u64) {
        let layers = self.layers.lock();
        (layers.database.clone(), layers.revision)
    }

    /// Caches the record, unless it may have changed since `revision`.
    fn read_through(
        &self,
        database: &Database,
        revision: u64,
        address: &Address,
    ) -> Result<Option<Stored>, Error> {
        METRICS.cache_misses.inc();
        let stored = database.get(&record_key(address))?;
        let layers = self.layers.lock();
        if layers.revision == revision && layers.get(address).is_none() {
            self.remember(address, &stored);
        }
        Ok(stored)
    }

    /// The caller holds the lock on the layers.
    fn remember(&self, address: &Address, stored: &Option<Stored>) {
        if weigh(address, stored.as_ref()) <= MAX_CACHED_WEIGHT {
            self.cache.insert(address.clone(), stored.clone());
        }
    }

    /// Whether a delete of the record was applied after `index`. True if that is no longer known.
    pub fn may_have_deleted(&self, address: &Address, index: Index) -> bool {
        self.layers.lock().recent_deletes.may_include(address, index)
    }

    /// A record of the catalog, as far as the log is applied.
    pub fn in_catalog(&self, address: &Address) -> Option<Stored> {
        self.catalog.load().get(&address.key).cloned()
    }

    /// The same as [`Self::applied_end`], with the catalog as it is at that point.
    pub fn catalog_at_end(&self) -> (u64, Index, BTreeMap<Key, Stored>) {
        let applied = &self.layers.lock().applied;
        let catalog = BTreeMap::clone(&self.catalog.load());
        (Position::slot_after(applied.position), applied.history.last_index(), catalog)
    }

    /// The cluster's version, as far as the log is applied.
    pub fn cluster_version(&self) -> u32 {
        catalog::version(self.catalog.load().get(&catalog::VERSION.key))
    }
}
