//! Stores keys in transactions that are as large as the connection to the cluster allows.

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use bytes::Bytes;
use hyper::StatusCode;
use tokio::runtime::Runtime;

use super::super::output::text;
use super::collections::Part;
use super::{Failure, Outcome};
use crate::client::{Client, Database, Error, Op, Txn};
use crate::types::MAX_TRANSACTION_PARTS;
use crate::wire::{self, Ttl};

const FIRST_MAX_BYTES: usize = 1 << 20;
/// About what JSON adds to a key and its value.
const OVERHEAD_BYTES: usize = 40;
/// What an element counts for beside its JSON. Other writers wait while a batch of them is stored.
const ELEMENT_BYTES: usize = 400;
const ATTEMPTS: usize = 5;

pub struct Put {
    pub database: Database,
    pub key: Bytes,
    pub value: Bytes,
    pub collection: Option<Part>,
    pub expiry: Option<Expiry>,
}

#[derive(Clone, Copy)]
pub enum Expiry {
    /// This long after the key is stored.
    After(Ttl),
    /// At this time, however long the key has waited in a queue.
    At(Instant),
}

impl Expiry {
    /// The time to live of a key that is stored now.
    fn ttl(self) -> Ttl {
        match self {
            Self::After(ttl) => ttl,
            Self::At(deadline) => {
                Ttl::remaining(deadline.saturating_duration_since(Instant::now()))
            }
        }
    }
}

impl Put {
    /// About how much it adds to a batch. This serialises the elements, so a queue keeps the result.
    fn measure(&self) -> usize {
        let elements =
            self.collection.as_ref().and_then(|it| serde_json::to_vec(&it.elements).ok());
        let count = self.collection.as_ref().map_or(0, |it| it.elements.len());
        self.key.len()
            + self.value.len()
            + elements.map_or(0, |it| it.len())
            + OVERHEAD_BYTES
            + count * ELEMENT_BYTES
    }

    /// Whether a cluster of version 1 would refuse it.
    pub fn needs_version_2(&self) -> bool {
        self.database != Database::FIRST || self.collection.is_some()
    }

    fn op(&self) -> Op {
        let mut put = Op::put(self.key.clone(), self.value.clone());
        if let Some(Part { kind, offset, elements, .. }) = self.collection.clone() {
            let (kind, offset, elements) = (Some(kind), Some(offset), Some(elements));
            put.0 = wire::Operation { value_base64: None, kind, offset, elements, ..put.0 };
        }
        self.expiry.into_iter().fold(put, |put, expiry| put.ttl(expiry.ttl().0))
    }
}

/// The keys that wait to be stored in one database. They stay in order, so that of two values for
/// one key, the later is kept.
#[derive(Default)]
struct Queue {
    /// Each with its [size](Put::measure).
    puts: VecDeque<(Put, usize)>,
    bytes: usize,
}

impl Queue {
    fn has_a_full_batch(&self, max_bytes: usize) -> bool {
        self.puts.len() >= MAX_TRANSACTION_PARTS || self.bytes > max_bytes
    }

    /// How many keys go into the next batch, and their size. The first goes whatever its size.
    fn next_batch(&self, max_bytes: usize) -> (usize, usize) {
        let (mut count, mut bytes) = (0, 0);
        for (_, size) in self.puts.iter().take(MAX_TRANSACTION_PARTS) {
            if count > 0 && bytes + size > max_bytes {
                break;
            }
            (count, bytes) = (count + 1, bytes + size);
        }
        (count, bytes)
    }
}

/// A transaction writes to one database, so each has a queue of its own. With a single queue, a file
/// that alternates between databases would take a transaction for every key.
pub struct Batches<'a> {
    client: &'a Client,
    queues: BTreeMap<Database, Queue>,
    /// A batch ends before the key that would take it past this. Each 413 lowers it.
    max_bytes: usize,
    /// Whether anything may have been stored so far.
    pub sent: bool,
}

impl<'a> Batches<'a> {
    pub fn new(client: &'a Client) -> Self {
        Self { client, queues: BTreeMap::new(), max_bytes: FIRST_MAX_BYTES, sent: false }
    }

    /// Queues a key, and stores the batches that are then full.
    pub fn add(&mut self, put: Put, runtime: &Runtime) -> Outcome {
        let (database, size) = (put.database, put.measure());
        let queue = self.queues.entry(database).or_default();
        queue.bytes += size;
        queue.puts.push_back((put, size));
        while self.queues[&database].has_a_full_batch(self.max_bytes) {
            runtime.block_on(self.send_one(database))?;
        }
        Ok(())
    }

    /// Stores every key that is still queued.
    pub async fn flush(&mut self) -> Outcome {
        while let Some((&database, _)) = self.queues.iter().find(|(_, it)| !it.puts.is_empty()) {
            self.send_one(database).await?;
        }
        Ok(())
    }

    /// Stores the first keys of a database's queue, and returns once a majority has them on disk. If
    /// the batch is refused as too large, it only makes the next one smaller.
    async fn send_one(&mut self, database: Database) -> Outcome {
        let queue = &self.queues[&database];
        let (count, bytes) = queue.next_batch(self.max_bytes);
        let outcome = self.commit(database, count).await;
        let queue = self.queues.entry(database).or_default();
        match outcome {
            Ok(()) => {
                queue.puts.drain(..count);
                queue.bytes -= bytes;
            }
            Err(Error::Rejected { status: Some(413), .. }) if count > 1 => {
                self.max_bytes = bytes / 2
            }
            Err(error) if is_refused_by_a_proxy(&error) => {
                let (Put { key, value, .. }, _) = &queue.puts[0];
                return Err(Failure::input(format!(
                    "a proxy in front of the node refuses the value of `{}`, which has {} bytes, \
                     as too large (413); raise the proxy's limit on bodies to 8 MiB, which in \
                     nginx is `client_max_body_size 8m`, or name a node in --endpoints",
                    text(key),
                    value.len()
                )));
            }
            Err(error) => return Err(error.into()),
        }
        Ok(())
    }

    /// Sends the first `count` keys of a queue. A batch in doubt is sent again, since it would only
    /// store the same values twice.
    async fn commit(&mut self, database: Database, count: usize) -> Result<(), Error> {
        let client = self.client.clone().with_database(database);
        for attempt in 1.. {
            let ops = self.queues[&database].puts.range(..count).map(|(put, _)| put.op());
            let outcome = client.txn(ops.fold(Txn::new(), Txn::then)).await;
            self.sent |= matches!(outcome, Ok(_) | Err(Error::OutcomeUnknown(_)));
            match outcome {
                Ok(_) => break,
                Err(Error::OutcomeUnknown(_)) if attempt < ATTEMPTS => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

/// Whether the reply was a 413 that did not come from a node, which would have explained it.
fn is_refused_by_a_proxy(error: &Error) -> bool {
    let Error::Rejected { code, status: Some(status), .. } = error else { return false };
    code == "unexpected_reply" && StatusCode::PAYLOAD_TOO_LARGE == *status
}
