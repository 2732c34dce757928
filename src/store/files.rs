//! Operations on files and directories that several parts of the store need.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io;
use std::path::Path;

use super::Error;

/// Reads a file that must exist.
pub fn read(path: &Path) -> Result<Vec<u8>, Error> {
    fs::read(path).map_err(Error::unreadable(path))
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
