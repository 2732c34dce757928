//! Tells without the disk that an address is not in the database.
//!
//! `INCR`, `LPUSH` or `SET NX` of a new key must first find that the key is missing. RocksDB has filters
//! too, but any call into it can wait for the disk, and so takes a fetch on another thread.
//!
//! This is a Bloom filter of a fixed size. Deleted keys stay in it, so it is built anew when it gets too
//! full. A database that is too large for that keeps its full filter, which then excludes little.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use super::State;
use super::layout::{CENSUSES_END, CENSUSES_START, RECORDS_END, RECORDS_START, parse_record_key};
use crate::cad::Address;
use crate::data::Census;
use crate::data::catalog::ORPHANS;
use crate::store::database::Database;
use crate::store::{Error, on_disk};
use crate::support::priority::run_with_niceness;

/// All the bits of one key lie in one word, so a lookup touches one line of memory. With this many keys
/// to a word, about one in thirty missing keys takes a fetch after all.
const KEYS_PER_WORD: usize = 8;
const BITS_PER_KEY: u32 = 4;
const SMALLEST_WORDS: usize = 1 << 15;
const LARGEST_WORDS: usize = 1 << 20;
/// A new filter has room for this many times the keys that there are.
const HEADROOM: usize = 4;
/// Building a filter reads the whole database.
const LARGEST_DATABASE_BYTES: u64 = 2 << 30;
/// The larger the database, the more room its filter gets, so that it is seldom read.
const DATABASE_BYTES_PER_WORD: u64 = LARGEST_DATABASE_BYTES / LARGEST_WORDS as u64;
const BUILDING_NICENESS: i32 = 10;

/// The default one knows nothing, and takes no memory.
#[derive(Default)]
pub struct KeyFilter {
    words: Box<[AtomicU64]>,
    hasher: ahash::RandomState,
    /// Roughly how many different keys have been added.
    keys: AtomicUsize,
    /// It has every key that was in the database before write-backs began to add theirs.
    is_complete: AtomicBool,
}

impl KeyFilter {
    fn with_words(count: usize) -> Self {
        Self { words: (0..count).map(|_| AtomicU64::new(0)).collect(), ..Self::default() }
    }

    pub fn of_empty_database() -> Self {
        Self { is_complete: true.into(), ..Self::with_words(SMALLEST_WORDS) }
    }

    /// `None` if the database is too large.
    fn sized_for(database: &Database) -> Result<Option<Self>, Error> {
        let (mut keys, bytes) = (0_u64, database.table_bytes()?);
        database.scan(CENSUSES_START, CENSUSES_END, |_, census| {
            keys = keys.saturating_add(database.decode::<Census>(census)?.keys);
            Ok(ControlFlow::Continue(()))
        })?;
        let filled = keys as usize / KEYS_PER_WORD;
        if filled > LARGEST_WORDS / 2 || bytes > LARGEST_DATABASE_BYTES {
            return Ok(None);
        }
        let words = (filled * HEADROOM).max((bytes / DATABASE_BYTES_PER_WORD) as usize);
        Ok(Some(Self::with_words(words.next_power_of_two().clamp(SMALLEST_WORDS, LARGEST_WORDS))))
    }

    fn place(&self, address: &Address) -> Option<(&AtomicU64, u64)> {
        let hash = self.hasher.hash_one(address);
        let bits = (0..BITS_PER_KEY).fold(0, |bits, at| bits | 1 << (hash >> (6 * at) & 63));
        Some((self.words.get((hash >> 32) as usize & self.words.len().wrapping_sub(1))?, bits))
    }

    /// The caller adds an address before the delta that holds it leaves the layers. The lock on those
    /// then orders this before any lookup that gets as far as the filter.
    pub fn add(&self, address: &Address) {
        if let Some((word, bits)) = self.place(address)
            && word.fetch_or(bits, Relaxed) & bits != bits
        {
            self.keys.fetch_add(1, Relaxed);
        }
    }

    /// True only if the database has no record at the address.
    pub fn excludes(&self, address: &Address) -> bool {
        // `orphans::mark` writes markers without adding them to the filter.
        address.space != ORPHANS
            && self.is_complete.load(Acquire)
            && self.place(address).is_some_and(|(word, bits)| word.load(Relaxed) & bits != bits)
    }

    fn is_spent(&self) -> bool {
        self.keys.load(Relaxed) >= self.words.len() * KEYS_PER_WORD
    }
}

impl State {
    /// Builds a new filter, if the present one is too full and the database is small enough.
    pub async fn renew_key_filter(self: Arc<Self>) {
        if !self.layers.lock().key_filter.is_spent() {
            return;
        }
        let (database, _) = self.database();
        let measured = database.clone();
        let sizing = on_disk(move || Ok(KeyFilter::sized_for(&measured))).await;
        // A census that cannot be read stops the node only if a request or a write-back needs it.
        let filter = sizing.unwrap_or_else(|error| {
            tracing::warn!("cannot count the keys: {error}");
            Some(KeyFilter::with_words(SMALLEST_WORDS))
        });
        let Some(filter) = filter.map(Arc::new) else { return };
        {
            // Each write-back then either has ended before the scan begins, or adds to this filter.
            let _writing = self.writing.lock().await;
            let mut layers = self.layers.lock();
            if !Arc::ptr_eq(&layers.database, &database) {
                return;
            }
            layers.key_filter = filter.clone();
        }
        on_disk(move || {
            let scan = || {
                database.scan(RECORDS_START, RECORDS_END, |key, _| {
                    filter.add(&parse_record_key(&database, key)?);
                    Ok(ControlFlow::Continue(()))
                })
            };
            match run_with_niceness(BUILDING_NICENESS, scan) {
                Ok(()) => filter.is_complete.store(true, Release),
                // The node can do without the filter, and stops only if a request needs that block.
                Err(error) => tracing::warn!("cannot read all the keys: {error}"),
            }
            Ok(())
        })
        .await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cad::Lookup;
    use crate::store::Fetched;
    use crate::store::records::tests::{address, entry};
    use crate::store::state::tests::open;

    #[test]
    fn a_full_filter_excludes_most_missing_keys_and_none_that_it_has() {
        let (filter, count) = (KeyFilter::of_empty_database(), SMALLEST_WORDS * KEYS_PER_WORD);
        let [present, missing] = [0..count, count..2 * count]
            .map(|numbers| numbers.map(|number| address(&number.to_string())));
        present.clone().for_each(|address| filter.add(&address));
        assert_eq!(present.filter(|address| filter.excludes(address)).count(), 0);
        assert!(missing.filter(|address| !filter.excludes(address)).count() < count / 20);
    }

    #[tokio::test]
    async fn a_missing_key_needs_no_fetch_and_a_stored_one_is_never_taken_for_missing() {
        let root = tempfile::TempDir::new().unwrap();
        let is_known_missing = |state: &State, name| {
            matches!(state.lookup(&address(name), &Fetched::default()), Lookup::Known(None))
        };
        let state = open(&root, 0);
        state.apply(&entry(1, 1, "before", Some(b""))).await;
        state.checkpoint().await;
        assert_eq!(["before", "never"].map(|it| is_known_missing(&state, it)), [false, true]);

        drop(state);
        let state = open(&root, 0);
        assert!(!is_known_missing(&state, "before"));
        state.clone().renew_key_filter().await;
        state.apply(&entry(1, 2, "after", Some(b""))).await;
        state.checkpoint().await;
        let known = ["before", "after", "never"].map(|it| is_known_missing(&state, it));
        assert_eq!(known, [false, false, true]);
    }
}
