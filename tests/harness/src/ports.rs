//! Loopback ports that stay ours while the node that listens on them is down.
//!
//! Binding port 0 does not give that: the kernel may lend a dead node's port to any outgoing
//! connection. So ports come in blocks from below the ephemeral range, and a listener on a block's
//! first port claims it against other tests, in this process or another.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::sync::atomic::{AtomicU32, Ordering};

use tokio::net::TcpSocket;

const FIRST_PORT: u16 = 12_288;
const FIRST_EPHEMERAL_PORT: u16 = 32_768;
const BLOCK_SIZE: u16 = 128;
const BLOCKS: u32 = ((FIRST_EPHEMERAL_PORT - FIRST_PORT) / BLOCK_SIZE) as u32;

/// The layout of `ratchet dev`, so that a block suits it too.
const PEER_PORT_OFFSET: u16 = 100;
const REDIS_PORT_OFFSET: u16 = 60;

pub struct Ports {
    base: u16,
    _claim: TcpListener,
}

impl Ports {
    pub fn claim() -> Self {
        static ATTEMPTS: AtomicU32 = AtomicU32::new(0);
        (0..BLOCKS)
            .map(|_| (std::process::id() + ATTEMPTS.fetch_add(1, Ordering::Relaxed)) % BLOCKS)
            .find_map(|block| Self::try_claim(FIRST_PORT + block as u16 * BLOCK_SIZE))
            .expect("a free block of ports")
    }

    fn try_claim(base: u16) -> Option<Self> {
        let _claim = TcpListener::bind(loopback(base)).ok()?;
        (base + 1..base + BLOCK_SIZE).all(is_free).then_some(Self { base, _claim })
    }

    pub fn http(&self, id: u64) -> SocketAddr {
        self.at(id as u16)
    }

    pub fn peer(&self, id: u64) -> SocketAddr {
        self.at(id as u16 + PEER_PORT_OFFSET)
    }

    pub fn redis(&self, id: u64) -> SocketAddr {
        self.at(id as u16 + REDIS_PORT_OFFSET)
    }

    fn at(&self, offset: u16) -> SocketAddr {
        assert!((1..BLOCK_SIZE).contains(&offset));
        loopback(self.base + offset)
    }
}

/// Binds without listening, so a copy of the socket in a child that another test is just spawning
/// keeps no node off the port.
fn is_free(port: u16) -> bool {
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_reuseaddr(true).unwrap();
    socket.bind(loopback(port)).is_ok()
}

pub fn loopback(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}
