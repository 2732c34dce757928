//! Stores keys in transactions that are as large as the connection to the cluster allows.

use std::collections::VecDeque;

use bytes::Bytes;

use super::super::output::text;
use super::{Failure, Outcome};
use crate::client::{Client, Error, Op, Txn};
use crate::types::MAX_TRANSACTION_PARTS;
use crate::wire::Ttl;

const FIRST_MAX_BYTES: usize = 1 << 20;
/// About what JSON adds to a key and its value.
const OVERHEAD_BYTES: usize = 40;
const ATTEMPTS: usize = 5;

pub struct Put {
    pub key: Bytes,
    pub value: Bytes,
    pub ttl: Option<Ttl>,
}

impl Put {
    fn bytes(&self) -> usize {
        self.key.len() + self.value.len() + OVERHEAD_BYTES
    }

    fn op(&self) -> Op {
        let put = Op::put(self.key.clone(), self.value.clone());
        self.ttl.into_iter().fold(put, |put, Ttl(ttl)| put.ttl(ttl))
    }
}

/// Keeps the keys in order, so that of two values for one key, the later stays.
pub struct Batches<'a> {
    client: &'a Client,
    waiting: VecDeque<Put>,
    waiting_bytes: usize,
    /// A batch ends before the key that would take it past this. Each 413 lowers it.
    max_bytes: usize,
    /// Whether anything may have been stored so far.
    pub sent: bool,
}

impl<'a> Batches<'a> {
    pub fn new(client: &'a Client) -> Self {
        let waiting = VecDeque::new();
        Self { client, waiting, waiting_bytes: 0, max_bytes: FIRST_MAX_BYTES, sent: false }
    }

    pub fn add(&mut self, put: Put) {
        self.waiting_bytes += put.bytes();
        self.waiting.push_back(put);
    }

    pub fn has_a_full_batch(&self) -> bool {
        self.waiting.len() >= MAX_TRANSACTION_PARTS || self.waiting_bytes > self.max_bytes
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    /// Stores the first of the waiting keys, and returns once a majority has them on disk. If the
    /// batch is too large for a proxy, it only makes the next one smaller.
    pub async fn send_one(&mut self) -> Outcome {
        let (count, bytes) = self.next_batch();
        let txn = self.waiting.range(..count).map(Put::op).fold(Txn::new(), Txn::then);
        match self.commit(txn).await {
            Ok(()) => {
                self.waiting.drain(..count);
                self.waiting_bytes -= bytes;
            }
            Err(error) if is_refused_by_a_proxy(&error) && count > 1 => self.max_bytes = bytes / 2,
            Err(error) if is_refused_by_a_proxy(&error) => {
                let Put { key, value, .. } = &self.waiting[0];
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

    /// How many keys go into the next batch, and their size. The first goes whatever its size.
    fn next_batch(&self) -> (usize, usize) {
        let (mut count, mut bytes) = (0, 0);
        for put in self.waiting.iter().take(MAX_TRANSACTION_PARTS) {
            if count > 0 && bytes + put.bytes() > self.max_bytes {
                break;
            }
            (count, bytes) = (count + 1, bytes + put.bytes());
        }
        (count, bytes)
    }

    /// A batch in doubt is sent again, since it would only store the same values twice.
    async fn commit(&mut self, txn: Txn) -> Result<(), Error> {
        for attempt in 1.. {
            let outcome = self.client.txn(txn.clone()).await;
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
    matches!(error, Error::Rejected { code, detail } if code == "unexpected_reply" && detail.contains("413"))
}
