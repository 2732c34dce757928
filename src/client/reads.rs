//! Reading a key, or a page of keys.

use std::time::Duration;

use hyper::Response;

use super::target::Target;
use super::{Bytes, Client, Consistency, Error, Index, Reply};
use crate::types::Kind;
use crate::wire::{self, Ttl, join};

/// A key that exists.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Item {
    /// The key.
    pub key: Bytes,
    /// Its value.
    pub value: Bytes,
    /// Of the write that stored the value.
    pub index: Index,
    /// How much longer the key has to live, if it has a deadline.
    pub ttl: Option<Duration>,
    /// Only the command line asks for collections, whose value is empty.
    pub(crate) kind: Kind,
}

impl Item {
    /// `None` for a key without a value.
    pub(super) fn from_wire(item: wire::Item) -> Result<Option<Self>, String> {
        let key = join("key", item.key, item.key_base64)?.ok_or("an item has no key")?;
        let value = join("value", item.value.flatten(), item.value_base64)?;
        let ttl = item.ttl.map(|Ttl(ttl)| ttl);
        let (value, kind) =
            (value.or(item.kind.map(|_| Bytes::new())), item.kind.unwrap_or(Kind::String));
        Ok(value.zip(item.index).map(|(value, index)| Self { key, value, index, ttl, kind }))
    }

    fn from_reply(key: Bytes, reply: Response<Bytes>) -> Option<Self> {
        let header = |name| reply.headers().get(name)?.to_str().ok();
        let index = header("etag")?.trim_matches('"').parse().ok()?;
        let ttl = header("ratchet-ttl").map(str::parse).transpose().ok()?.map(|Ttl(ttl)| ttl);
        Some(Self { key, value: reply.into_body(), index, ttl, kind: Kind::String })
    }
}

/// Keys in order, as they were at one index.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Page {
    /// The keys and their values.
    pub items: Vec<Item>,
    /// A watch that starts after this index misses no change to the page.
    pub index: Index,
    /// For [`Scan::cursor`]. `None` on the last page.
    pub cursor: Option<String>,
    /// Whether the user may read only part of the range, so that other keys are left out.
    pub filtered: bool,
}

impl Client {
    /// Reads a key. Gives `None` if there is no such key.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Get {
        Get { client: self.clone(), key: copy(key), consistency: None, after: None }
    }

    /// Reads a page of the keys that start with `prefix`, which may be empty.
    pub fn scan(&self, prefix: impl AsRef<[u8]>) -> Scan {
        let (start, end, limit, cursor, shows_collections) = Default::default();
        Scan { read: self.get(prefix), start, end, limit, cursor, shows_collections }
    }
}

pub(super) fn copy(bytes: impl AsRef<[u8]>) -> Bytes {
    Bytes::copy_from_slice(bytes.as_ref())
}

/// From [`Client::get`].
#[derive(Clone, Debug)]
#[must_use = "a request is sent when it is awaited"]
pub struct Get {
    client: Client,
    key: Bytes,
    consistency: Option<Consistency>,
    after: Option<Index>,
}

impl Get {
    /// The default is [`Consistency::Monotonic`]. An eventual read may miss this client's writes.
    pub fn consistency(self, consistency: Consistency) -> Self {
        Self { consistency: Some(consistency), ..self }
    }

    /// Also reflect this write, which some other client made.
    pub fn after(self, write: Index) -> Self {
        Self { after: Some(write), ..self }
    }
}

impl IntoFuture for Get {
    type Output = Result<Option<Item>, Error>;
    type IntoFuture = Reply<Option<Item>>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move {
            let Self { client, key, consistency, after } = &self;
            let send = |call| async move { client.send(&call).await };
            let target = Target::new("/v1/kv/", key).database(client.database);
            match client.reflecting(*consistency, *after, target, send).await {
                Ok(reply) => Item::from_reply(key.clone(), reply)
                    .map(Some)
                    .ok_or_else(|| Error::NotDone("the reply has no index".into())),
                Err(Error::Rejected { code, .. }) if code == "not_found" => Ok(None),
                Err(error) => Err(error),
            }
        })
    }
}

/// From [`Client::scan`].
#[derive(Clone, Debug)]
#[must_use = "a request is sent when it is awaited"]
pub struct Scan {
    /// Its key is the prefix.
    read: Get,
    start: Option<Bytes>,
    end: Option<Bytes>,
    limit: Option<usize>,
    cursor: Option<String>,
    pub(crate) shows_collections: bool,
}

impl Scan {
    /// Only keys from this one on.
    pub fn start(self, key: impl AsRef<[u8]>) -> Self {
        Self { start: Some(copy(key)), ..self }
    }

    /// Only keys before this one. Empty is the same as no end.
    pub fn end(self, key: impl AsRef<[u8]>) -> Self {
        Self { end: Some(copy(key)), ..self }
    }

    /// The most items on the page: up to 10,000, and 1,000 by default. It also ends at 2 MiB.
    pub fn limit(self, items: usize) -> Self {
        Self { limit: Some(items), ..self }
    }

    /// Go on where an earlier page of the same scan ended.
    pub fn cursor(self, cursor: impl Into<String>) -> Self {
        Self { cursor: Some(cursor.into()), ..self }
    }

    /// As [`Get::consistency`].
    pub fn consistency(self, consistency: Consistency) -> Self {
        Self { read: self.read.consistency(consistency), ..self }
    }

    /// As [`Get::after`].
    pub fn after(self, write: Index) -> Self {
        Self { read: self.read.after(write), ..self }
    }
}

impl IntoFuture for Scan {
    type Output = Result<Page, Error>;
    type IntoFuture = Reply<Page>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move {
            let Get { client, key: prefix, consistency, after } = &self.read;
            let target = Target::new("/v1/kv", "")
                .database(client.database)
                .bytes("prefix", Some(prefix))
                .bytes("start", self.start)
                .bytes("end", self.end)
                .text("limit", self.limit)
                .bytes("cursor", self.cursor)
                .text("types", self.shows_collections.then_some("all"));
            let send = |call| async move { client.json(&call).await };
            let wire::Page { items, index, cursor, filtered } =
                client.reflecting(*consistency, *after, target, send).await?;
            let items = items.into_iter().filter_map(|item| Item::from_wire(item).transpose());
            Ok(Page {
                filtered,
                items: items.collect::<Result<_, _>>().map_err(Error::NotDone)?,
                index,
                cursor,
            })
        })
    }
}
