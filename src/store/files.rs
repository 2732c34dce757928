//! Operations on files and directories that several parts of the store need.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Error, Findings, decode};
use crate::support::codec;

/// The kernel reads a page whole or not at all.
const PAGE_BYTES: usize = 4096;

/// Reads a file that must exist.
pub fn read(path: &Path) -> Result<Vec<u8>, Error> {
    fs::read(path).map_err(Error::unreadable(path))
}

/// Like [`read`], but a salvage gets zeros for the pages that the disk cannot read.
pub fn read_around_damage(path: &Path, findings: &mut Findings) -> Result<Vec<u8>, Error> {
    if let Some(bytes) = findings.tolerate(read(path))? {
        return Ok(bytes);
    }
    let file = File::open(path).map_err(Error::unreadable(path))?;
    let length = file.metadata().map_err(Error::unreadable(path))?.len();
    Ok(readable_pages(length as usize, |page, offset| file.read_exact_at(page, offset)))
}

fn readable_pages(length: usize, read: impl Fn(&mut [u8], u64) -> io::Result<()>) -> Vec<u8> {
    let mut bytes = vec![0; length];
    for (page, offset) in bytes.chunks_mut(PAGE_BYTES).zip((0..).step_by(PAGE_BYTES)) {
        if read(page, offset).is_err() {
            page.fill(0);
        }
    }
    bytes
}

/// The contents of a file that holds one record: a big-endian CRC-32, and the encoding.
pub fn seal(record: &impl Serialize) -> Vec<u8> {
    let body = codec::encode(record);
    [&crc32fast::hash(&body).to_be_bytes()[..], &body].concat()
}

/// Undoes [`seal`], for the `contents` of the file at `path`.
pub fn unseal<T: DeserializeOwned>(path: &Path, contents: &[u8]) -> Result<T, Error> {
    match contents.split_first_chunk() {
        Some((checksum, body)) if *checksum == crc32fast::hash(body).to_be_bytes() => {
            decode(path, body)
        }
        _ => Err(Error::damaged(path, "its checksum is wrong")),
    }
}

/// The names in a directory that must exist.
pub fn names(directory: &Path) -> Result<BTreeSet<String>, Error> {
    let name = |entry: fs::DirEntry| entry.file_name().to_string_lossy().into_owned();
    let entries = fs::read_dir(directory).map_err(Error::unreadable(directory))?;
    entries.map(|entry| entry.map(name).map_err(Error::unreadable(directory))).collect()
}

/// Makes the directory's names outlive a power cut.
pub fn sync_directory(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unreadable_page_costs_no_other() {
        let bytes = readable_pages(2 * PAGE_BYTES + 10, |page, offset| {
            page.fill(7);
            match offset == PAGE_BYTES as u64 {
                true => Err(io::Error::from_raw_os_error(libc::EIO)),
                false => Ok(()),
            }
        });
        assert!(bytes == [&[7; PAGE_BYTES][..], &[0; PAGE_BYTES], &[7; 10]].concat());
    }
}
