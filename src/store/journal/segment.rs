//! The files of a journal: their names, and the head record with which each starts.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::frame::{Framing, Group, HEADER_BYTES};
use crate::store::{Error, files};

pub const EXTENSION: &str = ".segment";

pub fn path(journal: &Path, number: u64) -> PathBuf {
    journal.join(format!("{number:010}{EXTENSION}"))
}

/// Of the segments in use and the spare ones, in order.
pub fn numbers(journal: &Path) -> Result<Vec<u64>, Error> {
    let names = files::names(journal)?;
    let mut numbers: Vec<u64> =
        names.iter().filter_map(|name| name.strip_suffix(EXTENSION)?.parse().ok()).collect();
    numbers.sort_unstable();
    Ok(numbers)
}

/// Writes zeros, and syncs them. Space from `fallocate` would not do: the first write to it still
/// changes the file's metadata, and so makes the fsync wait for the file system's own journal.
pub fn write_zeros(file: &File, from: u64, to: u64) -> io::Result<()> {
    // In steps, so that an fsync of the journal never queues behind more than one.
    const STEP_BYTES: u64 = 512 << 10;
    let zeros = vec![0; STEP_BYTES as usize];
    for offset in (from..to).step_by(zeros.len()) {
        file.write_all_at(&zeros[..STEP_BYTES.min(to - offset) as usize], offset)?;
        file.sync_data()?;
    }
    Ok(())
}

/// The body of the record at offset 0: two little-endian `u64`s, and the summary.
pub struct Head<'a> {
    /// A copy, for a salvage that finds `SYNCED` damaged.
    pub salt: u64,
    /// Where the records of the segment before end, so that the loss of its last ones shows.
    pub previous_end: u64,
    /// What the journal's owner must still know once all earlier segments are gone.
    pub summary: &'a [u8],
}

impl<'a> Head<'a> {
    pub fn group(&self) -> Group {
        let mut group = Group::default();
        group.push(|body| {
            body.extend([self.salt, self.previous_end].map(u64::to_le_bytes).as_flattened());
            body.extend(self.summary);
        });
        group
    }

    pub fn parse(body: &'a [u8]) -> Option<Self> {
        let (&salt, rest) = body.split_first_chunk()?;
        let (&previous_end, summary) = rest.split_first_chunk()?;
        let [salt, previous_end] = [salt, previous_end].map(u64::from_le_bytes);
        Some(Self { salt, previous_end, summary })
    }

    /// The salt that a segment claims, if its head is valid under that salt.
    pub fn salt_of(segment: u64, bytes: &[u8]) -> Option<u64> {
        let salt = Head::parse(bytes.get(HEADER_BYTES..)?)?.salt;
        Framing { salt, segment }.parse(bytes, 0).map(|_| salt)
    }
}
