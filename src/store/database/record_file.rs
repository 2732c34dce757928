//! Reads the format of RocksDB's `MANIFEST` and write-ahead logs.
//!
//! RocksDB's own reader takes a length that is too large, or a header of zeros, for the end of the
//! file, and refuses a last record that a power cut has torn. Both are the wrong way round for us,
//! so these files are checked here first.
//!
//! A file is a series of 32 KiB blocks. A record is one or more *fragments*, none of which crosses
//! a block's end. Each has a header of seven bytes: a masked CRC-32C of its kind and payload, the
//! payload's length as a little-endian `u16`, and its kind.

use std::fs::File;
use std::path::Path;

use crate::store::Error;

const BLOCK_BYTES: usize = 32 << 10;
const HEADER_BYTES: usize = 7;
const SECTOR_BYTES: usize = 512;
const WHOLE: u8 = 1;
const FIRST: u8 = 2;
const MIDDLE: u8 = 3;
const LAST: u8 = 4;

/// How a file ends. An offset is where its first invalid record starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Whole,
    /// The invalid record is the last, and is cut short or has a sector of zeros.
    Torn(usize),
    Damaged(usize),
}

/// The kind and payload of the valid fragment at `at`, taken to be `length` bytes long.
fn fragment_of(file: &[u8], at: usize, length: usize) -> Option<(u8, &[u8])> {
    const MASK: u32 = 0xa282_ead8;
    let (checksum, rest) = file.get(at..at + HEADER_BYTES + length)?.split_first_chunk()?;
    let (kind, fits) = (rest[2], at % BLOCK_BYTES + HEADER_BYTES + length <= BLOCK_BYTES);
    let masked = || crc32c::crc32c(&rest[2..]).rotate_right(15).wrapping_add(MASK);
    (fits && (WHOLE..=LAST).contains(&kind) && masked() == u32::from_le_bytes(*checksum))
        .then_some((kind, &rest[3..]))
}

fn stated_length(file: &[u8], at: usize) -> Option<usize> {
    let header = file.get(at..at + HEADER_BYTES)?;
    Some(u16::from_le_bytes([header[4], header[5]]).into())
}

/// Visits every valid record, including those that follow an invalid one.
pub fn read(file: &[u8], mut visit: impl FnMut(&[u8])) -> Verdict {
    // Where the last valid record ends, and the fragments so far of the next.
    let (mut end, mut record) = (0, None::<Vec<u8>>);
    let (mut at, mut verdict) = (0, Verdict::Whole);
    while at < file.len() {
        if BLOCK_BYTES - at % BLOCK_BYTES < HEADER_BYTES {
            at = at.next_multiple_of(BLOCK_BYTES);
            continue;
        }
        let fragment = stated_length(file, at).and_then(|length| fragment_of(file, at, length));
        let Some((kind, payload)) = fragment else {
            if verdict == Verdict::Whole {
                verdict =
                    if looks_torn(file, at) { Verdict::Torn(end) } else { Verdict::Damaged(end) };
            }
            (at, record) = (at + 1, None);
            continue;
        };
        at += HEADER_BYTES + payload.len();
        let starts = [WHOLE, FIRST].contains(&kind);
        verdict = match verdict {
            Verdict::Torn(offset) if starts => Verdict::Damaged(offset),
            Verdict::Whole if starts == record.is_some() => Verdict::Damaged(end),
            verdict => verdict,
        };
        if starts {
            record = Some(Vec::new());
        }
        record.iter_mut().for_each(|record| record.extend(payload));
        if let Some(record) = record.take_if(|_| ![FIRST, MIDDLE].contains(&kind)) {
            visit(&record);
            end = at;
        }
    }
    if verdict == Verdict::Whole && record.is_some() { Verdict::Torn(end) } else { verdict }
}

/// Whether an interrupted write could have left the invalid fragment at `at`.
fn looks_torn(file: &[u8], at: usize) -> bool {
    let Some(length) = stated_length(file, at) else { return true };
    let end = at + HEADER_BYTES + length;
    if end > file.len() {
        // Unless it is all there, and only its length is wrong.
        return fragment_of(file, at, file.len() - at - HEADER_BYTES).is_none();
    }
    let mut sectors = (at - at % SECTOR_BYTES..end).step_by(SECTOR_BYTES);
    sectors.any(|it| file[it.max(at)..file.len().min(it + SECTOR_BYTES)].iter().all(|&it| it == 0))
}

/// Cuts off a torn last record, and refuses a damaged file.
pub fn enforce(path: &Path, verdict: Verdict) -> Result<(), Error> {
    match verdict {
        Verdict::Whole => Ok(()),
        Verdict::Torn(offset) => {
            let file = File::options().write(true).open(path);
            let cut = file.and_then(|it| it.set_len(offset as u64).and_then(|()| it.sync_all()));
            cut.map_err(Error::io(path))?;
            tracing::warn!("dropped a torn write at byte {offset} of {path:?}");
            Ok(())
        }
        Verdict::Damaged(offset) => {
            Err(Error::damaged(path, format_args!("the record at byte {offset} is invalid")))
        }
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use tempfile::TempDir;

    use super::*;

    /// A log that RocksDB itself wrote, with one record for each value of these lengths.
    fn log_of(lengths: &[usize]) -> Vec<u8> {
        let root = TempDir::new().unwrap();
        let database = rocksdb::DB::open_default(root.path()).unwrap();
        for &length in lengths {
            database.put(b"k", vec![7; length]).unwrap();
        }
        let mut paths = fs::read_dir(&root).unwrap().map(|entry| entry.unwrap().path());
        fs::read(paths.find(|path| path.extension().is_some_and(|it| it == "log")).unwrap())
            .unwrap()
    }

    fn count(file: &[u8]) -> (usize, Verdict) {
        let mut records = 0;
        let verdict = read(file, |_| records += 1);
        (records, verdict)
    }

    #[test]
    fn records_may_end_anywhere_near_the_end_of_a_block() {
        for length in BLOCK_BYTES - 36..BLOCK_BYTES - 22 {
            assert_eq!(count(&log_of(&[length, 10, 100_000, 10])), (4, Verdict::Whole), "{length}");
        }
    }

    #[test]
    fn a_hole_in_a_long_record_is_torn_only_if_no_record_follows() {
        let start = log_of(&[10]).len();
        for (lengths, expected) in [
            (&[10, 100_000][..], (1, Verdict::Torn(start))),
            (&[10, 100_000, 10], (2, Verdict::Damaged(start))),
        ] {
            for hole in [4096, BLOCK_BYTES, 2 * BLOCK_BYTES + 4096] {
                let mut file = log_of(lengths);
                file[hole..hole + 4096].fill(0);
                assert_eq!(count(&file), expected, "{hole}");
            }
        }
    }
}
