//! What a node keeps on disk: a [`Directory`] with the Raft [`Log`] and the applied [`State`].
//!
//! The log and the state are two RocksDB databases. Only the log is fsynced as it is written. The
//! state has no write-ahead log of its own: after a crash it opens at some earlier entry, whole,
//! and Raft applies the rest again. Two rules make that safe. An entry is applied only once it is
//! on the local disk, and the log is purged only up to a [`State::checkpoint`].
//!
//! Opening can fail with an [`Error`]. Any later failure stops the node.

mod database;
mod directory;
mod log;
mod records;
mod snapshot;
mod state;
mod tail;
mod watchdog;

use std::path::PathBuf;

pub use directory::{Directory, DiskId, Timeouts};
pub use log::Log;
#[cfg(test)]
pub use records::tests::entry as test_entry;
pub use records::{Applied, Entry, Members, Payload, Position, Vote};
pub use snapshot::{Chunk, Import, Imported};
pub use state::{Fetched, State};

use crate::cad::NodeId;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot use {path:?}: {cause}; mend that, and start the node again")]
    Io { path: PathBuf, cause: String },
    #[error(
        "{path:?} is damaged: {cause}. Leave this node stopped; the other members have the data"
    )]
    Damaged { path: PathBuf, cause: String },
    #[error(
        "the data directory {0:?} is in use; stop the node that has it, or choose another --data-dir"
    )]
    InUse(PathBuf),
    #[error("{0:?} is neither empty nor a Ratchet data directory; choose another --data-dir")]
    Foreign(PathBuf),
    #[error(
        "the data directory {path:?} has format {found:?}, and this release knows only format \
         {known}; run the release that wrote it, or a later one"
    )]
    UnknownFormat { path: PathBuf, found: String, known: u32 },
    #[error("the data directory {path:?} belongs to node {owner}; check --id and --data-dir")]
    OtherNode { path: PathBuf, owner: NodeId },
    #[error(
        "the data directory {path:?} belongs to a cluster of the nodes {members:?}; start with \
         those members, or choose another --data-dir"
    )]
    OtherMembers { path: PathBuf, members: Vec<NodeId> },
}

trait OrHalt<T> {
    fn or_halt(self) -> T;
}

impl<T> OrHalt<T> for Result<T, Error> {
    fn or_halt(self) -> T {
        self.unwrap_or_else(|error| crate::exit::halt(error))
    }
}

/// Starts disk work at once, off the async threads. It runs to its end even if nobody waits.
fn on_disk<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Error> + Send + 'static,
) -> impl Future<Output = T> {
    let task = tokio::task::spawn_blocking(|| work().or_halt());
    async { task.await.unwrap_or_else(|error| crate::exit::halt(error)) }
}
