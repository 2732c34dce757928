//! A running node. It drives the rules in [`crate::cad`] with real tasks, a real clock and real
//! peers, and offers the protocols one typed interface.

mod backup;
pub mod causal;
mod clock;
pub mod cluster_id;
mod deadline;
mod driver;
mod expiry;
pub mod forward;
mod founding;
mod join;
mod members;
mod readiness;
mod reads;
mod shared;
mod slow_links;
mod start;
mod throttle;
mod upkeep;
mod watch;
mod writes;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

pub use backup::Backup;
pub use founding::Found;
pub use readiness::Unready;
pub use reads::Answer;
use serde::{Deserialize, Serialize};
pub use start::{PeerPort, Settings};
use tokio::sync::{Mutex, Notify, Semaphore};
use tracing::{info, warn};
pub use watch::{Updates, Watch};

use self::shared::SharedReplica;
use crate::cad::{Abort, ChangeRefusal, NodeId, ReadRefusal, Replica, Status, StopStep};
use crate::peer::{self, Incoming, Lane, Links, Peers};
use crate::raft::Consensus;
use crate::store::{Log, State};

/// Within the ten seconds that container runtimes allow by default.
const STOP_LIMIT: Duration = Duration::from_secs(7);
const STOP_POLL_INTERVAL: Duration = Duration::from_millis(5);

#[derive(Debug, thiserror::Error)]
#[error(
    "no majority answered within {STOP_LIMIT:?} of the order to stop, so writes that nobody had \
     read may be lost"
)]
pub struct Undrained;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Failure {
    /// Nothing was done.
    Unavailable,
    /// The write may or may not have happened.
    Unknown,
    Refused(ReadRefusal),
    Aborted(Abort),
    Objected(ChangeRefusal),
}

pub struct Node {
    pub settings: Settings,
    pub causal: Arc<causal::Causal>,
    replica: Arc<SharedReplica>,
    consensus: Arc<Consensus>,
    log: Log,
    state: Arc<State>,
    throttle: throttle::Throttle,
    watches: watch::Watches,
    peers: Arc<Peers>,
    has_peer_port: bool,
    forwarding: Links<forward::Request, forward::Reply>,
    changes: Arc<Semaphore>,
    /// A leader makes one change of members at a time.
    turn_to_change: Mutex<()>,
    /// Two attempts at once to choose the cluster's id could use one ballot for different ids.
    turn_to_propose_id: Mutex<()>,
    /// Rung while this node leads, and a change that nobody may be driving is half made.
    unfinished: Notify,
    backups: Arc<Semaphore>,
    stopping: AtomicBool,
    /// Set once the node has left the cluster, after which waiting is pointless.
    drained: AtomicBool,
}

impl Node {
    async fn serve(self: Arc<Self>, incoming: Incoming) -> peer::Error {
        let from = incoming.from;
        match incoming.lane {
            Lane::Log | Lane::Control => self.consensus.serve(incoming).await,
            Lane::Snapshot => self.consensus.receive_snapshot(incoming).await,
            Lane::Forward => incoming.serve(|request| self.serve_forwarded(request)).await,
            Lane::Causal => self.causal.clone().serve(incoming).await,
            Lane::Join => self.admit(incoming).await,
            Lane::ClusterId => self.answer_proposer(incoming).await,
            Lane::Lease => {
                let handle = |message| {
                    self.replica.update(|replica, now| replica.on_message(now, from, message));
                    std::future::ready(Ok(()))
                };
                incoming.serve(handle).await
            }
        }
    }

    pub fn id(&self) -> NodeId {
        self.settings.config.id
    }

    pub fn status(&self) -> Status {
        self.replica.update(|replica, now| replica.status(now))
    }

    /// Ends only if the node cannot go on.
    pub async fn failure(&self) -> String {
        self.consensus.failure().await
    }

    /// Ends once the cluster has removed this node, and it has handed over what it could.
    pub async fn removal(&self) {
        self.peers.removal.cancelled().await;
        warn!("the cluster has removed this node, which stops once others have its causal keys");
        match self.causal.hand_over().await {
            true => info!("nothing is left to hand over; the data directory can be deleted"),
            false => warn!("no node takes its causal keys, so writes that only it had are lost"),
        }
    }

    /// The first half of a planned stop: returns once the cluster can do without this node.
    pub async fn drain(&self) -> Result<(), Undrained> {
        self.replica.update(|_, _| {
            self.stopping.store(true, Ordering::Relaxed);
            self.consensus.campaign(false);
        });
        let steps = async {
            loop {
                match self.replica.update(Replica::stop) {
                    StopStep::Wait => tokio::time::sleep(STOP_POLL_INTERVAL).await,
                    StopStep::HandOver(successor) => self.consensus.hand_over(successor).await,
                    StopStep::Stop => return,
                }
            }
        };
        let outcome = tokio::time::timeout(STOP_LIMIT, steps).await;
        self.drained.store(true, Ordering::Relaxed);
        self.replica.wake_all();
        outcome.map_err(|_| Undrained)
    }

    /// The second half, once the clients are gone. It spares the next start some replay.
    pub async fn close(&self) {
        self.consensus.stop().await;
        self.state.checkpoint().await;
        self.log.sync_mark().await;
    }
}
