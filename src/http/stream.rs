//! A reply that is sent as it is made, no faster than the client takes it.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use hyper::body::{Body, Frame};
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::Activity;

const PIECE_BYTES: usize = 64 << 10;

#[derive(Debug, thiserror::Error)]
#[error("the reply was cut short")]
pub struct CutShort;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Anywhere,
    /// Any end but [`Sender::finish`] breaks the connection, so that a part cannot pass for all.
    Explicit,
}

pub struct Pieces {
    /// `None` is the explicit end.
    receiver: mpsc::Receiver<Option<Bytes>>,
    ending: Ending,
}

pub struct Sender {
    pieces: mpsc::Sender<Option<Bytes>>,
    pub activity: Arc<Activity>,
    /// The client is dropped if it takes longer than this over one piece.
    stall_limit: Duration,
}

pub fn open(activity: Arc<Activity>, stall_limit: Duration, ending: Ending) -> (Sender, Pieces) {
    let (pieces, receiver) = mpsc::channel(1);
    (Sender { pieces, activity, stall_limit }, Pieces { receiver, ending })
}

impl Body for Pieces {
    type Data = Bytes;
    type Error = CutShort;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, CutShort>>> {
        Poll::Ready(match ready!(self.receiver.poll_recv(context)) {
            None if self.ending == Ending::Explicit => Some(Err(CutShort)),
            piece => piece.flatten().map(|piece| Ok(Frame::data(piece))),
        })
    }
}

impl Sender {
    /// `None` if the client has gone.
    pub async fn send(&self, mut bytes: Bytes) -> Option<()> {
        while !bytes.is_empty() {
            self.offer(Some(bytes.split_to(bytes.len().min(PIECE_BYTES)))).await?;
        }
        Some(())
    }

    pub async fn finish(self) -> Option<()> {
        self.offer(None).await
    }

    pub async fn closed(&self) {
        self.pieces.closed().await;
    }

    async fn offer(&self, piece: Option<Bytes>) -> Option<()> {
        let Ok(sent) = timeout(self.stall_limit, self.pieces.send(piece)).await else {
            self.activity.hang_up();
            return None;
        };
        self.activity.note();
        sent.ok()
    }
}
