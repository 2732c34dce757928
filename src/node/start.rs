//! Opens a data directory, checks it against the flags, and starts the node's tasks.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;

use super::causal::Causal;
use super::shared::SharedReplica;
use super::{Node, clock, driver, expiry, join, members, watch};
use crate::cad::{Config, Members, NodeId, Replica};
use crate::peer::{Lane, Links, Peers};
use crate::raft::Consensus;
use crate::reloading::Reloading;
use crate::store::{Directory, Error, Log, Roster, State};
use crate::tls::Mutual;

pub struct Settings {
    /// Its members found the cluster if the directory is new. There are none with `join`.
    pub config: Config,
    pub data_dir: PathBuf,
    /// The peer addresses that the operator gave.
    pub addresses: BTreeMap<NodeId, String>,
    /// What this node tells the others of its own.
    pub own_address: Option<String>,
    /// The peer address of a member.
    pub join: Option<String>,
    pub heartbeat_interval: Duration,
    pub request_timeout: Duration,
    pub log_retention_bytes: u64,
    pub cache_bytes: usize,
    pub causal_replicas: usize,
}

pub struct PeerPort {
    pub listener: TcpListener,
    pub tls: Option<Reloading<Mutual>>,
}

impl Settings {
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
    ) -> Result<Arc<Self>, Error> {
        let config = &settings.config;
        let directory =
            Directory::open(&settings.data_dir, config.id, config.members.ids(), config.into())?;
        let log = Log::open(&directory, settings.log_retention_bytes)?;
        let state = State::open(directory.clone(), settings.cache_bytes)?;
        let members = Roster::recover(&state.applied(), &log.recovered.members).members();
        settings.check(&directory, &members, port.is_some())?;
        if let Some(address) = settings.own_address.clone() {
            directory.move_to(address).await;
        }

        let (listener, tls) = port.map(|port| (port.listener, port.tls)).unzip();
        let peers =
            Peers::new(config, settings.addresses.clone(), tls.flatten(), directory.clone());
        let replica = Replica::new(
            clock::now(),
            Config { members, ..config.clone() },
            state.applied().history,
            log.recovered.last_index,
            directory.vote_hold(),
            fastrand::u64(..),
        );
        let replica = Arc::new(SharedReplica::new(replica, Links::start(&peers, Lane::Lease)));
        let (interval, host) = (settings.heartbeat_interval, replica.clone());
        let consensus =
            Consensus::start(config, interval, host, &peers, log.clone(), state.clone()).await;

        let causal = Causal::new(&settings, &peers, clients);
        causal.start()?;
        let node = Arc::new(Self {
            causal,
            settings,
            replica,
            consensus,
            log,
            state,
            watches: watch::Watches::default(),
            forwarding: Links::start(&peers, Lane::Forward),
            peers: peers.clone(),
            has_peer_port: listener.is_some(),
            changes: Arc::new(Semaphore::new(members::MAX_CHANGES)),
            turn_to_change: Default::default(),
            unfinished: Default::default(),
            backups: Arc::new(Semaphore::new(1)),
            stopping: false.into(),
            drained: false.into(),
        });
        tokio::spawn(driver::run(node.clone()));
        tokio::spawn(expiry::run(node.clone()));
        tokio::spawn(watch::ring_bells(node.clone()));
        tokio::spawn(driver::join_elections(node.clone()));
        tokio::spawn(members::finish_changes(node.clone()));
        tokio::spawn(join::run(node.clone()));
        if let Some(listener) = listener {
            let node = node.clone();
            tokio::spawn(peers.listen(listener, move |incoming| node.clone().serve(incoming)));
        }
        Ok(node)
    }
}
