//! Testing and changing several keys at one index.

use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use hyper::Method;

use super::target::Target;
use super::transport::Call;
use super::{Client, Durability, Error, Index, Item, Reply};
use crate::wire::{self, MAX_JSON_BYTES, OperationResult, Ttl};

/// Runs one list of operations if every condition holds, and another if not. It has at most 1,000
/// conditions and operations, with 5 MiB of keys and values.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Txn(pub(crate) wire::Txn);

impl Txn {
    /// With no conditions and no operations.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a condition.
    pub fn when(mut self, condition: Condition) -> Self {
        self.0.conditions.push(condition.0);
        self
    }

    /// Adds an operation for when every condition holds.
    pub fn then(mut self, op: Op) -> Self {
        self.0.then.push(op.0);
        self
    }

    /// Adds an operation for when one does not.
    pub fn otherwise(mut self, op: Op) -> Self {
        self.0.otherwise.push(op.0);
        self
    }
}

/// Always base64, since JSON's escapes can make text six times as long.
fn spell(bytes: impl AsRef<[u8]>) -> Option<String> {
    Some(BASE64_STANDARD.encode(bytes))
}

/// Something to expect of a key.
#[derive(Clone, Debug)]
pub struct Condition(wire::Condition);

impl Condition {
    fn on(key: impl AsRef<[u8]>) -> wire::Condition {
        wire::Condition { key_base64: spell(key), ..Default::default() }
    }

    /// It exists, and was last written at `index`.
    pub fn index(key: impl AsRef<[u8]>, index: Index) -> Self {
        Self(wire::Condition { index: Some(index), ..Self::on(key) })
    }

    /// It has this value.
    pub fn value(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
        Self(wire::Condition { value_base64: spell(value), ..Self::on(key) })
    }

    /// It exists.
    pub fn present(key: impl AsRef<[u8]>) -> Self {
        Self(wire::Condition { exists: Some(true), ..Self::on(key) })
    }

    /// It does not exist.
    pub fn absent(key: impl AsRef<[u8]>) -> Self {
        Self(wire::Condition { exists: Some(false), ..Self::on(key) })
    }
}

/// An operation of a [`Txn`]. It sees the operations before it.
#[derive(Clone, Debug)]
#[must_use]
pub struct Op(pub(crate) wire::Operation);

impl Op {
    fn on(op: wire::Op, key: impl AsRef<[u8]>) -> wire::Operation {
        wire::Operation { op, key_base64: spell(key), ..Default::default() }
    }

    /// As [`Client::put`].
    pub fn put(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
        Self(wire::Operation { value_base64: spell(value), ..Self::on(wire::Op::Put, key) })
    }

    /// As [`Client::delete`].
    pub fn delete(key: impl AsRef<[u8]>) -> Self {
        Self(Self::on(wire::Op::Delete, key))
    }

    /// As [`Client::get`].
    pub fn get(key: impl AsRef<[u8]>) -> Self {
        Self(Self::on(wire::Op::Get, key))
    }

    /// As [`Client::incr`].
    pub fn incr(key: impl AsRef<[u8]>, by: i64) -> Self {
        Self(wire::Operation { by: Some(by), ..Self::on(wire::Op::Incr, key) })
    }

    /// Only for a put or an increment.
    pub fn ttl(self, ttl: Duration) -> Self {
        Self(wire::Operation { ttl: Some(Ttl(ttl)), ..self.0 })
    }
}

/// What came of a [`Txn`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TxnOutcome {
    /// Whether every condition held.
    pub succeeded: bool,
    /// Of its writes, or of the state that it saw if it wrote nothing.
    pub index: Index,
    /// One for each operation that ran.
    pub results: Vec<OpResult>,
}

/// What came of an [`Op`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum OpResult {
    /// The value is stored.
    Put,
    /// The key is gone.
    Delete,
    /// `None` if there is no such key.
    Get(Option<Item>),
    /// The counter's new value.
    Incr(i64),
}

impl Client {
    /// Runs a transaction. A condition that does not hold is no error.
    pub fn txn(&self, txn: Txn) -> Commit {
        Commit { client: self.clone(), txn: txn.0, durability: None }
    }
}

/// From [`Client::txn`].
#[derive(Clone, Debug)]
#[must_use = "a request is sent when it is awaited"]
pub struct Commit {
    client: Client,
    txn: wire::Txn,
    durability: Option<Durability>,
}

impl Commit {
    /// The default is [`Durability::Disk`].
    pub fn durability(self, durability: Durability) -> Self {
        Self { durability: Some(durability), ..self }
    }

    async fn send(self) -> Result<TxnOutcome, Error> {
        let Self { client, txn, durability } = self;
        let body = serde_json::to_vec(&txn).expect("a transaction is plain data");
        if body.len() > MAX_JSON_BYTES {
            return Err(Error::rejected(
                "transaction_too_large",
                "the transaction is too large; split it",
            ));
        }
        let target = Target::new("/v1/txn", "").database(client.database);
        let target = target.choice("durability", wire::DURABILITY, durability);
        let repeatable = txn.then.iter().chain(&txn.otherwise).all(|it| it.op == wire::Op::Get);
        let call = Call { repeatable, ..Call::write(Method::POST, target, body.into()) };

        let wire::TxnReply { succeeded, index, results } = client.json(&call).await?;
        client.own_writes.on_written(index);
        let results = results.into_iter().map(|result| match result {
            OperationResult::Put => Ok(OpResult::Put),
            OperationResult::Delete => Ok(OpResult::Delete),
            OperationResult::Get(item) => Item::from_wire(item).map(OpResult::Get),
            OperationResult::Incr { value } => Ok(OpResult::Incr(value)),
        });
        let results = results.collect::<Result<_, _>>().map_err(|cause| call.in_doubt(cause))?;
        Ok(TxnOutcome { succeeded, index, results })
    }
}

impl IntoFuture for Commit {
    type Output = Result<TxnOutcome, Error>;
    type IntoFuture = Reply<TxnOutcome>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.send())
    }
}
