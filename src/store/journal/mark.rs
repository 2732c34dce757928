//! The file `SYNCED`, which says how far the journal is known to be on disk.
//!
//! It holds three little-endian `u64`s, the salt, a segment and an offset, and then their CRC-32C.
//! It is overwritten in place after each fsync of the journal, and so may lag, but never leads.
//! It fits in one sector, which a disk writes whole or not at all.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::Place;
use crate::store::{Error, files};

pub const MARK_FILE: &str = "SYNCED";

#[derive(Clone, Copy)]
pub struct Mark {
    pub salt: u64,
    pub synced: Place,
}

impl Mark {
    pub fn read(journal: &Path) -> Result<Self, Error> {
        let path = journal.join(MARK_FILE);
        match files::read(&path)?.as_chunks() {
            (words @ &[salt, segment, offset], checksum)
                if checksum == crc32c::crc32c(words.as_flattened()).to_le_bytes() =>
            {
                let [salt, segment, offset] = [salt, segment, offset].map(u64::from_le_bytes);
                Ok(Self { salt, synced: Place { segment, offset } })
            }
            _ => Err(Error::damaged(&path, "its checksum is wrong")),
        }
    }

    pub fn write(self, file: &File) -> io::Result<()> {
        let words = [self.salt, self.synced.segment, self.synced.offset].map(u64::to_le_bytes);
        let checksum = crc32c::crc32c(words.as_flattened()).to_le_bytes();
        file.write_all_at(&[words.as_flattened(), &checksum].concat(), 0)
    }
}
