//! Checks that the log and the state on disk belong together.
//!
//! The log is purged only up to what the state has flushed, and the state takes only entries that
//! the log has synced. If either rule is found broken, files were lost or put back from an older
//! copy. This is also what notices the loss of the last records of the state's `MANIFEST`.

use std::fs::{self, File};
use std::io;
use std::path::Path;

use crate::store::database::{BlockCache, Database, Kind};
use crate::store::state::layout::APPLIED_KEY;
use crate::store::{Applied, Error, Position, files};

/// In the log's directory from just before a snapshot replaces the state until the log is purged
/// up to that snapshot. Only then may the state be ahead of the log.
const INSTALLING_FILE: &str = "INSTALLING";

pub fn begin_install(log: &Path) -> Result<(), Error> {
    let create = File::create(log.join(INSTALLING_FILE));
    create.and_then(|_| files::sync_directory(log)).map_err(Error::io(log))
}

pub fn end_install(log: &Path) -> Result<(), Error> {
    match fs::remove_file(log.join(INSTALLING_FILE)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        outcome => outcome.map_err(Error::io(log)),
    }
}

pub fn is_installing(log: &Path) -> bool {
    log.join(INSTALLING_FILE).exists()
}

pub fn applied(state: &Database) -> Result<Applied, Error> {
    state.get(APPLIED_KEY)?.ok_or_else(|| state.damaged("it is empty"))
}

/// The first slot that the state has not applied, found without opening it for writing.
pub fn applied_end(state: &Path) -> Result<u64, Error> {
    let database = Database::inspect(state.into(), Kind::State(BlockCache::new(0)))?;
    Ok(Position::slot_after(applied(&database)?.position))
}

pub fn check_state(state: &Path, applied_end: u64, first_slot: u64) -> Result<(), Error> {
    if applied_end < first_slot {
        let cause =
            format!("it ends before entry {applied_end}, and the log starts at {first_slot}");
        return Err(Error::damaged(state, cause));
    }
    Ok(())
}

pub fn check_log(log: &Path, applied_end: u64, next_slot: u64) -> Result<(), Error> {
    if next_slot < applied_end {
        let cause = format!("it ends before entry {next_slot}, which the state has applied");
        return Err(Error::damaged(log, cause));
    }
    Ok(())
}
