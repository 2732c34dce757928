//! Gives back the disk space and the scan time that deleted records cost.
//!
//! RocksDB deletes a record by writing a tombstone, and drops the two only when a compaction meets
//! them. Compactions are started by the volume of new writes, and tombstones are tiny. So a deleted
//! gigabyte could stay for ever, and every scan of its range would step over it.
//!
//! To know where the garbage is, deletes leave *samples* in the database: about one for each 256 KiB
//! that they free, named after the deleted key. A range is compacted when its samples show that a
//! good part of what that would rewrite is garbage, or that it holds a long run of tombstones.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use rocksdb::{BottommostLevelCompaction, CompactOptions, ErrorKind, LiveFile, ReadOptions};

use super::{Changes, Database};
use crate::store::Error;

/// A sample's key is this byte and the deleted key. Its record is the garbage that it stands for.
const SAMPLE_PREFIX: u8 = b'y';
const BYTES_PER_SAMPLE: u64 = 256 << 10;
/// What a tombstone counts for beside its key. That is more than its size, since it slows scans too.
const TOMBSTONE_BYTES: usize = 128;
/// A compaction may rewrite this many bytes for each byte of garbage.
const MAX_WORK_PER_BYTE: u64 = 4;
const LEAST_GARBAGE_BYTES: u64 = 1 << 20;
/// A scan takes about a millisecond to step over this many tombstones and deleted records.
const LONG_RUN: u64 = 8192;

/// The first and the last key of a range.
type Span = (Vec<u8>, Vec<u8>);
type Samples = BTreeMap<Vec<u8>, u64>;

fn sample_key(key: &[u8]) -> Vec<u8> {
    [&[SAMPLE_PREFIX], key].concat()
}

impl Changes {
    /// Deletes a record of about `record_bytes`, in a way that [`Database::reclaim`] notices.
    pub fn discard(&mut self, key: &[u8], record_bytes: usize) {
        self.delete(key);
        self.note_garbage(key, record_bytes);
    }

    /// Tells [`Database::reclaim`] that a record of about `record_bytes` is gone from this key.
    pub fn note_garbage(&mut self, key: &[u8], record_bytes: usize) {
        let garbage = (TOMBSTONE_BYTES + key.len() + record_bytes) as u64;
        if fastrand::u64(..BYTES_PER_SAMPLE) < garbage {
            self.put(&sample_key(key), &garbage.max(BYTES_PER_SAMPLE));
        }
    }
}

impl Database {
    /// Compacts wherever that is worth it. Long runs of tombstones matter only among the keys that
    /// are scanned, from `start` up to but excluding `end`.
    pub fn reclaim(&self, start: &[u8], end: &[u8]) -> Result<(), Error> {
        let mut samples = Samples::new();
        self.scan(&[SAMPLE_PREFIX], &[SAMPLE_PREFIX + 1], |key, garbage| {
            samples.insert(key[1..].to_vec(), self.decode(garbage)?);
            Ok(ControlFlow::Continue(()))
        })?;

        let tables = self.engine().live_files().map_err(|error| self.failed(error))?;
        for span in wasteful_spans(&tables, &samples) {
            self.compact(span, &mut samples)?;
        }

        let scanned = samples.keys().filter(|&key| (start..end).contains(&&key[..]));
        for key in scanned.cloned().collect::<Vec<_>>() {
            if samples.contains_key(&key) && self.starts_long_run(&key, end)? {
                self.compact(self.gap_around(&key, start, end)?, &mut samples)?;
            }
        }
        Ok(())
    }

    /// Whether a scan from `key` steps over a long run of tombstones before it finds a record.
    pub fn starts_long_run(&self, key: &[u8], end: &[u8]) -> Result<bool, Error> {
        let mut options = ReadOptions::default();
        options.fill_cache(false);
        options.set_iterate_upper_bound(end);
        options.set_max_skippable_internal_keys(LONG_RUN);
        let mut iterator = self.engine().raw_iterator_opt(options);
        iterator.seek(key);
        match iterator.status() {
            Err(error) if error.kind() == ErrorKind::Incomplete => Ok(true),
            status => status.map(|()| false).map_err(|error| self.failed(error)),
        }
    }

    /// From the last record before `key` to the first one after it, or else to `start` and `end`.
    fn gap_around(&self, key: &[u8], start: &[u8], end: &[u8]) -> Result<Span, Error> {
        let mut options = ReadOptions::default();
        options.fill_cache(false);
        options.set_iterate_range(start..end);
        let mut iterator = self.engine().raw_iterator_opt(options);
        iterator.seek_for_prev(key);
        let first = iterator.key().unwrap_or(start).to_vec();
        iterator.seek(key);
        iterator.status().map_err(|error| self.failed(error))?;
        Ok((first, iterator.key().unwrap_or(end).to_vec()))
    }

    /// RocksDB reports no failure here. After one it refuses the next write, which stops the node.
    fn compact(&self, (first, last): Span, samples: &mut Samples) -> Result<(), Error> {
        let mut options = CompactOptions::default();
        options.set_exclusive_manual_compaction(false);
        // Otherwise a table that overlaps no other is moved down as it is, tombstones and all.
        options.set_bottommost_level_compaction(BottommostLevelCompaction::ForceOptimized);
        self.flush()?;
        self.engine().compact_range_opt(Some(&first), Some(&last), &options);

        let mut changes = Changes::default();
        for (key, _) in samples.extract_if(first..=last, |_, _| true) {
            changes.delete(&sample_key(&key));
        }
        self.write(changes)
    }
}

/// The ranges of the tables in which there is enough garbage to pay for a compaction, in order, and
/// joined where they overlap.
fn wasteful_spans(tables: &[LiveFile], samples: &Samples) -> Vec<Span> {
    let span = |table: &LiveFile| table.start_key.clone().zip(table.end_key.clone());
    let mut tables: Vec<_> = tables.iter().filter_map(|it| Some((span(it)?, it.size))).collect();
    tables.sort_unstable();
    let is_wasteful = |(first, last): &&Span| {
        let garbage: u64 = samples.range::<Vec<u8>, _>(first..=last).map(|(_, bytes)| bytes).sum();
        let overlapping = tables.iter().filter(|((start, end), _)| start <= last && first <= end);
        let work = || overlapping.map(|&(_, bytes)| bytes as u64).sum::<u64>();
        garbage >= LEAST_GARBAGE_BYTES && garbage * MAX_WORK_PER_BYTE >= work()
    };

    let mut spans = Vec::<Span>::new();
    for (first, last) in tables.iter().map(|(span, _)| span).filter(is_wasteful).cloned() {
        match spans.last_mut() {
            Some((_, end)) if first <= *end => *end = last.max(end.clone()),
            _ => spans.push((first, last)),
        }
    }
    spans
}
