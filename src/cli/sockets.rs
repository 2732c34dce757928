//! Listening sockets, and the limit on open files.

use std::net::SocketAddr;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::{TcpListener, TcpSocket, lookup_host};
use tracing::warn;

const BACKLOG: u32 = 4096;
/// Kept from clients, who could otherwise leave RocksDB and the peers without any.
const RESERVED_FILES: u64 = 768;

/// Only on loopback, if there is a flag `lacking` that would authenticate callers.
pub async fn listen(
    flag: &str,
    address: &str,
    lacking: Option<&str>,
) -> Result<TcpListener, String> {
    let failed = |error| format!("cannot listen on {address}: {error}; choose another {flag}");
    let candidates: Vec<_> = lookup_host(address).await.map_err(failed)?.collect();
    if let Some(lacking) = lacking.filter(|_| !candidates.iter().all(is_loopback)) {
        return Err(format!(
            "{flag} {address} is beyond loopback, and nothing there is authenticated: anyone who \
             can connect could read and write everything. Add {lacking}. Or on a network that you \
             trust, add --insecure"
        ));
    }
    let mut outcome = Err(std::io::ErrorKind::AddrNotAvailable.into());
    for candidate in candidates {
        outcome = outcome.or_else(|_| bind(candidate));
    }
    outcome.map_err(failed)
}

pub fn is_loopback(address: &SocketAddr) -> bool {
    address.ip().to_canonical().is_loopback()
}

fn bind(address: SocketAddr) -> std::io::Result<TcpListener> {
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
