//! Writing one key.

use std::time::Duration;

use hyper::Method;
use hyper::header::{IF_MATCH, IF_NONE_MATCH};

use super::reads::copy;
use super::target::Target;
use super::transport::Call;
use super::{Bytes, Client, Durability, Error, Index, Reply};
use crate::types::MAX_VALUE_BYTES;
use crate::wire::{self, Ttl};

/// A counter, just after an increment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counter {
    /// It is stored as decimal text.
    pub value: i64,
    /// Of the increment.
    pub index: Index,
}

#[derive(Clone, Debug)]
struct Write {
    client: Client,
    call: Call,
    durability: Option<Durability>,
    ttl: Option<Duration>,
    if_index: Option<Index>,
    if_absent: bool,
}

impl Write {
    fn new(client: &Client, method: Method, target: Target, body: Bytes) -> Self {
        let target = target.database(client.database);
        let (client, call) = (client.clone(), Call::write(method, target, body));
        Self { client, call, durability: None, ttl: None, if_index: None, if_absent: false }
    }

    fn finish(self) -> (Client, Call) {
        let Self { client, mut call, .. } = self;
        call.target = call.target.choice("durability", wire::DURABILITY, self.durability);
        call.target = call.target.text("ttl", self.ttl.map(Ttl));
        call.headers.extend(self.if_index.map(|index| (IF_MATCH, format!("\"{index}\""))));
        call.headers.extend(self.if_absent.then(|| (IF_NONE_MATCH, "*".into())));
        (client, call)
    }

    async fn send(self) -> Result<Index, Error> {
        let (client, call) = self.finish();
        // The node's refusal could be missed while the body is still being sent.
        if call.body.len() > MAX_VALUE_BYTES {
            return Err(Error::value_too_large());
        }
        let wire::Written { index } = client.json(&call).await?;
        client.own_writes.on_written(index);
        Ok(index)
    }
}

impl Client {
    /// Stores a value, and gives the index of the write.
    pub fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Put {
        Put(Write::new(self, Method::PUT, Target::new("/v1/kv/", key), copy(value)))
    }

    /// Deletes a key whether or not it exists, and gives the index of the write.
    pub fn delete(&self, key: impl AsRef<[u8]>) -> Delete {
        Delete(Write::new(self, Method::DELETE, Target::new("/v1/kv/", key), Bytes::new()))
    }

    /// Adds to a counter, which starts at zero.
    pub fn incr(&self, key: impl AsRef<[u8]>, by: i64) -> Incr {
        let target = Target::new("/v1/incr/", key).text("by", Some(by));
        Incr(Write::new(self, Method::POST, target, Bytes::new()))
    }
}

/// From [`Client::put`].
#[derive(Clone, Debug)]
#[must_use = "a request is sent when it is awaited"]
pub struct Put(Write);

impl Put {
    /// The default is [`Durability::Memory`], or [`Durability::Disk`] with a condition.
    pub fn durability(self, durability: Durability) -> Self {
        Self(Write { durability: Some(durability), ..self.0 })
    }

    /// Have the key deleted after this long. A put without it takes any deadline away.
    pub fn ttl(self, ttl: Duration) -> Self {
        Self(Write { ttl: Some(ttl), ..self.0 })
    }

    /// Fail with [`Error::ConditionFailed`] unless the key was last written at `index`.
    pub fn if_index(self, index: Index) -> Self {
        Self(Write { if_index: Some(index), ..self.0 })
    }

    /// Fail with [`Error::ConditionFailed`] if the key exists.
    pub fn if_absent(self) -> Self {
        Self(Write { if_absent: true, ..self.0 })
    }
}

impl IntoFuture for Put {
    type Output = Result<Index, Error>;
    type IntoFuture = Reply<Index>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.0.send())
    }
}

/// From [`Client::delete`].
#[derive(Clone, Debug)]
#[must_use = "a request is sent when it is awaited"]
pub struct Delete(Write);

impl Delete {
    /// As [`Put::durability`].
    pub fn durability(self, durability: Durability) -> Self {
        Self(Write { durability: Some(durability), ..self.0 })
    }

    /// As [`Put::if_index`].
    pub fn if_index(self, index: Index) -> Self {
        Self(Write { if_index: Some(index), ..self.0 })
    }
}

impl IntoFuture for Delete {
    type Output = Result<Index, Error>;
    type IntoFuture = Reply<Index>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.0.send())
    }
}

/// From [`Client::incr`]. Its reply is a read, so it always waits until the increment is durable.
#[derive(Clone, Debug)]
#[must_use = "a request is sent when it is awaited"]
pub struct Incr(Write);

impl Incr {
    /// Have the counter deleted after this long, unless it has a deadline already.
    pub fn ttl(self, ttl: Duration) -> Self {
        Self(Write { ttl: Some(ttl), ..self.0 })
    }
}

impl IntoFuture for Incr {
    type Output = Result<Counter, Error>;
    type IntoFuture = Reply<Counter>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move {
            let (client, call) = self.0.finish();
            let wire::Counter { value, index } = client.json(&call).await?;
            Ok(Counter { value, index })
        })
    }
}
