//! `ratchet serve`: one node.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::thread::available_parallelism;

use clap::Args;
use clap::builder::BoolishValueParser;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::{TcpListener, TcpSocket, lookup_host};
use tokio::runtime::{self, Handle};
use tracing::{info, warn};

use super::flags::{self, Tuning};
use super::{Error, conclude, logging, signals};
use crate::cad::NodeId;
use crate::http::{Limits, Server};
use crate::node::{Node, Settings};

const DEFAULT_PEER_ADDRESS: &str = "127.0.0.1:7501";
const MAX_DISK_THREADS: usize = 32;
const BACKLOG: u32 = 4096;
/// Kept from clients, who could otherwise leave RocksDB and the peers without any.
const RESERVED_FILES: u64 = 768;

#[derive(Args)]
pub struct Flags {
    /// This node's number in --peers [default without --peers: 1]
    #[arg(long, env = "RATCHET_ID")]
    id: Option<NodeId>,

    /// Where this node keeps its data; created if it is missing
    #[arg(long, env = "RATCHET_DATA_DIR", value_name = "DIR")]
    data_dir: PathBuf,

    /// Where clients connect
    #[arg(long, env = "RATCHET_LISTEN", default_value = "127.0.0.1:7401")]
    #[arg(value_name = "HOST:PORT", value_parser = flags::address)]
    listen: String,

    /// Where other nodes connect [default: this node's address in --peers]
    #[arg(long, env = "RATCHET_PEER_LISTEN")]
    #[arg(value_name = "HOST:PORT", value_parser = flags::address)]
    peer_listen: Option<String>,

    /// Every node of the cluster, this one included; without it the node runs alone
    #[arg(long, env = "RATCHET_PEERS", requires = "id")]
    #[arg(value_name = "ID=HOST:PORT,...", value_parser = flags::peers)]
    peers: Option<BTreeMap<NodeId, String>>,

    /// Listen beyond loopback, although anyone who can connect can read and write everything
    #[arg(long, env = "RATCHET_INSECURE", value_parser = BoolishValueParser::new())]
    insecure: bool,

    /// Stop when standard input ends, so that no node outlives `ratchet dev`
    #[arg(long, hide = true)]
    supervised: bool,

    #[command(flatten)]
    tuning: Tuning,
}

impl Flags {
    fn settings(&self) -> Result<Settings, Error> {
        let id = self.id.unwrap_or(1);
        let own_address = self.peer_listen.as_deref().unwrap_or(DEFAULT_PEER_ADDRESS);
        let addresses = self.peers.clone().unwrap_or_else(|| [(id, own_address.into())].into());
        if !addresses.contains_key(&id) {
            return Err(format!("--peers must name every node, and lacks this one, {id}").into());
        }
        Ok(Settings {
            config: self.tuning.config(id, addresses.keys().copied().collect())?,
            data_dir: self.data_dir.clone(),
            addresses,
            heartbeat_interval: self.tuning.heartbeat_interval,
            request_timeout: self.tuning.request_timeout,
            log_retention_bytes: self.tuning.log_retention,
            cache_bytes: usize::try_from(self.tuning.cache_size)?,
        })
    }
}

pub fn run(flags: Flags) -> Result<(), Error> {
    let settings = flags.settings()?;
    logging::start(settings.config.id, flags.tuning.log_level);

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
    let listener = listen("--listen", &flags.listen, flags.insecure).await?;
    let address = listener.local_addr()?;
    let peer_listener = if settings.addresses.len() > 1 {
        let own = flags.peer_listen.as_ref().unwrap_or(&settings.addresses[&settings.config.id]);
        Some(listen("--peer-listen", own, flags.insecure).await?)
    } else {
        None
    };
    let limits = Limits {
        max_connections: affordable_connections(flags.tuning.max_connections),
        // A client that waits for the node has not stalled.
        stall_timeout: flags.tuning.client_timeout.max(2 * flags.tuning.request_timeout),
    };

    let node = Node::start(settings, peer_listener).await?;
    let server = {
        let _context = clients.enter();
        Server::start(TcpListener::from_std(listener.into_std()?)?, node.clone(), limits)
    };
    info!("listening on http://{address}");
    tokio::select! {
        () = signal => {}
        () = signals::end_of_input(), if flags.supervised => {}
        failure = node.failure() => return Err(failure.into()),
    }

    let drained = node.drain().await;
    server.close().await;
    node.close().await;
    info!("stopped");
    Ok(drained?)
}

async fn listen(flag: &str, address: &str, insecure: bool) -> Result<TcpListener, String> {
    let failed = |error| format!("cannot listen on {address}: {error}; choose another {flag}");
    let candidates: Vec<_> = lookup_host(address).await.map_err(failed)?.collect();
    if !insecure && candidates.iter().any(|it| !it.ip().to_canonical().is_loopback()) {
        return Err(format!(
            "{flag} {address} is beyond loopback, and nothing is authenticated: anyone who can \
             connect could read and write everything. On a network that you trust, add --insecure"
        ));
    }
    let mut outcome = Err(std::io::ErrorKind::AddrNotAvailable.into());
    for candidate in candidates {
        outcome = outcome.or_else(|_| bind(candidate));
    }
    outcome.map_err(failed)
}

fn bind(address: SocketAddr) -> std::io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

/// Raises the limit on open files as far as it goes.
fn affordable_connections(wanted: u32) -> usize {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    let files = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    let affordable = files.saturating_sub(RESERVED_FILES).max(files / 8);
    if affordable < wanted.into() {
        warn!("the limit of {files} open files allows only {affordable} client connections");
    }
    affordable.min(wanted.into()) as usize
}
