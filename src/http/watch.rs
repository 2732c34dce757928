//! `/v1/watch`, as server-sent events.

use std::convert::Infallible;
use std::io::Write;
use std::iter;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::Either;
use hyper::body::{Body, Frame};
use hyper::header::HeaderName;
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::encoder::{QUICK_WEIGHT, SharedText};
use super::parameters::{LAST_EVENT_ID, PREFIX, START_AFTER};
use super::{Activity, Api, Arguments, Encoder, Problem, Response, guarded, header};
use crate::cad::{self, Index, Update};
use crate::node::{Updates, Watch};
use crate::wire;

const RATCHET_INDEX: HeaderName = HeaderName::from_static("ratchet-index");
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(2);
/// A watcher is dropped if it takes longer than this over one piece.
const STALL_LIMIT: Duration = Duration::from_secs(5);
const PIECE_BYTES: usize = 64 << 10;

pub struct Events(mpsc::Receiver<Bytes>);

impl Body for Events {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        self.0.poll_recv(context).map(|piece| piece.map(|piece| Ok(Frame::data(piece))))
    }
}

impl Api {
    pub(super) async fn watch(
        &self,
        arguments: &Arguments<'_>,
        activity: &Arc<Activity>,
    ) -> Result<Response, Problem> {
        // A browser that reconnects repeats the URL, and adds how far it has got.
        let after = arguments.get(&LAST_EVENT_ID)?.or(arguments.get(&START_AFTER)?);
        let watch = self.node.watch(arguments.bound(&PREFIX)?, after).await?;

        let (pieces, events) = mpsc::channel(1);
        let mut response = guarded("text/event-stream", Either::Right(Events(events)));
        response.headers_mut().insert(RATCHET_INDEX, header(watch.index().to_string()));
        let stream = Stream {
            pieces,
            activity: activity.clone(),
            encoder: self.watch_encoder.clone(),
            quiet: HEARTBEAT_INTERVAL.min(self.limits.stall_timeout / 2),
        };
        tokio::spawn(self.closing.clone().run_until_cancelled_owned(stream.run(watch)));
        Ok(response)
    }
}

struct Stream {
    pieces: mpsc::Sender<Bytes>,
    activity: Arc<Activity>,
    encoder: Encoder,
    quiet: Duration,
}

impl Stream {
    /// Whenever the stream ends, the watcher can resume from the last id that it has.
    async fn run(self, mut watch: Watch) -> Option<()> {
        let mut texts = vec![heartbeat(watch.index())];
        loop {
            for (text, _shared) in texts {
                self.send(text).await?;
            }
            let updates = tokio::select! {
                updates = watch.next(self.quiet) => updates?,
                () = self.pieces.closed() => return None,
            };
            texts = match updates.list.is_empty() {
                true => vec![heartbeat(watch.index())],
                false => self.encode(updates, watch.prefix()).await?,
            };
        }
    }

    async fn encode(&self, mut updates: Updates, prefix: &Bytes) -> Option<Vec<Text>> {
        let weigh =
            |(_, update): &(Index, Update)| update.iter().map(cad::Write::weight).sum::<usize>();
        let (mut texts, mut list) =
            (Vec::new(), std::mem::take(&mut updates.list).into_iter().peekable());
        while let Some(first) = list.next() {
            let (index, weight) = (first.0, weigh(&first));
            if weight > QUICK_WEIGHT {
                let shared = self.encoder.shared(index, prefix.clone());
                let make = async || self.encoder.run(weight, || encode(vec![first])).await.ok();
                let text = shared.get_or_init(make).await.clone()?;
                texts.push((text, Some(shared)));
            } else {
                let mut small = vec![first];
                small.extend(iter::from_fn(|| list.next_if(|it| weigh(it) <= QUICK_WEIGHT)));
                let weight = small.iter().map(weigh).sum();
                texts.push((self.encoder.run(weight, || encode(small)).await.ok()?, None));
            }
        }
        Some(texts)
    }

    async fn send(&self, mut text: Bytes) -> Option<()> {
        while !text.is_empty() {
            let piece = text.split_to(text.len().min(PIECE_BYTES));
            let Ok(sent) = timeout(STALL_LIMIT, self.pieces.send(piece)).await else {
                self.activity.hang_up();
                return None;
            };
            sent.ok()?;
            self.activity.note();
        }
        Some(())
    }
}

/// While it is held, other watchers can use a text that is shared.
type Text = (Bytes, Option<SharedText>);

/// An id alone is no event, and keeps a quiet watcher's place from growing old.
fn heartbeat(reached: Index) -> Text {
    (format!("id: {reached}\n\n").into(), None)
}

fn encode(updates: Vec<(Index, Update)>) -> Bytes {
    let mut text = Vec::new();
    for (index, update) in updates {
        for (count, write) in (1..).zip(&update) {
            let kind = if write.value.is_some() { "put" } else { "delete" };
            let _ = writeln!(text, "event: {kind}");
            if count == update.len() {
                let _ = writeln!(text, "id: {index}");
            }
            let item =
                wire::Item::new(write.key.as_bytes(), write.value.as_deref(), Some(index), None);
            text.extend(b"data: ");
            serde_json::to_writer(&mut text, &item).expect("an item is plain data");
            text.extend(b"\n\n");
        }
    }
    text.into()
}
