//! `ratchet serve`: one node.

mod membership;

use std::path::PathBuf;
use std::thread::available_parallelism;

use clap::Args;
use tokio::net::TcpListener;
use tokio::runtime::{self, Handle};
use tracing::{info, warn};

use self::membership::Membership;
use super::flags::Tuning;
use super::security::Security;
use super::sockets::{affordable_connections, is_loopback, listen};
use super::{Error, conclude, logging, signals};
use crate::gate::{Gate, Limits};
use crate::node::{Node, Settings};
use crate::{address, http, resp};

const MAX_DISK_THREADS: usize = 32;

#[derive(Args)]
pub struct Flags {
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

    /// Stop when standard input ends, so that no node outlives `ratchet dev`
    #[arg(long, hide = true)]
    supervised: bool,

    #[command(flatten)]
    membership: Membership,

    #[command(flatten)]
    security: Security,

    #[command(flatten)]
    tuning: Tuning,
}

pub fn run(flags: Flags) -> Result<(), Error> {
    let settings = flags.membership.settings(flags.data_dir.clone(), &flags.tuning)?;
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
    let peer_port = flags.membership.open_peer_port(security).await?;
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
