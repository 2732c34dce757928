//! RocksDB's options for speed, memory and disk space.

use rocksdb::{BlockBasedIndexType, BlockBasedOptions, DBCompressionType, LogLevel, Options};

use super::Kind;

/// Read by every RocksDB that Ratchet links against, so each build opens the others' data.
const TABLE_FORMAT_VERSION: i32 = 5;

pub fn options(kind: &Kind) -> Options {
    let mut table = BlockBasedOptions::default();
    table.set_format_version(TABLE_FORMAT_VERSION);

    let mut options = Options::default();
    options.set_max_write_buffer_number(3);
    options.set_level_compaction_dynamic_level_bytes(true);
    // Tables go out steadily, so that the log's fsync never queues behind a whole one.
    options.set_bytes_per_sync(1 << 20);
    options.set_log_level(LogLevel::Warn);
    options.set_keep_log_file_num(2);
    options.set_max_log_file_size(1 << 20);
    options.set_max_manifest_file_size(8 << 20);
    options.set_stats_dump_period_sec(0);
    match kind {
        Kind::Log => {
            options.set_write_buffer_size(8 << 20);
            options.set_max_open_files(64);
            options.set_compression_type(DBCompressionType::None);
            table.disable_cache();
            table.set_block_size(64 << 10);
        }
        Kind::State(cache) | Kind::Causal(cache) => {
            options.set_write_buffer_size(16 << 20);
            options.set_max_open_files(if let Kind::State(_) = kind { 256 } else { 128 });
            options.set_compression_type(DBCompressionType::Lz4);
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
