//! The answering end of connections.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::task::coop::unconstrained;

use super::connection::{MAX_OPEN_CALLS, NO_REPLY};
use super::frame::Queue;
use super::wire::Wire;
use super::{Error, Lane, Peers};
use crate::cad::NodeId;
use crate::store::Gossip;

/// Raft's heartbeats share this thread, so a connection with many requests waiting yields this often.
const LONGEST_TURN: Duration = Duration::from_millis(1);
const MAX_CONNECTIONS: usize = 128;
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// A request that no correct peer sends. It ends the connection.
#[derive(Debug, PartialEq, Eq)]
pub struct Invalid(pub &'static str);

/// A connection from a node of this cluster.
pub struct Incoming {
    pub from: NodeId,
    pub lane: Lane,
    /// What it says of its own disk and address.
    pub introduction: Gossip,
    pub(super) wire: Wire,
}

impl Incoming {
    /// Starts `handle` on each request in the order of arrival, and runs them side by side.
    pub async fn serve<Request, Reply, Handling>(
        self,
        handle: impl Fn(Request) -> Handling,
    ) -> Error
    where
        Request: DeserializeOwned,
        Reply: Serialize,
        Handling: Future<Output = Result<Reply, Invalid>>,
    {
        let Wire { mut reader, writer } = self.wire;
        let queue = Queue::default();
        let answer = async {
            let (mut open, mut busy) = (FuturesUnordered::new(), Duration::ZERO);
            loop {
                queue.room().await;
                if busy >= LONGEST_TURN {
                    busy = Duration::ZERO;
                    tokio::task::yield_now().await;
                }
                let (number, outcome) = tokio::select! {
                    biased;
                    Some(finished) = open.next() => finished,
                    frame = reader.next(self.lane.max_frame_bytes()), if open.len() < MAX_OPEN_CALLS => {
                        let (number, request): (u64, Request) = match frame {
                            Ok(frame) => frame,
                            Err(error) => return error,
                        };
                        let began = Instant::now();
                        let mut call = Box::pin(handle(request).map(move |it| (number, it)));
                        // The scheduler must not let a later request overtake this one.
                        let outcome = unconstrained(&mut call).now_or_never();
                        busy += began.elapsed();
                        match outcome {
                            Some(finished) => finished,
                            None => {
                                open.push(call);
                                continue;
                            }
                        }
                    }
                };
                match outcome {
                    Ok(_) if number == NO_REPLY => {}
                    Ok(reply) => queue.push(&(number, reply)),
                    Err(Invalid(what)) => return Error::Refused(format!("it sent {what}")),
                }
            }
        };
        tokio::select! {
            biased;
            error = answer => error,
            error = queue.write_to(writer) => error,
        }
    }
}

impl Peers {
    pub async fn listen<Serving>(
        self: Arc<Self>,
        listener: TcpListener,
        serve: impl Fn(Incoming) -> Serving + Clone + Send + 'static,
    ) where
        Serving: Future<Output = Error> + Send,
    {
        let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        while let Ok(place) = places.clone().acquire_owned().await {
            let (stream, address) = match listener.accept().await {
                Ok(accepted) => accepted,
                Err(error) => {
                    self.complain(format!("cannot accept a peer: {error}"));
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                    continue;
                }
            };
            let (peers, serve) = (self.clone(), serve.clone());
            tokio::spawn(async move {
                let error = match peers.answer(stream).await {
                    Ok(incoming @ Incoming { from, .. }) => tokio::select! {
                        biased;
                        error = serve(incoming) => error,
                        // It will dial again, and learn why from the handshake.
                        () = peers.departure_of(from) => return,
                    },
                    Err(error) => error,
                };
                if let Error::Refused(why) = error {
                    peers.complain(format!("refusing a peer at {}: {why}", address.ip()));
                }
                drop(place);
            });
        }
    }

    pub fn complain(&self, complaint: String) {
        if self.complaints.lock().is_news(&complaint) {
            tracing::warn!("{complaint}");
        }
    }
}

/// What was logged lately. A refused peer keeps calling, and must not flood the log.
#[derive(Default)]
pub struct Complaints(VecDeque<(Instant, String)>);

impl Complaints {
    const MEMORY: Duration = Duration::from_secs(60);
    const MOST: usize = 32;

    fn is_news(&mut self, complaint: &str) -> bool {
        self.0.retain(|(at, _)| at.elapsed() < Self::MEMORY);
        let news = self.0.len() < Self::MOST && self.0.iter().all(|(_, old)| old != complaint);
        if news {
            self.0.push_back((Instant::now(), complaint.to_owned()));
        }
        news
    }
}
