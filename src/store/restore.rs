//! Founds a cluster of one node on the data of another, from a backup or from a node that outlived
//! its majority.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::backup::Contents;
use super::{
    Applied, CausalStore, Directory, Entry, Error, Export, Import, Log, Payload, Position, State,
    Vote,
};
use crate::cad::{Batch, History, Index, NodeId, Time};
use crate::causal::{Era, Keyspace, PARTITIONS, Saved, Settings, Shelf, Storage, Writer};

/// The old cluster may have gone on after the backup. It would need this many elections to reach
/// the indexes of the new one.
const EPOCH_GAP: u64 = 1_000_000;
const CACHE_BYTES: usize = 8 << 20;
const READ_WEIGHT: usize = 4 << 20;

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
        self.finish_with(history, async |_| ()).await
    }

    pub async fn copy(mut self, survivor: &Survivor) -> Result<u64, Error> {
        let Export { applied, mut values } = survivor.state.export().await;
        while let Some(values) = values.recv().await {
            self.import.add(values).await;
        }
        for (key, object) in
            (0..PARTITIONS).flat_map(|id| survivor.causal.objects(id, Shelf::All, None))
        {
            object.versions.into_values().for_each(|version| self.causal.restore(&key, version));
        }
        self.finish_with(applied.history, async |state| survivor.replay_onto(state).await).await
    }

    async fn finish_with(
        self,
        history: History,
        replay: impl AsyncFnOnce(&Arc<State>),
    ) -> Result<u64, Error> {
        let Self { id, directory, state, import, mut causal } = self;
        causal.storage.sync();
        state.install(import.finish(Applied { history, ..Applied::default() }).await).await;
        replay(&state).await;

        // The clock keeps two restores of one backup apart.
        let seconds = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        let term = state.applied_end().1.epoch.saturating_add(seconds.max(EPOCH_GAP));
        let founding = Payload::Members([id].into_iter().collect());
        for (slot, payload) in [(1, founding), (2, Payload::Batch(Batch::opening(term).into()))] {
            state.apply(&Entry { position: Position { term, slot }, payload }).await;
        }
        let applied = state.checkpoint().await;

        // With no log to replay, a node that joins gets a snapshot, which has the restored data.
        let log = Log::open(&directory, u64::MAX)?;
        log.purge(applied.position.unwrap_or_default()).await;
        log.save_vote(Vote { term, candidate: id, elected: false }).await;
        directory.end_restore().map(|()| term + 1)
    }
}

/// The data directory of a node that is not running.
pub struct Survivor {
    log: Log,
    state: Arc<State>,
    causal: CausalStore,
    saved: Saved,
}

impl Survivor {
    pub fn open(path: &Path) -> Result<Self, Error> {
        let directory = Directory::open_stopped(path)?;
        let (causal, saved) = CausalStore::open(&directory)?;
        Ok(Self {
            causal,
            saved,
            log: Log::open(&directory, u64::MAX)?,
            state: State::open(directory, CACHE_BYTES)?,
        })
    }

    pub fn last_index(&self) -> Index {
        self.log.recovered.last_index.max(self.state.applied_end().1)
    }

    /// How many of the causal keyspace's partitions it has no whole copy of.
    pub fn missing_partitions(&self) -> usize {
        self.saved.partitions.values().filter(|(header, _)| !header.is_ready()).count()
    }

    /// The whole log, since the node may not have heard that the end of it was committed and read.
    async fn replay_onto(&self, state: &Arc<State>) {
        let mut last = self.state.applied().position;
        loop {
            let entries = self.log.read(Position::slot_after(last)..u64::MAX, READ_WEIGHT).await;
            // Entries of an earlier term than a snapshot's were lost.
            if entries.first().is_none_or(|first| Some(first.position) < last) {
                return;
            }
            for entry in entries {
                state.apply(&entry).await;
                last = Some(entry.position);
            }
        }
    }
}
