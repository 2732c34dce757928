//! What a node keeps on disk: a [`Directory`] with the Raft [`Log`] and the applied [`State`].
//!
//! The log is a [`journal`] of our own, and is fsynced as it is written. The state is a RocksDB
//! database with no write-ahead log: after a crash it opens at some earlier entry, whole, and Raft
//! applies the rest again. Two rules make that safe. An entry is applied only once it is on the
//! local disk, and the log is purged only up to a [`State::checkpoint`].
//!
//! The [`CausalStore`] has a database and a journal of its own, and owes nothing to Raft.
//!
//! Damage to anything that was synced is never taken for the end of a file: `docs/storage.md`.
//! Opening can fail with an [`Error`]. Any later failure stops the node.

pub mod backup;
mod causal;
mod database;
mod directory;
mod files;
mod findings;
pub mod format_1;
mod identity;
mod journal;
mod log;
mod records;
mod restore;
mod roster;
mod snapshot;
mod state;
mod watchdog;

use std::collections::BTreeSet;
use std::fmt::Display;
use std::io;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;

pub use causal::CausalStore;
pub use directory::Directory;
pub use findings::Findings;
pub use identity::*;
pub use log::Log;
#[cfg(test)]
pub use records::tests::entry as test_entry;
pub use records::{Applied, Entry, Payload, Position, Vote};
pub use restore::{Holdings, Restore, Survivor};
pub use roster::Roster;
pub use snapshot::{Chunk, Export, Import, Imported, Values};
pub use state::*;

use crate::cad::NodeId;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot use {path:?}: {cause}; mend that, and try again")]
    Io { path: PathBuf, cause: String },
    #[error(
        "{path:?} is damaged: {cause}. If its cluster still has a majority, replace this node \
         with one that has a new id. If not, restore a backup, or rescue what is whole with \
         `ratchet restore --salvage`"
    )]
    Damaged { path: PathBuf, cause: String },
    #[error(
        "the data directory {0:?} is in use; stop the node that has it, or choose another directory"
    )]
    InUse(PathBuf),
    #[error("{0:?} is neither empty nor a Ratchet data directory; choose another --data-dir")]
    Foreign(PathBuf),
    #[error(
        "the data directory {path:?} has format {found:?}, and this release knows only formats \
         up to {known}; run the release that wrote it, or a later one"
    )]
    UnknownFormat { path: PathBuf, found: String, known: u32 },
    #[error("the data directory {path:?} belongs to node {owner}; check --id and --data-dir")]
    OtherNode { path: PathBuf, owner: NodeId },
    #[error(
        "the data directory {path:?} belongs to a cluster of the nodes {members:?}; check --peers \
         and --data-dir. A restored node takes --advertise in place of --peers. To add a node, \
         start that one with --join"
    )]
    OtherMembers { path: PathBuf, members: BTreeSet<NodeId> },
    #[error(
        "the node in {0:?} founded a cluster, and cannot join one. To run it in its own cluster, \
         leave out --join. To add it to another, such as a restored one, give it an empty \
         --data-dir, and an --id that is new to that cluster"
    )]
    Founder(PathBuf),
    #[error("the node in {0:?} has not joined its cluster yet; start it with --join again")]
    NotJoined(PathBuf),
    #[error("the node in {0:?} has peers; give it --peers or --peer-listen, as before")]
    NotAlone(PathBuf),
    #[error(
        "{0:?} holds a restore that did not finish; delete it, and run `ratchet restore` again"
    )]
    HalfRestored(PathBuf),
    #[error(
        "{0:?} is not empty, and a restore never overwrites anything; choose another --data-dir"
    )]
    NotEmpty(PathBuf),
}

impl Error {
    fn damaged(path: &Path, cause: impl Display) -> Self {
        Self::Damaged { path: path.into(), cause: cause.to_string() }
    }

    fn io(path: &Path) -> impl Fn(io::Error) -> Self {
        move |error| Self::Io { path: path.into(), cause: error.to_string() }
    }

    /// For a failure to read what must exist. That is damage unless the cause can be mended.
    fn unreadable(path: &Path) -> impl Fn(io::Error) -> Self {
        move |error| match error.kind() {
            io::ErrorKind::NotFound => Self::damaged(path, "it is missing"),
            io::ErrorKind::UnexpectedEof => Self::damaged(path, "it is cut short"),
            _ if error.raw_os_error() == Some(libc::EIO) => Self::damaged(path, error),
            _ => Self::io(path)(error),
        }
    }
}

/// Decodes a record that was read from `path`.
fn decode<T: DeserializeOwned>(path: &Path, bytes: &[u8]) -> Result<T, Error> {
    crate::support::codec::decode(bytes).map_err(|error| Error::damaged(path, error))
}

trait OrHalt<T> {
    fn or_halt(self) -> T;
}

impl<T> OrHalt<T> for Result<T, Error> {
    fn or_halt(self) -> T {
        self.unwrap_or_else(|error| crate::support::exit::halt(error))
    }
}

/// Starts disk work at once, off the async threads. It runs to its end even if nobody waits.
fn on_disk<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Error> + Send + 'static,
) -> impl Future<Output = T> {
    let task = tokio::task::spawn_blocking(|| work().or_halt());
    async { task.await.unwrap_or_else(|error| crate::support::exit::halt(error)) }
}
