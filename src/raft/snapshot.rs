//! A snapshot's way from the leader to a follower, on a connection of its own.

use std::sync::Arc;
use std::time::Duration;

use openraft::Snapshot;
use openraft::async_runtime::WatchReceiver;
use tokio::sync::{Mutex, MutexGuard};

use super::Consensus;
use super::messages::{Reply, SnapshotPart};
use super::state_machine::SnapshotData;
use crate::cad::NodeId;
use crate::peer::{self, Connection, Incoming, Lane, Peers};
use crate::store::{Chunk, Export, Import, Position, State, Vote};

/// The log is not purged during a transfer, so one that has stuck must end.
const CHUNK_TIME_LIMIT: Duration = Duration::from_secs(60);

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Connection(#[from] peer::Error),
    #[error("the follower did not take the snapshot")]
    NotTaken,
}

/// Calls `on_progress` for each chunk that the follower takes. Returns the follower's vote.
pub async fn send(
    peers: &Peers,
    to: NodeId,
    vote: Vote,
    state: &Arc<State>,
    on_progress: impl Fn(),
) -> Result<Vote, Failure> {
    let (connection, traffic) = Connection::dial(peers, to, Lane::Snapshot).await?;
    let offer = async |chunk| {
        let reply = connection.call(&SnapshotPart { vote, chunk }).ok()?;
        tokio::time::timeout(CHUNK_TIME_LIMIT, reply).await.ok()?.ok()
    };
    let transfer = async {
        // An empty chunk first, so that nothing is exported for a follower that is busy.
        let Reply::Done = offer(Chunk::Values(Vec::new())).await? else { return None };
        tracing::info!("sending a snapshot to node {to}");
        let Export { applied, mut values, .. } = state.export().await;
        loop {
            let chunk =
                values.recv().await.map_or_else(|| Chunk::Last(applied.clone()), Chunk::Values);
            let last = matches!(chunk, Chunk::Last(_));
            match offer(chunk).await? {
                Reply::Done if last => return Some(vote),
                Reply::Done => on_progress(),
                reply @ Reply::Outvoted(higher) if reply.is_possible_for(vote) => {
                    return Some(higher);
                }
                _ => return None,
            }
        }
    };
    tokio::select! {
        theirs = transfer => theirs.ok_or(Failure::NotTaken),
        error = traffic => Err(error.into()),
    }
}

enum Reception<'a> {
    Waiting,
    Importing(Import, MutexGuard<'a, ()>),
    Over,
}

impl Consensus {
    pub async fn receive_snapshot(&self, incoming: Incoming) -> peer::Error {
        let (from, reception) = (incoming.from, &Mutex::new(Reception::Waiting));
        let handle = |part: SnapshotPart| async move {
            part.check(from)?;
            Ok(self.receive(part, &mut *reception.lock().await).await.unwrap_or(Reply::NotNow))
        };
        incoming.serve(handle).await
    }

    async fn receive<'a>(
        &'a self,
        SnapshotPart { vote, chunk }: SnapshotPart,
        reception: &mut Reception<'a>,
    ) -> Option<Reply> {
        let (import, turn) = match std::mem::replace(reception, Reception::Over) {
            Reception::Waiting => {
                let turn = self.importing.try_lock().ok()?;
                (self.state.start_import().await, turn)
            }
            Reception::Importing(import, turn) => (import, turn),
            Reception::Over => return None,
        };
        match chunk {
            Chunk::Values(values) => {
                import.add(values).await;
                *reception = Reception::Importing(import, turn);
                Some(Reply::Done)
            }
            Chunk::Last(applied) => {
                // openraft asserts that a snapshot does not contradict what is committed.
                let committed = self.raft.metrics().borrow_watched().local_committed;
                let (last, committed) = (applied.position?, committed.map(Position::from));
                if committed.is_some_and(|it| last > it && last.slot <= it.slot) {
                    return None;
                }
                // Raft goes by the snapshot's members before it has the state installed.
                self.registrar.edit(|roster| roster.on_snapshot(&applied));
                let meta = applied.clone().into();
                let snapshot = SnapshotData::Imported(Box::new(import.finish(applied).await));
                let install =
                    self.raft.install_full_snapshot(vote.into(), Snapshot { meta, snapshot });
                let ours = Vote::from(install.await.ok()?.vote);
                Some(if ours == vote { Reply::Done } else { Reply::Outvoted(ours) })
            }
        }
    }
}
