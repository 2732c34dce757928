//! The wires between nodes: a TCP proxy for each node that another one dials.
//!
//! A cut is a black hole as TCP sees one. Nothing is refused or reset; bytes, and the end of a
//! stream, just do not arrive. After a heal they arrive late, as retransmissions would.

use std::collections::BTreeSet;
use std::io;
use std::net::SocketAddr;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::{self, Runtime};
use tokio::sync::watch;

use super::ports::loopback;

/// The (sender, receiver) pairs between which no bytes flow, whichever of the two dialled.
type Cuts = BTreeSet<(u64, u64)>;

pub struct Network {
    cuts: watch::Sender<Cuts>,
    runtime: Runtime,
}

impl Network {
    pub fn connected() -> Self {
        let mut runtime = runtime::Builder::new_multi_thread();
        Self {
            cuts: watch::Sender::default(),
            runtime: runtime.worker_threads(1).enable_io().build().unwrap(),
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
        self.cuts.send_modify(|cuts| cuts.extend([(from, to)]));
    }

    pub fn heal(&self, from: u64, to: u64) {
        self.cuts.send_if_modified(|cuts| cuts.remove(&(from, to)));
    }

    fn wire(&self, from: u64, to: u64) -> Wire {
        let cuts = self.cuts.subscribe();
        Wire { from, to, cuts }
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
    cuts: watch::Receiver<Cuts>,
}

impl Wire {
    async fn intact(&mut self) -> io::Result<()> {
        let pair = (self.from, self.to);
        let healed = self.cuts.wait_for(|cuts| !cuts.contains(&pair)).await;
        healed.map(drop).map_err(io::Error::other)
    }

    async fn carry(mut self, mut source: ReadHalf<'_>, mut sink: WriteHalf<'_>) -> io::Result<()> {
        let mut buffer = vec![0; 64 * 1024];
        loop {
            // A reset ends the stream like a close, and crosses a cut no sooner.
            let length = source.read(&mut buffer).await.unwrap_or(0);
            self.intact().await?;
            if length == 0 {
                return sink.shutdown().await;
            }
            sink.write_all(&buffer[..length]).await?;
        }
    }
}
