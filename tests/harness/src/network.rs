//! The wires between nodes: a TCP proxy for each node that another one dials.
//!
//! A cut is a black hole as TCP sees one. Nothing is refused or reset; bytes, and the end of a
//! stream, just do not arrive. After a heal they arrive late, as retransmissions would.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::{self, Runtime};
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep_until};

use super::ports::loopback;

const READS_IN_FLIGHT: usize = 64;
const LARGE_PACKET_BYTES: usize = 8 << 10;

/// By (sender, receiver), whichever of the two dialled.
#[derive(Default)]
struct Conditions {
    cuts: BTreeSet<(u64, u64)>,
    /// These break a connection at the first large packet, as a path with a wrong MTU does.
    narrow: BTreeSet<(u64, u64)>,
    delays: BTreeMap<(u64, u64), Duration>,
}

pub struct Network {
    conditions: watch::Sender<Conditions>,
    runtime: Runtime,
}

impl Network {
    pub fn connected() -> Self {
        let mut runtime = runtime::Builder::new_multi_thread();
        Self {
            conditions: watch::Sender::default(),
            runtime: runtime.worker_threads(1).enable_all().build().unwrap(),
        }
    }

    /// Returns the address that node `from` should dial to reach node `to` at `target`.
    pub fn proxy(&self, from: u64, to: u64, target: SocketAddr) -> SocketAddr {
        let listener = self.runtime.block_on(TcpListener::bind(loopback(0)));
        let listener = listener.unwrap();
        let address = listener.local_addr().unwrap();
        let (outward, back) = (self.wire(from, to), self.wire(to, from));
        self.runtime.spawn(async move {
            loop {
                let (caller, _) = listener.accept().await.unwrap();
                tokio::spawn(relay(caller, target, outward.clone(), back.clone()));
            }
        });
        address
    }

    pub fn cut(&self, from: u64, to: u64) {
        self.conditions.send_modify(|it| it.cuts.extend([(from, to)]));
    }

    pub fn heal(&self, from: u64, to: u64) {
        self.conditions.send_if_modified(|it| it.cuts.remove(&(from, to)));
    }

    pub fn narrow(&self, from: u64, to: u64) {
        self.conditions.send_modify(|it| it.narrow.extend([(from, to)]));
    }

    pub fn delay(&self, from: u64, to: u64, delay: Duration) {
        self.conditions.send_modify(|it| it.delays.extend([((from, to), delay)]));
    }

    fn wire(&self, from: u64, to: u64) -> Wire {
        Wire { from, to, conditions: self.conditions.subscribe() }
    }
}

async fn relay(
    mut caller: TcpStream,
    target: SocketAddr,
    mut outward: Wire,
    back: Wire,
) -> io::Result<()> {
    outward.intact().await?;
    let mut callee = TcpStream::connect(target).await?;
    caller.set_nodelay(true)?;
    callee.set_nodelay(true)?;
    let (from_caller, to_caller) = caller.split();
    let (from_callee, to_callee) = callee.split();
    let _ =
        tokio::join!(outward.carry(from_caller, to_callee), back.carry(from_callee, to_caller),);
    Ok(())
}

/// One direction between two nodes.
#[derive(Clone)]
struct Wire {
    from: u64,
    to: u64,
    conditions: watch::Receiver<Conditions>,
}

impl Wire {
    async fn intact(&mut self) -> io::Result<()> {
        let pair = (self.from, self.to);
        let healed = self.conditions.wait_for(|it| !it.cuts.contains(&pair)).await;
        healed.map(drop).map_err(io::Error::other)
    }

    async fn carry(mut self, mut source: ReadHalf<'_>, mut sink: WriteHalf<'_>) -> io::Result<()> {
        let (sent, mut in_flight) = mpsc::channel(READS_IN_FLIGHT);
        let (conditions, pair) = (self.conditions.clone(), (self.from, self.to));
        let read = async move {
            let mut buffer = vec![0; 64 * 1024];
            // A reset ends the stream like a close, and crosses a cut no sooner.
            while let Ok(length @ 1..) = source.read(&mut buffer).await {
                if length >= LARGE_PACKET_BYTES && conditions.borrow().narrow.contains(&pair) {
                    break;
                }
                let delay = conditions.borrow().delays.get(&pair).copied().unwrap_or_default();
                if sent.send((Instant::now() + delay, buffer[..length].to_vec())).await.is_err() {
                    break;
                }
            }
        };
        let write = async move {
            while let Some((due_at, bytes)) = in_flight.recv().await {
                if Instant::now() < due_at {
                    sleep_until(due_at).await;
                }
                self.intact().await?;
                sink.write_all(&bytes).await?;
            }
            self.intact().await?;
            sink.shutdown().await
        };
        tokio::join!(read, write).1
    }
}
