//! The calling end of one connection. Each frame is a call number and a request or its reply.

use std::collections::HashMap;
use std::marker::PhantomData;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::FutureExt;
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::oneshot;

use super::frame::Queue;
use super::wire::Wire;
use super::{Error, Lane, Peers};
use crate::cad::NodeId;

pub(super) const MAX_OPEN_CALLS: usize = 4096;
/// The call number of a request that wants no reply.
pub(super) const NO_REPLY: u64 = 0;

/// The peer has not seen the request, and never will.
#[derive(Debug, thiserror::Error)]
#[error("the peer is not connected, or not keeping up")]
pub struct NotSent;

/// The peer may or may not have acted on the request.
#[derive(Debug, thiserror::Error)]
#[error("the connection broke before the reply")]
pub struct Lost;

pub struct Pending<Reply>(oneshot::Receiver<Reply>);

impl<Reply> Future for Pending<Reply> {
    type Output = Result<Reply, Lost>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        self.0.poll_unpin(context).map_err(|_| Lost)
    }
}

struct Calls<Reply> {
    last_number: u64,
    open: HashMap<u64, oneshot::Sender<Reply>>,
}

pub struct Connection<Request, Reply> {
    queue: Queue,
    /// `None` once the connection has broken.
    calls: Mutex<Option<Calls<Reply>>>,
    request: PhantomData<fn(Request)>,
}

impl<Request: Serialize, Reply: DeserializeOwned> Connection<Request, Reply> {
    /// Requests flow for as long as the returned future is polled. It ends with why they stopped.
    pub async fn dial(
        peers: &Peers,
        to: NodeId,
        lane: Lane,
    ) -> Result<(Arc<Self>, impl Future<Output = Error> + use<Request, Reply>), Error> {
        Ok(Self::over(peers.dial(to, lane).await?, lane))
    }

    /// Makes one call to whichever member is at `address`, for a node that wants to join.
    pub async fn knock(peers: &Peers, address: &str, request: &Request) -> Result<Reply, Error> {
        Self::only_call(peers.greet(address, None, Lane::Join).await?, Lane::Join, request).await
    }

    /// Makes one call, on a connection of its own.
    pub async fn call_once(
        peers: &Peers,
        to: NodeId,
        lane: Lane,
        request: &Request,
    ) -> Result<Reply, Error> {
        Self::only_call(peers.dial(to, lane).await?, lane, request).await
    }

    async fn only_call(wire: Wire, lane: Lane, request: &Request) -> Result<Reply, Error> {
        let (connection, traffic) = Self::over(wire, lane);
        let reply = connection.call(request).map_err(std::io::Error::other)?;
        tokio::select! {
            biased;
            Ok(reply) = reply => Ok(reply),
            error = traffic => Err(error),
        }
    }

    fn over(
        wire: Wire,
        lane: Lane,
    ) -> (Arc<Self>, impl Future<Output = Error> + use<Request, Reply>) {
        let calls = Mutex::new(Some(Calls { last_number: NO_REPLY, open: HashMap::new() }));
        let connection = Arc::new(Self { queue: Queue::default(), calls, request: PhantomData });
        (connection.clone(), connection.run(wire, lane))
    }

    async fn run(self: Arc<Self>, Wire { mut reader, writer }: Wire, lane: Lane) -> Error {
        let read = async {
            loop {
                let (number, reply): (u64, Reply) = match reader.next(lane.max_frame_bytes()).await
                {
                    Ok(frame) => frame,
                    Err(error) => return error,
                };
                let caller = self.calls.lock().as_mut().and_then(|it| it.open.remove(&number));
                if let Some(caller) = caller {
                    let _ = caller.send(reply);
                }
            }
        };
        let error = tokio::select! {
            error = read => error,
            error = self.queue.write_to(writer) => error,
        };
        *self.calls.lock() = None;
        error
    }

    /// Requests arrive in the order of these calls; replies come in any order.
    pub fn call(&self, request: &Request) -> Result<Pending<Reply>, NotSent> {
        let mut calls = self.calls.lock();
        let calls = calls.as_mut().ok_or(NotSent)?;
        if calls.open.len() >= MAX_OPEN_CALLS || self.queue.is_full() {
            return Err(NotSent);
        }
        let (caller, reply) = oneshot::channel();
        calls.last_number += 1;
        calls.open.insert(calls.last_number, caller);
        self.queue.push(&(calls.last_number, request));
        Ok(Pending(reply))
    }

    /// For a request that may be lost.
    pub fn tell(&self, request: &Request) {
        if !self.queue.is_full() {
            self.queue.push(&(NO_REPLY, request));
        }
    }
}
