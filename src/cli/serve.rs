//! `ratchet serve`: one node.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::PathBuf;
use std::thread::available_parallelism;

use clap::Args;
use tokio::net::TcpListener;
use tokio::runtime::{self, Handle};
use tracing::{info, warn};

use super::flags::{self, Tuning};
use super::security::Security;
use super::sockets::{affordable_connections, is_loopback, listen};
use super::{Error, conclude, logging, signals};
use crate::cad::{Members, NodeId};
use crate::gate::{Gate, Limits};
use crate::node::{Node, PeerPort, Settings};
use crate::{address, http, resp};

const MAX_DISK_THREADS: usize = 32;

#[derive(Args)]
pub struct Flags {
    /// This node's number, which no other node of the cluster may have had [default alone: 1]
    #[arg(long, env = "RATCHET_ID")]
    id: Option<NodeId>,

    /// Where this node keeps its data; created if it is missing
    #[arg(long, env = "RATCHET_DATA_DIR", value_name = "DIR")]
    data_dir: PathBuf,

    /// Where clients connect
    #[arg(long, env = "RATCHET_LISTEN", default_value = "127.0.0.1:7401")]
    #[arg(value_name = "HOST:PORT", value_parser = address::parse)]
    listen: String,

    /// Where clients of Redis connect
    #[arg(long, env = "RATCHET_REDIS_LISTEN")]
    #[arg(value_name = "HOST:PORT", value_parser = address::parse)]
    redis_listen: Option<String>,

    /// Where other nodes connect [default: this node's address in --peers, or --advertise]
    #[arg(long, env = "RATCHET_PEER_LISTEN")]
    #[arg(value_name = "HOST:PORT", value_parser = address::parse)]
    peer_listen: Option<String>,

    /// The address that other nodes are told to dial [default: as in --peers, or --peer-listen]
    #[arg(long, env = "RATCHET_ADVERTISE")]
    #[arg(value_name = "HOST:PORT", value_parser = address::parse)]
    advertise: Option<String>,

    /// The nodes that found the cluster, this one included; without it or --join, the node runs
    /// alone
    #[arg(long, env = "RATCHET_PEERS", requires = "id")]
    #[arg(value_name = "ID=HOST:PORT,...", value_parser = flags::peers)]
    peers: Option<BTreeMap<NodeId, String>>,

    /// Join a running cluster as a learner, through the peer address of any member
    #[arg(long, env = "RATCHET_JOIN", requires = "id")]
    #[arg(value_name = "HOST:PORT", value_parser = address::parse)]
    join: Option<String>,

    /// Stop when standard input ends, so that no node outlives `ratchet dev`
    #[arg(long, hide = true)]
    supervised: bool,

    #[command(flatten)]
    security: Security,

    #[command(flatten)]
    tuning: Tuning,
}

impl Flags {
    fn id(&self) -> NodeId {
        self.id.unwrap_or(1)
    }

    fn listed_address(&self) -> Option<&String> {
        self.peers.as_ref()?.get(&self.id())
    }

    fn own_address(&self) -> Option<&String> {
        let is_wildcard =
            |it: &str| address::host(it).parse().is_ok_and(|ip: IpAddr| ip.is_unspecified());
        let candidates =
            [self.advertise.as_ref(), self.listed_address(), self.peer_listen.as_ref()];
        candidates.into_iter().flatten().find(|it| !is_wildcard(it))
    }

    fn peer_listen(&self) -> Option<&String> {
        self.peer_listen.as_ref().or(self.listed_address()).or(self.advertise.as_ref())
    }

    fn settings(&self) -> Result<Settings, Error> {
        let id = self.id();
        let founders = match (&self.join, &self.peers) {
            (Some(_), _) => Members::default(),
            (None, None) => [id].into_iter().collect(),
            (None, Some(peers)) if peers.contains_key(&id) => peers.keys().copied().collect(),
            (None, Some(_)) => {
                return Err(format!("--peers must name every founder, and lacks this node, {id}; a later one needs --join").into());
            }
        };
        if self.own_address().is_none() && (self.join.is_some() || self.peer_listen().is_some()) {
            return Err("other nodes need an address at which to reach this one; give --advertise HOST:PORT".into());
        }
        Ok(Settings {
            config: self.tuning.config(id, founders)?,
            data_dir: self.data_dir.clone(),
            addresses: self.peers.clone().unwrap_or_default(),
            own_address: self.own_address().cloned(),
            join: self.join.clone(),
            heartbeat_interval: self.tuning.heartbeat_interval,
            request_timeout: self.tuning.request_timeout,
            log_retention_bytes: self.tuning.log_retention,
            causal_replicas: self.tuning.causal_replicas.into(),
            cache_bytes: usize::try_from(self.tuning.cache_size)?,
        })
    }
}

pub fn run(flags: Flags) -> Result<(), Error> {
    let settings = flags.settings()?;
    logging::start(settings.config.id, flags.tuning.log_level, flags.tuning.log_format);

    // The other half is for the kernel's network work, the log's thread and RocksDB's.
    let half_the_cores = || available_parallelism().map_or(1, |cores| cores.get().div_ceil(2));
    let clients = runtime::Builder::new_multi_thread()
        .worker_threads(flags.tuning.threads.map_or_else(half_the_cores, usize::from))
        .thread_name("clients")
        .max_blocking_threads(MAX_DISK_THREADS)
        .enable_all()
        .build()?;
    // On a runtime that clients share, each step of a heartbeat would queue behind all of them.
    let cluster = runtime::Builder::new_current_thread()
        .max_blocking_threads(MAX_DISK_THREADS)
        .enable_all()
        .build()?;
    // Tasks expect one another to be there, so the process ends with the runtimes still running.
    conclude(cluster.block_on(serve(flags, settings, clients.handle())))
}

async fn serve(flags: Flags, settings: Settings, clients: &Handle) -> Result<(), Error> {
    let signal = signals::stop_signal()?;
    let security = &flags.security;
    let listener = listen("--listen", &flags.listen, security.lacks_for_clients()).await?;
    let redis_listener = match &flags.redis_listen {
        Some(address) => {
            Some(listen("--redis-listen", address, security.lacks_for_clients()).await?)
        }
        None => None,
    };
    let peer_port = match (flags.peer_listen(), security.peer_tls()?) {
        (Some(own), tls) => Some(PeerPort {
            listener: listen("--peer-listen", own, security.lacks_for_peers()).await?,
            tls,
        }),
        (None, _) => None,
    };
    let limits = Limits {
        max_connections: affordable_connections(flags.tuning.max_connections),
        // A client that waits for the node has not stalled.
        stall_timeout: flags.tuning.client_timeout.max(2 * flags.tuning.request_timeout),
    };

    let gate = Gate::new(limits, security.tokens()?, security.client_tls()?);

    let node = Node::start(settings, peer_port, clients).await?;
    {
        let _context = clients.enter();
        let announce = |scheme: &str, listener: TcpListener| {
            let address = listener.local_addr()?;
            info!("listening on {scheme}{}://{address}", if gate.has_tls() { "s" } else { "" });
            if security.exposes_tokens(address) {
                warn!(
                    "tokens and values cross the network in the clear; add --tls-cert and --tls-key"
                );
            }
            TcpListener::from_std(listener.into_std()?)
        };
        let loopback = is_loopback(&listener.local_addr()?).then(|| flags.listen.clone());
        gate.open(
            announce("http", listener)?,
            http::Api::new(node.clone(), gate.clone(), loopback),
        );
        if let Some(listener) = redis_listener {
            gate.open(announce("redis", listener)?, resp::Server::new(node.clone(), gate.clone()));
        }
    }
    tokio::select! {
        () = signal => {}
        () = signals::end_of_input(), if flags.supervised => {}
        () = node.removal() => {}
        failure = node.failure() => return Err(failure.into()),
    }

    let drained = node.drain().await;
    gate.close().await;
    node.close().await;
    info!("stopped");
    Ok(drained?)
}
