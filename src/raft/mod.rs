//! Raft, unmodified, behind the sequencer: elections, replication and snapshots.
//!
//! openraft is never told that something is on disk when it is not. The [`Replica`] learns what
//! Raft does from inside the storage and network hooks, which run *before* Raft tells any other
//! node. Its metrics would come after, and too late for the lease rules.

mod compaction;
mod convert;
mod inbound;
mod log_store;
mod members;
pub mod messages;
mod network;
mod pacing;
mod snapshot;
mod state_machine;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use openraft::impls::leader_id_std::LeaderId;
use openraft::impls::{BoxedErrorSource, InlineBatch};
use openraft::raft::ClientWriteResult;
use openraft::raft::responder::Responder;
use openraft::vote::RaftLeaderId;
use openraft::{EmptyNode, EntryPayload, RaftTypeConfig, SnapshotPolicy, StepDownPolicy};

use self::convert::Content;
use self::log_store::LogStore;
use self::members::Registrar;
use self::network::Network;
use self::pacing::Pacing;
use self::state_machine::StateMachine;
use crate::cad::{Batch, Config, NodeId, Replica, Time};
use crate::peer::Peers;
use crate::store::{Log, Roster, State};
use crate::support::exit::halt;
use crate::types::Index;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Types;

impl RaftTypeConfig for Types {
    type D = Content;
    type R = ();
    type NodeId = NodeId;
    /// Addresses are each node's own setting, so that they can change without a quorum.
    type Node = EmptyNode;
    type Term = u64;
    /// The default allows several leaders in one term, and an epoch must name one.
    type LeaderId = LeaderId<u64, NodeId>;
    type Vote = openraft::Vote<Self::LeaderId>;
    type Payload = EntryPayload<Self::D, NodeId, EmptyNode>;
    type Entry = openraft::Entry<<Self::LeaderId as RaftLeaderId>::Committed, Self::Payload>;
    type AsyncRuntime = openraft::TokioRuntime;
    type Responder<T: Send + 'static> = Proposal;
    type Batch<T: Send + 'static> = InlineBatch<T>;
    type ErrorSource = BoxedErrorSource;
}

type Raft = openraft::Raft<Types, StateMachine>;

/// Whoever keeps the replica and its clock.
pub trait Host: Send + Sync {
    fn now(&self) -> Time;
    fn dispatch(&self, event: &mut dyn FnMut(&mut Replica, Time));
    /// The state has changed by this batch, or else by a snapshot.
    fn after_apply(&self, batch: Option<&Batch>);
}

impl dyn Host {
    fn update<T: Default>(&self, mut event: impl FnMut(&mut Replica, Time) -> T) -> T {
        let mut outcome = T::default();
        self.dispatch(&mut |replica, now| outcome = event(replica, now));
        outcome
    }
}

pub struct Consensus {
    raft: Raft,
    host: Arc<dyn Host>,
    registrar: Registrar,
    state: Arc<State>,
    /// Snapshots come in one at a time, since each may be as large as the state.
    importing: tokio::sync::Mutex<()>,
    may_campaign: AtomicBool,
}

impl Consensus {
    /// The node stays out of elections until [`Self::campaign`].
    pub async fn start(
        config: &Config,
        heartbeat_interval: Duration,
        host: Arc<dyn Host>,
        peers: &Arc<Peers>,
        log: Log,
        state: Arc<State>,
    ) -> Arc<Self> {
        let registrar = Registrar { host: host.clone(), peers: peers.clone() };
        registrar
            .edit(|roster| *roster = Roster::recover(&state.applied(), &log.recovered.members));
        let (pacing, transfers) = (Pacing::default(), compaction::Transfers::default());
        let network = Network::new(network::Shared {
            host: host.clone(),
            peers: peers.clone(),
            log: log.clone(),
            state: state.clone(),
            transfers: transfers.clone(),
            pacing: pacing.clone(),
        });
        let log_store = LogStore::new(config.id, log.clone(), registrar.clone(), pacing);
        let machine = StateMachine {
            state: state.clone(),
            log: log.clone(),
            host: host.clone(),
            registrar: registrar.clone(),
        };
        let settings =
            settings(config, heartbeat_interval).validate().unwrap_or_else(|it| halt(it));
        let raft = Raft::new(config.id, Arc::new(settings), network, log_store, machine).await;
        let raft = raft.unwrap_or_else(|error| halt(error));
        tokio::spawn(compaction::run(raft.clone(), log, transfers));
        let (importing, may_campaign) = Default::default();
        Arc::new(Self { raft, host, registrar, state, importing, may_campaign })
    }

    pub fn campaign(&self, allowed: bool) {
        self.may_campaign.store(allowed, Ordering::Relaxed);
        self.raft.runtime_config().elect(allowed);
    }

    /// Campaigns without waiting for Raft's timer. It begins with a pre-vote, so nothing comes of it
    /// while this node or a majority is still bound by a promise to the leader.
    pub async fn campaign_now(&self) {
        if self.may_campaign.load(Ordering::Relaxed) {
            let _ = self.raft.trigger().elect(true).await;
        }
    }

    pub async fn propose(&self, batch: Arc<Batch>) {
        let last_index = batch.last_index();
        let proposal = Proposal { host: self.host.clone(), last_index };
        let write = self.raft.write(Content::Batch(batch));
        let write = write.with_leader(last_index.epoch).responder(proposal);
        // If Raft has stopped, `failure` says so.
        let _ = write.await;
    }

    /// Raft takes it only while this node leads `epoch`. The state shows what came of it.
    pub async fn propose_version(&self, epoch: u64, version: u32) {
        let _ = self.raft.write(Content::Version(version)).with_leader(epoch).await;
    }

    pub async fn hand_over(&self, successor: NodeId) {
        let _ = self.raft.trigger().transfer_leader(successor).await;
    }

    /// Ends only if Raft does.
    pub async fn failure(&self) -> String {
        let stopped = self.raft.wait(None).metrics(|it| it.running_state.is_err(), "").await;
        match stopped.map(|metrics| metrics.running_state) {
            Ok(Err(error)) => format!("Raft failed: {error}"),
            _ => "Raft stopped".into(),
        }
    }

    pub async fn stop(&self) {
        let _ = self.raft.shutdown().await;
    }
}

/// Tells the sequencer if Raft refuses a batch, as it does while its own lease has lapsed.
pub struct Proposal {
    host: Arc<dyn Host>,
    last_index: Index,
}

impl<T: Send + 'static> Responder<Types, T> for Proposal {
    fn on_complete(self, outcome: T) {
        // openraft wants a responder for any type, and uses ours only for writes.
        let outcome: &dyn std::any::Any = &outcome;
        if let Some(Err(_)) = outcome.downcast_ref::<ClientWriteResult<Types>>() {
            self.host.update(|replica, now| replica.on_refused(now, self.last_index));
        }
    }
}

fn settings(config: &Config, heartbeat_interval: Duration) -> openraft::Config {
    // Rounded up: a voter may promise more than the leader counts on, but never less.
    let millis = |duration: Duration| duration.as_micros().div_ceil(1000) as u64;
    openraft::Config {
        heartbeat_interval: millis(heartbeat_interval),
        // A voter's promise lasts for the maximum. It campaigns a random timeout after that.
        election_timeout_max: millis(config.election_timeout),
        // This is also how long a candidate waits for a voter's fsync.
        election_timeout_min: millis(config.election_timeout * 3 / 4),
        enable_elect: false,
        enable_pre_vote: Some(true),
        // A restarted leader that resumed its term would issue the indexes of lost writes again.
        enable_leader_restore: Some(false),
        // A transfer must wait until the leader has given up its lease.
        removed_leader_step_down: StepDownPolicy::Never,
        // openraft would count entries, and compaction counts bytes.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX,
        broadcast_submitted_on_append: Some(true),
        api_channel_size: Some(1024),
        notification_channel_size: Some(4096),
        ..Default::default()
    }
}
