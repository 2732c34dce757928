//! `ratchet serve`: one node.

mod membership;

use std::future::pending;
use std::path::PathBuf;
use std::thread::available_parallelism;
use std::time::Duration;
use std::{io, thread};

use clap::Args;
use tokio::net::TcpListener;
use tokio::runtime::{self, Handle};
use tracing::{info, warn};

use self::membership::Membership;
use super::flags::{self, Tuning};
use super::security::Security;
use super::signals::{Stop, StopOrders};
use super::sockets::{affordable_connections, listen};
use super::{Error, conclude, logging, signals, unknown_variables};
use crate::gate::slow_log::SlowLog;
use crate::gate::{Gate, Limits};
use crate::node::{Node, PeerPort, Settings};
use crate::script::THREAD_STACK_BYTES;
use crate::support::{address, heaps};
use crate::{http, resp};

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

    /// After SIGTERM, for how long the node fails /readyz and still serves, so that load balancers
    /// can move on
    #[arg(long, env = "RATCHET_SHUTDOWN_DELAY", default_value = "0s")]
    #[arg(value_name = "DURATION", value_parser = flags::duration)]
    shutdown_delay: Duration,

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
    heaps::configure();
    // The other half is for the kernel's network work, the log's thread and RocksDB's.
    let half_the_cores = || available_parallelism().map_or(1, |cores| cores.get().div_ceil(2));
    let clients = start_clients(flags.tuning.threads.map_or_else(half_the_cores, usize::from))?;
    // On a runtime that clients share, each step of a heartbeat would queue behind all of them.
    let cluster = runtime::Builder::new_current_thread()
        .max_blocking_threads(MAX_DISK_THREADS)
        .thread_stack_size(THREAD_STACK_BYTES)
        .enable_all()
        .build()?;
    // A read lease is shorter than the rounds that Raft's thread makes under a heavy load.
    let leases = runtime::Builder::new_multi_thread()
        .worker_threads(1)
        .thread_name("leases")
        .enable_all()
        .build()?;
    // Before anything that takes time, since until now a signal kills the process.
    let orders = {
        let _context = clients.enter();
        clients.spawn(signals::reload_on_hangup()?);
        StopOrders::catch()?
    };

    let settings = flags.membership.settings(flags.data_dir.clone(), &flags.tuning)?;
    logging::start(settings.config.id, flags.tuning.log_level, flags.tuning.log_format);
    for name in unknown_variables() {
        warn!("ignoring the variable {name:?}, which is not the name of a flag");
    }
    // Tasks expect one another to be there, so the process ends with the runtimes still running.
    conclude(cluster.block_on(serve(flags, settings, orders, &clients, leases.handle())))
}

/// Starts the threads that serve clients, which run until the process ends.
///
/// Tokio's scheduler for several threads runs the task that woke last first. With one thread the other
/// scheduler is cheaper, and takes the commands of different connections in their order of arrival, as
/// Redis does.
fn start_clients(threads: usize) -> io::Result<Handle> {
    let mut builder = match threads {
        1 => runtime::Builder::new_current_thread(),
        _ => runtime::Builder::new_multi_thread(),
    };
    builder.worker_threads(threads).thread_name("clients").max_blocking_threads(MAX_DISK_THREADS);
    let clients = builder.thread_stack_size(THREAD_STACK_BYTES).enable_all().build()?;
    let handle = clients.handle().clone();
    thread::Builder::new()
        .name("clients".into())
        .spawn(move || clients.block_on(pending::<()>()))?;
    Ok(handle)
}

struct Ports {
    http: TcpListener,
    redis: Option<TcpListener>,
    peer: Option<PeerPort>,
}

async fn open_ports(flags: &Flags) -> Result<Ports, Error> {
    let lacking = flags.security.lacks_for_clients();
    let http = listen("--listen", &flags.listen, lacking).await?;
    let redis = match &flags.redis_listen {
        Some(address) => Some(listen("--redis-listen", address, lacking).await?),
        None => None,
    };
    Ok(Ports { http, redis, peer: flags.membership.open_peer_port(&flags.security).await? })
}

async fn serve(
    flags: Flags,
    settings: Settings,
    mut orders: StopOrders,
    clients: &Handle,
    leases: &Handle,
) -> Result<(), Error> {
    // Looking up the node's own name can take any time, and so far there is nothing to drain.
    let ports = tokio::select! {
        ports = open_ports(&flags) => ports?,
        _ = orders.next() => {
            info!("stopped");
            return Ok(());
        }
    };
    let security = &flags.security;
    let limits = Limits {
        max_connections: affordable_connections(flags.tuning.max_connections),
        // A client that waits for the node has not stalled.
        stall_timeout: flags.tuning.client_timeout.max(2 * flags.tuning.request_timeout),
    };
    let slow_log = SlowLog::new(flags.tuning.slowlog_threshold);
    let gate = Gate::new(limits, security.access()?, slow_log, security.client_tls()?);
    let own_addresses = [&flags.listen].into_iter().chain(&settings.own_address);
    let hosts = security.allowed_hosts(ports.http.local_addr()?, own_addresses);

    let node = Node::start(settings, ports.peer, clients, leases).await?;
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
        gate.open(announce("http", ports.http)?, http::Api::new(node.clone(), gate.clone(), hosts));
        if let Some(listener) = ports.redis {
            let (replies, port) = (flags.tuning.redis_replies, listener.local_addr()?.port());
            let server = resp::Server::new(node.clone(), gate.clone(), replies, port);
            gate.open(announce("redis", listener)?, server);
        }
    }
    tokio::select! {
        () = time_to_stop(&mut orders, &gate, flags.shutdown_delay) => {}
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

/// Waits for an order to stop, and then for any delay that load balancers are due.
async fn time_to_stop(orders: &mut StopOrders, gate: &Gate, delay: Duration) {
    if orders.next().await == Stop::AfterDelay && !delay.is_zero() {
        gate.announce_stop();
        info!("failing /readyz, and stopping in {}", humantime::format_duration(delay));
        let _ = tokio::time::timeout(delay, orders.impatience()).await;
    }
}
