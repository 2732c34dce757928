//! The cache of records, and what a record weighs in memory.

use quick_cache::Weighter;
use quick_cache::sync::Cache;

use crate::cad::{Address, Stored};

const BOOKKEEPING_BYTES: usize = 192;
/// From this, the cache works out how many evicted records to remember.
const TYPICAL_WEIGHT: usize = 768;
/// Bounds what an absurd `--cache-size` costs at the start. A cache of 16 GiB holds this many of the
/// smallest records.
const MAX_RESERVED_RECORDS: usize = 64 << 20;

/// `None` stands for a record that is known to be missing.
pub type RecordCache = Cache<Address, Option<Stored>, ByWeight>;

/// The cache's tables get room for a full cache at once. Otherwise all its shards would double at about
/// the same time while it fills, on every node, and hold up the thread that runs Raft for long enough to
/// cost leases. Little of the reserved memory is resident before records fill it.
pub fn with_capacity(bytes: usize) -> RecordCache {
    let cache = Cache::with_weighter(bytes / TYPICAL_WEIGHT + 1, bytes as u64, ByWeight);
    cache.reserve((bytes / BOOKKEEPING_BYTES).min(MAX_RESERVED_RECORDS));
    cache
}

pub fn weigh(address: &Address, stored: Option<&Stored>) -> usize {
    BOOKKEEPING_BYTES + address.key.as_bytes().len() + stored.map_or(0, |stored| stored.value.len())
}

#[derive(Clone)]
pub struct ByWeight;

impl Weighter<Address, Option<Stored>> for ByWeight {
    fn weight(&self, address: &Address, stored: &Option<Stored>) -> u64 {
        weigh(address, stored.as_ref()) as u64
    }
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;

    use super::*;
    use crate::cad::Space;
    use crate::types::Key;

    #[test]
    fn taking_in_records_grows_no_table() {
        let cache = with_capacity(8 << 20);
        let table_bytes = cache.memory_used().map;
        // Short of evictions, whose tombstones may make a table grow by chance.
        for number in 0..cache.capacity() as usize / BOOKKEEPING_BYTES / 2 {
            let key = Key::try_from(Bytes::from(number.to_string())).unwrap();
            cache.insert(Space::FIRST.address(key), None);
        }
        assert!(cache.weight() > cache.capacity() / 2);
        assert_eq!(cache.memory_used().map, table_bytes);
    }
}
