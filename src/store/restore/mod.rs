//! Founds a cluster of one node on the data of another, from a backup or from a node that outlived
//! its majority.

mod key_count;
mod pages;
mod source;
mod survivor;
#[cfg(test)]
mod tests;

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use self::survivor::Remainder;
pub use self::survivor::{Holdings, Survivor};
use super::backup::Contents;
use super::{
    Applied, CausalStore, Directory, Entry, Error, Import, Log, Payload, Position, State, Vote,
};
use crate::cad::{Batch, History, NodeId, Time, Write};
use crate::causal::{Era, Keyspace, Settings, Writer};
use crate::data::catalog::{self, NEXT_SPACE};

/// The old cluster may have gone on after the backup. It would need this many elections to reach
/// the indexes of the new one.
const EPOCH_GAP: u64 = 1_000_000;
const CACHE_BYTES: usize = 8 << 20;

pub struct Restore {
    id: NodeId,
    directory: Arc<Directory>,
    state: Arc<State>,
    import: Import,
    causal: Keyspace<CausalStore>,
}

impl Restore {
    pub async fn begin(path: &Path, id: NodeId) -> Result<Self, Error> {
        let directory = Directory::begin_restore(path, id)?;
        let state = State::open(directory.clone(), CACHE_BYTES)?;
        let (store, saved) = CausalStore::open(&directory)?;
        let (settings, founders) = (
            Settings { replicas: 1, patience: Duration::ZERO },
            Era { slot: 0, members: [id].into() },
        );
        let causal = Keyspace::new(
            Time::ZERO,
            settings,
            Writer { node: id, since: 0 },
            founders,
            saved,
            store,
        );
        Ok(Self { id, directory, import: state.start_import().await, state, causal })
    }

    pub async fn add(&mut self, Contents { values, siblings }: Contents) {
        siblings.into_iter().for_each(|(key, version)| self.causal.restore(&key, version));
        self.import.add(values).await;
    }

    pub fn abandon(self) -> Result<(), Error> {
        self.import.close();
        drop((self.state, self.causal));
        self.directory.abandon_restore()
    }

    /// For a backup. Returns the first epoch that the new cluster can use.
    pub async fn finish(self, history: History) -> Result<u64, Error> {
        self.finish_with(Remainder { history, entries: Vec::new(), next_space: None }).await
    }

    /// Also returns the first epoch that the new cluster can use. If it fails, the new directory
    /// is left empty.
    pub async fn copy(mut self, survivor: Survivor) -> Result<(Holdings, u64), Error> {
        match survivor.read(Some(&mut self)).await {
            Ok((holdings, remainder)) => Ok((holdings, self.finish_with(remainder).await?)),
            Err(error) => self.abandon().and(Err(error)),
        }
    }

    async fn finish_with(self, remainder: Remainder) -> Result<u64, Error> {
        let Remainder { history, entries, next_space } = remainder;
        let Self { id, directory, state, import, mut causal } = self;
        causal.storage.sync();
        drop(causal);
        state.install(import.finish(Applied { history, ..Applied::default() }).await).await;
        for entry in entries {
            state.apply(&entry).await;
        }

        // The clock keeps two restores of one backup apart.
        let seconds = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        let term = state.applied_end().1.epoch.saturating_add(seconds.max(EPOCH_GAP));
        let founding = Payload::Members([id].into_iter().collect());
        let mending = next_space.map(|it| Write::put(NEXT_SPACE, catalog::value(it.0), None));
        let updates = mending.into_iter().map(|write| vec![write]).collect();
        let opening = Batch { updates, ..Batch::opening(term) };
        for (slot, payload) in [(1, founding), (2, Payload::Batch(opening.into()))] {
            state.apply(&Entry { position: Position { term, slot }, payload }).await;
        }
        let applied = state.checkpoint().await;

        // With no log to replay, a node that joins gets a snapshot, which has the restored data.
        let log = Log::open(&directory, u64::MAX)?;
        log.purge(applied.position.unwrap_or_default()).await;
        log.save_vote(Vote { term, candidate: id, elected: false }).await;
        log.sync_mark().await;
        directory.end_restore().map(|()| term + 1)
    }
}
