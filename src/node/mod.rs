//! A running node. It drives the rules in [`crate::cad`] with real tasks, a real clock and real
//! peers, and offers the protocols one typed interface.
//!
//! [`Node`] is made of the parts in the last row. The modules above that add its methods and tasks.
//!
//! | Modules | Job |
//! |---|---|
//! | [`start`], [`founding`], [`join`], [`cluster_id`], [`upgrade`] | becoming, and being, part of a cluster |
//! | [`driver`], [`batches`], [`expiry`], [`upkeep`], [`storage_pressure`], [`leader_priority`] | tasks that run all the time |
//! | [`inbound`] | answers the other nodes |
//! | [`watch`], [`subscriptions`], [`backup`], [`scans`], [`members`], [`readiness`], [`usage`] | requests that are built of others |
//! | [`reads`], [`writes`], [`long_work`], [`queries`] | take a request through the replica's steps |
//! | [`forward`], [`version_1`], [`admission`], [`deadline`], [`durability_wait`] | what those steps wait for |
//! | [`shared`], [`clean_reads`], [`waiters`], [`blocked`], [`throttle`], [`cursors`], [`scripts`], [`messages`], [`settings`], [`causal`] | the parts |

mod admission;
mod answer;
mod attempts;
mod backup;
mod batches;
mod blocked;
pub mod causal;
mod clean_reads;
mod clock;
pub mod cluster_id;
mod cursors;
mod deadline;
mod driver;
pub mod durability_wait;
mod expiry;
mod forward;
mod founding;
mod inbound;
mod join;
mod leader_priority;
mod long_work;
mod members;
pub mod messages;
mod queries;
mod readiness;
mod reads;
mod scans;
mod scripts;
mod settings;
mod shared;
#[cfg(test)]
mod sizes;
mod slow_links;
mod start;
mod storage_pressure;
mod subscriptions;
mod throttle;
mod upgrade;
mod upkeep;
mod usage;
mod version_1;
mod waiters;
mod watch;
mod writes;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

pub use answer::{Answer, Executed, Failure};
pub use backup::Backup;
pub use blocked::{Blocked, MAX_BLOCKED_KEYS, PLACE_BYTES, Woken};
pub use founding::Found;
pub use readiness::Unready;
pub use settings::{PeerPort, Settings};
pub use subscriptions::{
    Change as SubscriptionChange, Direction, Received, SubscribeError, Subscriber,
};
use tokio::runtime::Handle;
use tokio::sync::{Mutex, Notify, RwLock, Semaphore};
use tracing::{info, warn};
pub use usage::{KeyCounts, Survey};
pub use watch::{Scope, Updates, Watch};

use self::shared::SharedReplica;
use crate::cad::{NodeId, Replica, Status, StopStep};
use crate::peer::{Links, Peers};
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

pub struct Node {
    pub settings: Settings,
    pub causal: Arc<causal::Causal>,
    replica: Arc<SharedReplica>,
    /// The thread that ticks, and that renews and grants read leases.
    leases: Handle,
    consensus: Arc<Consensus>,
    log: Log,
    state: Arc<State>,
    throttle: throttle::Throttle,
    follower_pressures: storage_pressure::FollowerPressures,
    watches: watch::waiters::Watches,
    cursors: cursors::Cursors,
    /// Each long read holds a thread, and may hold a large reply.
    long_reads: Arc<Semaphore>,
    /// Only one of them at a time may gather much memory.
    heavy_read: parking_lot::Mutex<()>,
    /// The queue for the writer's turn. A long write takes it alone, and the ordinary writes that it has
    /// kept waiting share it, so that they go before the next long one.
    turns: RwLock<()>,
    scripts: Arc<scripts::Scripts>,
    subscriptions: subscriptions::Subscriptions,
    peers: Arc<Peers>,
    has_peer_port: bool,
    forwarding: Links<messages::Request, messages::Reply>,
    changes: Arc<Semaphore>,
    /// A leader makes one change of members at a time.
    turn_to_change: Mutex<()>,
    /// Two attempts at once to choose the cluster's id could use one ballot for different ids.
    turn_to_propose_id: Mutex<()>,
    /// Rung while this node leads, and a change that nobody may be driving is half made.
    unfinished: Notify,
    /// Rung while the leader seems to have crashed, and it is this node's turn to campaign.
    vacancy: Notify,
    backups: Arc<Semaphore>,
    surveys: usage::Surveys,
    stopping: AtomicBool,
    /// Set once the node has left the cluster, after which waiting is pointless.
    drained: AtomicBool,
}

impl Node {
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
        // If the time ran out while a leader was only trying to hand over, nothing is lost.
        let is_safe = outcome.is_ok() || self.replica.update(|it, _| it.has_committed_all());
        if is_safe { Ok(()) } else { Err(Undrained) }
    }

    /// The second half, once the clients are gone. It stores what has been applied, to spare the next start
    /// that much replay. Later entries stay in the log.
    pub async fn close(&self) {
        self.consensus.stop().await;
        self.state.checkpoint().await;
        self.log.sync_mark().await;
    }
}
