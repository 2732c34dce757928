//! RocksDB's options for speed, memory and disk space.

use std::sync::Once;

use rocksdb::{BlockBasedIndexType, BlockBasedOptions, DBCompressionType, Env, LogLevel, Options};

use super::{Database, Kind};
use crate::store::Error;
use crate::support::priority::run_with_niceness;

/// Read by every RocksDB that Ratchet links against, so each build opens the others' data.
const TABLE_FORMAT_VERSION: i32 = 5;

/// About a tenth of the processor time that an ordinary thread gets, when they compete.
const BACKGROUND_NICENESS: i32 = 10;

/// Compaction counts as behind from the first of each pair on, and as far behind at the second.
const LEVEL_0_TABLES: [u64; 2] = [8, 24];
const UNCOMPACTED_BYTES: [u64; 2] = [2 << 30, 16 << 30];

impl Database {
    /// From 0 while compaction keeps up, to 1 shortly before RocksDB would hold up writes.
    pub fn compaction_pressure(&self) -> Result<f64, Error> {
        let pressure = |name: &str, [least, most]: [u64; 2]| {
            Ok(self.property(name)?.saturating_sub(least) as f64 / (most - least) as f64)
        };
        let tables = pressure("rocksdb.num-files-at-level0", LEVEL_0_TABLES)?;
        let bytes = pressure("rocksdb.estimate-pending-compaction-bytes", UNCOMPACTED_BYTES)?;
        Ok(f64::max(tables, bytes).min(1.0))
    }

    pub fn table_bytes(&self) -> Result<u64, Error> {
        self.property("rocksdb.live-sst-files-size")
    }

    fn property(&self, name: &str) -> Result<u64, Error> {
        Ok(self.engine().property_int_value(name).map_err(|it| self.failed(it))?.unwrap_or(0))
    }
}

/// Starts RocksDB's threads for flushes and compactions, which all databases share, at a low
/// priority. On a busy machine they would otherwise delay the threads on which leases depend, where
/// now they fall behind, and writers are slowed.
fn start_background_threads() {
    let start = || {
        if let Ok(mut shared) = Env::new() {
            shared.set_low_priority_background_threads(1);
            shared.set_high_priority_background_threads(1);
        }
    };
    run_with_niceness(BACKGROUND_NICENESS, start);
}

pub fn options(kind: &Kind) -> Options {
    static BACKGROUND_THREADS: Once = Once::new();
    BACKGROUND_THREADS.call_once(start_background_threads);

    let mut table = BlockBasedOptions::default();
    table.set_format_version(TABLE_FORMAT_VERSION);

    let mut options = Options::default();
    options.set_max_write_buffer_number(3);
    options.set_level_compaction_dynamic_level_bytes(true);
    // RocksDB's own brake stops a node from applying the log, and so from serving reads. It stays as a
    // last resort, well past the point at which the leader slows writers down.
    options.set_level_zero_slowdown_writes_trigger(2 * LEVEL_0_TABLES[1] as i32);
    options.set_level_zero_stop_writes_trigger(3 * LEVEL_0_TABLES[1] as i32);
    // Tables go out steadily, so that the log's fsync never queues behind a whole one.
    options.set_bytes_per_sync(1 << 20);
    options.set_log_level(LogLevel::Warn);
    options.set_keep_log_file_num(2);
    options.set_max_log_file_size(1 << 20);
    options.set_max_manifest_file_size(8 << 20);
    options.set_stats_dump_period_sec(0);
    match kind {
        Kind::Log => {
            // Only read, from start to end, when a directory of format 1 is opened.
            options.set_max_open_files(64);
            table.disable_cache();
        }
        Kind::State(cache) | Kind::Causal(cache) => {
            options.set_write_buffer_size(16 << 20);
            options.set_max_open_files(if let Kind::State(_) = kind { 256 } else { 128 });
            options.set_compression_type(DBCompressionType::Lz4);
            // Most lookups are for keys that are not in the memtable, and need not search it.
            options.set_memtable_prefix_bloom_ratio(0.05);
            options.set_memtable_whole_key_filtering(true);
            table.set_bloom_filter(10.0, false);
            // Indexes and filters grow with the data, so they too live in the bounded cache.
            table.set_block_cache(&cache.0);
            table.set_cache_index_and_filter_blocks(true);
            table.set_index_type(BlockBasedIndexType::TwoLevelIndexSearch);
            table.set_partition_filters(true);
        }
    }
    options.set_block_based_table_factory(&table);
    options
}
