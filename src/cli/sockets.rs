//! Listening sockets, and the limit on open files.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::{TcpListener, TcpSocket};
use tracing::warn;

use crate::support::address::is_loopback;
use crate::support::dial;

const RETRY_PAUSE: Duration = Duration::from_millis(500);
/// A host name that keeps failing is logged once in this many attempts.
const ATTEMPTS_PER_WARNING: u64 = 60;
const BACKLOG: u32 = 4096;
/// Kept from clients, who could otherwise leave RocksDB and the peers without any.
const RESERVED_FILES: u64 = 768;

/// Only on loopback, if there is a flag `lacking` that would authenticate callers.
///
/// An orchestrator may publish a node's name only once the node runs, so this waits for a name to
/// resolve, however long that takes.
pub async fn listen(
    flag: &str,
    address: &str,
    lacking: Option<&str>,
) -> Result<TcpListener, String> {
    let failed = |error| format!("cannot listen on {address}: {error}; choose another {flag}");
    let candidates = resolve_at_last(flag, address).await;
    if let Some(lacking) = lacking.filter(|_| !candidates.iter().all(is_loopback)) {
        return Err(format!(
            "{flag} {address} is beyond loopback, and nothing there is authenticated: anyone who \
             can connect could read and write everything. Add {lacking}. Or on a network that you \
             trust, add --insecure"
        ));
    }
    let mut outcome = Err(ErrorKind::AddrNotAvailable.into());
    for candidate in candidates {
        outcome = outcome.or_else(|_| bind(candidate));
    }
    outcome.map_err(failed)
}

async fn resolve_at_last(flag: &str, address: &str) -> Vec<SocketAddr> {
    let mut attempts = 0;
    loop {
        match dial::resolve(address).await {
            Ok(resolved) => return resolved.addresses,
            Err(error) if attempts % ATTEMPTS_PER_WARNING == 0 => {
                warn!("cannot listen on {address} yet: {error}; trying again. Check {flag}");
            }
            Err(_) => {}
        }
        attempts += 1;
        tokio::time::sleep(RETRY_PAUSE).await;
    }
}

fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

/// Raises the limit on open files as far as it goes.
pub fn affordable_connections(wanted: u32) -> usize {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    let files = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    let affordable = files.saturating_sub(RESERVED_FILES).max(files / 8);
    if affordable < wanted.into() {
        warn!("the limit of {files} open files allows only {affordable} client connections");
    }
    affordable.min(wanted.into()) as usize
}
