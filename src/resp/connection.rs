//! Moves one client's bytes in and out, within the budget.
//!
//! Many clients send a whole pipeline before they read any reply. So input is taken while output
//! waits, up to a bound, or both ends would block.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use tokio_util::io::poll_read_buf;

use super::outgoing::Outgoing;
use crate::gate::{Activity, Stream};
use crate::support::budget::{Budget, SMALL_BYTES, Share};

/// Of output, or of the input of a client that is blocked.
const MAX_WAITING_BYTES: usize = 64 << 20;
const SMALL_READ_BYTES: usize = 4 << 10;
/// What one read takes, and so what can share a flush, once a client has filled a small one.
const LARGE_READ_BYTES: usize = 64 << 10;

/// The connection is of no more use.
pub struct Gone;

pub enum Progress {
    Received,
    Sent,
    /// The client will send no more.
    Ended,
}

pub struct Connection<'a> {
    stream: &'a mut dyn Stream,
    pub activity: &'a Activity,
    budget: &'a Budget,
    share: Share,
    pub input: BytesMut,
    pub output: Outgoing,
    /// The memory that the client ties up outside these buffers.
    pub held_elsewhere: usize,
    last_read: usize,
    /// The buffers have grown, and are let go once they are empty.
    swollen: bool,
}

impl<'a> Connection<'a> {
    pub fn new(stream: &'a mut dyn Stream, activity: &'a Activity, budget: &'a Budget) -> Self {
        let (share, input, output, held_elsewhere, last_read, swollen) = Default::default();
        Self { stream, activity, budget, share, input, output, held_elsewhere, last_read, swollen }
    }

    /// Sends meanwhile. With `until_sent`, it also ends once all the output has gone.
    pub async fn receive(&mut self, may_idle: bool, until_sent: bool) -> Result<Progress, Gone> {
        let busy = self.last_read >= SMALL_READ_BYTES;
        let read = poll_fn(|context| {
            let is_sent = self.poll_send(context)?.is_ready();
            if is_sent && self.input.is_empty() {
                if std::mem::take(&mut self.swollen) {
                    (self.input, self.output) = Default::default();
                }
                self.reserve_memory();
                self.activity.excuse(may_idle);
            }
            self.swollen |= busy;
            self.input.reserve(if busy { LARGE_READ_BYTES } else { SMALL_READ_BYTES });
            match poll_read_buf(Pin::new(&mut *self.stream), context, &mut self.input) {
                Poll::Pending if is_sent && until_sent => Poll::Ready(Ok(None)),
                read => read.map(|length| length.map(Some).or(Err(Gone))),
            }
        });
        let length = read.await;
        self.activity.excuse(false);
        let Some(length) = length? else { return Ok(Progress::Sent) };
        self.last_read = length;
        Ok(if length > 0 { Progress::Received } else { Progress::Ended })
    }

    /// For a client that is blocked. Sends what it is owed, and ends if it hangs up. What it sends
    /// meanwhile is kept for later. It also ends if that is too much, since a hang-up behind input that
    /// is not read would go unseen, and the client would be given a job.
    pub async fn closed(&mut self) {
        poll_fn(|context| {
            while ready!(self.poll_send(context)).is_ok()
                && self.input.len() <= MAX_WAITING_BYTES
                && self.reserve_memory()
            {
                self.activity.excuse(true);
                self.input.reserve(SMALL_READ_BYTES);
                let stream = Pin::new(&mut *self.stream);
                if !matches!(ready!(poll_read_buf(stream, context, &mut self.input)), Ok(1..)) {
                    break;
                }
            }
            Poll::Ready(())
        })
        .await;
    }

    /// Counts memory outside the buffers, if the budget has room for it.
    pub fn hold(&mut self, bytes: usize) -> bool {
        self.held_elsewhere += bytes;
        let fits = self.reserve_memory();
        self.held_elsewhere -= if fits { 0 } else { bytes };
        fits
    }

    /// Waits for the client to read, if too much output is held for it.
    pub async fn make_room(&mut self) -> Result<(), Gone> {
        if self.output.remaining() > LARGE_READ_BYTES {
            self.send_some().await;
        }
        if self.output.remaining() <= SMALL_BYTES
            || self.output.remaining() < MAX_WAITING_BYTES && self.reserve_memory()
        {
            return Ok(());
        }
        // Output that the budget does not cover must not wait for a client that has stalled.
        poll_fn(|context| match self.poll_send(context) {
            Poll::Pending if !self.reserve_memory() => Poll::Ready(Err(Gone)),
            progress => progress,
        })
        .await
    }

    /// Sends what the socket takes at once, and lets other tasks run.
    pub async fn send_some(&mut self) {
        let _ = poll_fn(|context| Poll::Ready(self.poll_send(context))).await;
        tokio::task::yield_now().await;
    }

    pub async fn flush(&mut self) {
        self.activity.excuse(false);
        let _ = poll_fn(|context| self.poll_send(context)).await;
    }

    /// Fits the share of the budget to what is held, if it can.
    pub fn reserve_memory(&mut self) -> bool {
        let buffered = self.input.len() + self.output.remaining();
        self.swollen |= buffered > SMALL_BYTES;
        self.budget.cover(&mut self.share, buffered + self.held_elsewhere).is_ok()
    }

    fn poll_send(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Gone>> {
        let mut stream = Pin::new(&mut *self.stream);
        while self.output.has_remaining() {
            let length = ready!(self.output.poll_write_to(stream.as_mut(), context));
            length.ok().filter(|&it| it > 0).ok_or(Gone)?;
            self.activity.note();
        }
        stream.poll_flush(context).map_err(|_| Gone)
    }
}
