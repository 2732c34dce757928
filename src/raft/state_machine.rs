//! openraft's view of the state. It only stores puts and deletes, so there is no logic here that
//! two releases could disagree on.

use std::io;
use std::sync::Arc;

use futures_util::{Stream, TryStreamExt};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::type_config::alias::{LogIdOf, SnapshotMetaOf, SnapshotOf, StoredMembershipOf};
use openraft::{RaftSnapshotBuilder, Snapshot};

use super::members::Registrar;
use super::{Host, Types};
use crate::store::{Entry, Imported, Log, State};

const WEIGHT_PER_TURN: usize = 256 << 10;

pub enum SnapshotData {
    /// No copy is kept: the state itself is exported when a follower needs it.
    Live,
    Imported(Box<Imported>),
}

#[derive(Clone)]
pub struct StateMachine {
    pub state: Arc<State>,
    pub log: Log,
    pub host: Arc<dyn Host>,
    pub registrar: Registrar,
}

impl RaftStateMachine<Types> for StateMachine {
    type SnapshotData = SnapshotData;
    type SnapshotBuilder = Self;

    async fn applied_state(
        &mut self,
    ) -> io::Result<(Option<LogIdOf<Types>>, StoredMembershipOf<Types>)> {
        let meta = SnapshotMetaOf::<Types>::from(self.state.applied());
        Ok((meta.last_log_id, meta.last_membership))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        let mut weight = 0;
        while let Some((entry, responder)) = entries.try_next().await? {
            let entry = Entry::from(entry);
            // Others can commit an entry before it is on our disk. Applied that early, its keys
            // would not be marked yet, and the state on disk could get ahead of the log.
            self.log.flushed(entry.position.slot).await;
            self.state.apply(&entry).await;
            if let Some(batch) = entry.batch() {
                self.host.update(|replica, now| replica.on_applied(now, batch));
                self.host.after_apply(Some(batch));
            }
            if let Some((position, members)) = entry.members() {
                self.registrar.edit(|roster| roster.on_applied(position, members));
            }
            if let Some(responder) = responder {
                responder.send(());
            }
            // Raft's heartbeats share this thread, and a backlog of entries can take long to apply.
            weight += entry.weight();
            if weight >= WEIGHT_PER_TURN {
                weight = 0;
                tokio::task::yield_now().await;
            }
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn install_snapshot(
        &mut self,
        _meta: &SnapshotMetaOf<Types>,
        snapshot: SnapshotData,
    ) -> io::Result<()> {
        let SnapshotData::Imported(imported) = snapshot else {
            return Err(io::Error::other("asked to install the state over itself"));
        };
        let history = imported.applied.history.clone();
        self.host.update(|replica, _| replica.before_snapshot(history.last_index()));
        self.state.install(*imported).await;
        self.host.update(|replica, _| replica.on_snapshot(history.clone()));
        self.host.after_apply(None);
        tracing::info!("installed a snapshot up to {}", history.last_index());
        Ok(())
    }

    /// At the start this bounds the purging of the log, and all that is applied is then on disk.
    async fn get_current_snapshot(
        &mut self,
    ) -> io::Result<Option<SnapshotOf<Types, SnapshotData>>> {
        let applied = Some(self.state.applied()).filter(|applied| applied.position.is_some());
        Ok(applied.map(|applied| Snapshot { meta: applied.into(), snapshot: SnapshotData::Live }))
    }
}

impl RaftSnapshotBuilder<Types> for StateMachine {
    type SnapshotData = SnapshotData;

    async fn build_snapshot(&mut self) -> io::Result<SnapshotOf<Types, SnapshotData>> {
        Ok(Snapshot { meta: self.state.checkpoint().await.into(), snapshot: SnapshotData::Live })
    }
}
