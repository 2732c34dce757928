//! Opens a data directory, checks it against the flags, and starts the node's tasks.

use std::net::SocketAddr;
use std::sync::Arc;

use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tracing::{info, warn};

use super::causal::Causal;
use super::settings::{PeerPort, Settings};
use super::shared::SharedReplica;
use super::{
    Node, batches, clock, driver, expiry, founding, join, leader_priority, long_work, members,
    storage_pressure, subscriptions, upgrade, upkeep, watch,
};
use crate::cad::{Config, Members, Replica};
use crate::peer::{Lane, Links, Peers};
use crate::raft::Consensus;
use crate::store::{ClusterFile, Directory, Error, Log, Roster, State};
use crate::support::address::is_loopback;
use crate::support::dial;

/// For how many election timeouts a new cluster waits for its id. Founders that run the first
/// release cannot agree on one.
const ID_WAIT: u32 = 5;

impl Settings {
    /// With `join`, a founder that was never part of a cluster starts afresh, as a newcomer. If it
    /// refused to found one, it may take the new id that it was told to.
    fn open_directory(&self) -> Result<Arc<Directory>, Error> {
        let (path, config) = (&self.data_dir, &self.config);
        let open = |id| Directory::open(path, id, config.members.ids(), config.into());
        if self.join.is_some() {
            let earlier = match open(config.id) {
                Err(Error::OtherNode { owner, .. }) if ClusterFile::has_refusal(path) => {
                    open(owner)
                }
                outcome => outcome,
            };
            earlier?.discard_if_unfounded()?;
        }
        open(config.id)
    }

    /// Debian gives a machine's own name the address 127.0.1.1, so a node that listens on its name
    /// is out of its peers' reach.
    fn warn_if_out_of_reach(&self, own: SocketAddr) {
        let others = self.addresses.iter().filter(|(id, _)| **id != self.config.id);
        let others: Vec<_> =
            others.map(|(_, address)| address).chain(&self.join).cloned().collect();
        if !is_loopback(&own) {
            return;
        }
        tokio::spawn(async move {
            for other in others {
                if dial::resolve(&other).await.is_ok_and(|it| !it.addresses.iter().any(is_loopback))
                {
                    return warn!(
                        "this node listens for peers on {own}, which is loopback, so {other} \
                         cannot reach it. /etc/hosts may give this machine's name that address; \
                         add --peer-listen 0.0.0.0:{}",
                        own.port()
                    );
                }
            }
        });
    }

    fn check(&self, directory: &Directory, members: &Members, has_port: bool) -> Result<(), Error> {
        let (path, founders, members) =
            (self.data_dir.clone(), directory.founders(), members.ids());
        let joins = self.join.is_some();
        // Once the members have changed, the list is only of addresses.
        let lists_others = !self.addresses.is_empty() && !self.addresses.keys().eq(&founders);
        match directory.member_since() {
            Some(0) if joins => Err(Error::Founder(path)),
            Some(0) if lists_others && members == founders => {
                Err(Error::OtherMembers { path, members })
            }
            None if !joins => Err(Error::NotJoined(path)),
            _ if !has_port && members != [self.config.id].into() => Err(Error::NotAlone(path)),
            _ => Ok(()),
        }
    }
}

impl Node {
    /// A node that runs alone needs no `port`, until others are to join it.
    pub async fn start(
        settings: Settings,
        port: Option<PeerPort>,
        clients: &Handle,
        leases: &Handle,
    ) -> Result<Arc<Self>, Error> {
        let config = &settings.config;
        let directory = settings.open_directory()?;
        let cluster = ClusterFile::open(directory.clone())?;
        if let Some(reason) = cluster.refusal().filter(|_| directory.is_empty_founder()) {
            founding::halt_with_refusal(&reason);
        }
        let log = Log::open(&directory, settings.log_retention_bytes)?;
        let state = State::open(directory.clone(), settings.cache_bytes)?;
        let members = Roster::recover(&state.applied(), &log.recovered.members).members();
        settings.check(&directory, &members, port.is_some())?;
        if let Some(address) = settings.own_address.clone() {
            directory.move_to(address).await;
        }

        let (listener, tls) = port.map(|port| (port.listener, port.tls)).unzip();
        if let Some(address) = listener.as_ref().and_then(|it| it.local_addr().ok()) {
            let advertised = settings.own_address.as_deref().unwrap_or_default();
            info!("listening for peers on {address}; they are told to dial {advertised}");
            settings.warn_if_out_of_reach(address);
        }
        let addresses = settings.addresses.clone();
        let peers = Peers::new(
            config,
            settings.leader_priority,
            addresses,
            tls.flatten(),
            directory.clone(),
            cluster,
        );
        peers.on_cluster_version(state.cluster_version());
        let replica = Replica::new(
            clock::now(),
            Config { members, ..config.clone() },
            state.applied().history,
            log.recovered.last_index,
            directory.vote_hold(),
            fastrand::u64(..),
        );
        let lease_links = {
            let _context = leases.enter();
            Links::start(&peers, Lane::Lease)
        };
        let replica =
            Arc::new(SharedReplica::new(replica, Links::start(&peers, Lane::Lease), lease_links));
        let (interval, host) = (settings.heartbeat_interval, replica.clone());
        let consensus =
            Consensus::start(config, interval, host, &peers, log.clone(), state.clone()).await;

        // On the clients' threads, a request and its reply pass through no other.
        let forwarding = {
            let _context = clients.enter();
            Links::start(&peers, Lane::Forward)
        };
        clients.spawn(replica.clone().wake_clients());
        let causal = Causal::new(&settings, &peers, clients);
        if directory.has_cluster() {
            causal.start()?;
        }
        let node = Arc::new(Self {
            causal,
            settings,
            replica,
            leases: leases.clone(),
            consensus,
            log,
            state,
            throttle: Default::default(),
            follower_pressures: Default::default(),
            watches: Default::default(),
            cursors: Default::default(),
            long_reads: Arc::new(Semaphore::new(long_work::MAX_LONG_READS)),
            heavy_read: Default::default(),
            turns: Default::default(),
            scripts: Default::default(),
            subscriptions: Default::default(),
            forwarding,
            peers: peers.clone(),
            has_peer_port: listener.is_some(),
            changes: Arc::new(Semaphore::new(members::MAX_CHANGES)),
            turn_to_change: Default::default(),
            turn_to_propose_id: Default::default(),
            unfinished: Default::default(),
            vacancy: Default::default(),
            backups: Arc::new(Semaphore::new(1)),
            surveys: Default::default(),
            stopping: false.into(),
            drained: false.into(),
        });
        // A lone node needs nobody for this, and so has its id before it answers any client.
        if node.status().members.ids() == [node.id()].into() {
            node.propose_cluster_id().await;
        }
        leases.spawn(driver::tick(node.clone()));
        tokio::spawn(batches::run(node.clone(), clients.clone()));
        tokio::spawn(driver::fill_vacancies(node.clone()));
        tokio::spawn(expiry::run(node.clone()));
        tokio::spawn(storage_pressure::run(node.clone()));
        tokio::spawn(upkeep::trim_memory());
        let state = node.state.clone();
        tokio::spawn(upkeep::repeat_with_pauses(move || state.clone().reclaim()));
        let state = node.state.clone();
        tokio::spawn(upkeep::repeat_with_pauses(move || state.clone().renew_key_filter()));
        tokio::spawn(watch::wake_waiters(node.clone()));
        clients.spawn(subscriptions::delivery::run(node.clone()));
        tokio::spawn(subscriptions::reports::run(node.clone()));
        tokio::spawn(node.clone().take_part());
        tokio::spawn(members::finish_changes(node.clone()));
        tokio::spawn(upgrade::raise_version(node.clone()));
        tokio::spawn(leader_priority::run(node.clone()));
        tokio::spawn(join::run(node.clone()));
        if let Some(listener) = listener {
            let node = node.clone();
            tokio::spawn(peers.listen(listener, move |incoming| node.clone().serve(incoming)));
        }
        Ok(node)
    }

    /// Founds the cluster if it is new, and then joins its elections.
    async fn take_part(self: Arc<Self>) {
        let is_new = self.peers.directory.is_empty_founder();
        if is_new {
            founding::run(&self).await;
        }
        let agreement = tokio::spawn(self.clone().agree_on_cluster_id());
        if is_new {
            // Clients tell clusters apart by their ids, so a cluster should not serve without one.
            let _ = timeout(ID_WAIT * self.settings.config.election_timeout, agreement).await;
        }
        driver::join_elections(self).await;
    }
}
