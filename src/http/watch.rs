//! `/v1/watch`, as server-sent events.

use std::io::Write;
use std::iter;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::Either;
use hyper::header::HeaderValue;

use super::encoder::{QUICK_WEIGHT, SharedText};
use super::parameters::{LAST_EVENT_ID, PREFIX, START_AFTER};
use super::reads::readable_parts;
use super::stream::{self, Ending, Sender};
use super::{
    Activity, Api, Arguments, Encoder, Problem, RATCHET_INDEX, Response, Visitor, guarded, header,
};
use crate::cad::{self, KeyRange, Update};
use crate::data::Kind;
use crate::data::rights::Rights;
use crate::node::{Scope, Updates, Watch};
use crate::types::limits::{MAX_UPDATE_BYTES, MAX_WRITES};
use crate::types::{Database, Index};
use crate::wire;

const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(2);
const STALL_LIMIT: Duration = Duration::from_secs(5);

// The client takes the events of one index as a whole. At worst, JSON spells each byte as six.
const _: () = assert!(6 * MAX_UPDATE_BYTES + 200 * MAX_WRITES <= wire::MAX_REPLY_BYTES);

impl Api {
    pub(super) async fn watch(
        &self,
        arguments: &Arguments<'_>,
        activity: &Arc<Activity>,
        visitor: &Visitor,
    ) -> Result<Response, Problem> {
        // A browser that reconnects repeats the URL, and adds how far it has got.
        let after = arguments.get(&LAST_EVENT_ID)?.or(arguments.get(&START_AFTER)?);
        let (database, prefix) = (arguments.database()?, arguments.bound(&PREFIX)?);
        let range = KeyRange::prefix(prefix.clone());
        let parts = readable_parts(&visitor.user.rights, database, range.clone())?;
        let filter = (parts != [range.clone()]).then(|| (visitor.user.rights.clone(), database));
        let watch =
            self.node.watch(database, prefix, arguments.shows_collections()?, after).await?;

        let (sender, events) = stream::open(activity.clone(), STALL_LIMIT, Ending::Anywhere);
        let mut response = guarded("text/event-stream", Either::Right(events));
        response.headers_mut().insert(RATCHET_INDEX, header(watch.index().to_string()));
        // nginx would hold the events back until they fill a buffer.
        response.headers_mut().insert("x-accel-buffering", HeaderValue::from_static("no"));
        let stream = Stream {
            sender,
            encoder: self.watch_encoder.clone(),
            quiet: HEARTBEAT_INTERVAL.min(self.gate.limits.stall_timeout / 2),
            filter,
        };
        let (gate, credential) = (self.gate.clone(), visitor.credential);
        let running = stream.run(watch, move || {
            let user = gate.access.identify(credential);
            user.is_some_and(|it| {
                readable_parts(&it.rights, database, range.clone()).as_ref() == Ok(&parts)
            })
        });
        tokio::spawn(self.gate.closing.clone().run_until_cancelled_owned(running));
        Ok(response)
    }
}

struct Stream {
    sender: Sender,
    encoder: Encoder,
    quiet: Duration,
    /// For a user that may read only some of the keys with the watch's prefix.
    filter: Option<(Arc<Rights>, Database)>,
}

impl Stream {
    /// Whenever the stream ends, the watcher can resume from the last id that it has.
    /// It ends when the keys that the user may read are no longer the same.
    async fn run(self, mut watch: Watch, has_same_rights: impl Fn() -> bool) -> Option<()> {
        let mut texts = vec![heartbeat(watch.index())];
        while has_same_rights() {
            for (text, _shared) in texts {
                self.sender.send(text).await?;
            }
            let mut updates = tokio::select! {
                updates = watch.next(self.quiet) => updates?,
                () = self.sender.closed() => return None,
            };
            if let Some((rights, database)) = &self.filter {
                updates.list.retain_mut(|(_, update)| {
                    update.retain(|write| rights.may_read(*database, write.address.key.as_bytes()));
                    !update.is_empty()
                });
            }
            texts = match updates.list.is_empty() {
                true => vec![heartbeat(watch.index())],
                false => self.encode(updates, watch.scope()).await?,
            };
        }
        self.sender.activity.hang_up();
        None
    }

    async fn encode(&self, mut updates: Updates, scope: Scope) -> Option<Vec<Text>> {
        let weigh =
            |(_, update): &(Index, Update)| update.iter().map(cad::Write::weight).sum::<usize>();
        let (mut texts, mut list) =
            (Vec::new(), std::mem::take(&mut updates.list).into_iter().peekable());
        while let Some(first) = list.next() {
            let (index, weight) = (first.0, weigh(&first));
            // Other watchers of the same scope may have other rights.
            if weight > QUICK_WEIGHT && self.filter.is_none() {
                let shared = self.encoder.shared(index, scope.clone());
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
            let key = write.address.key.as_bytes();
            let item = match &write.value {
                Some(value) => wire::Item::of_kind(key, Kind::of(write.kind), value, index, None),
                None => wire::Item::new(key, None, Some(index), None),
            };
            text.extend(b"data: ");
            serde_json::to_writer(&mut text, &item).expect("an item is plain data");
            text.extend(b"\n\n");
        }
    }
    text.into()
}
