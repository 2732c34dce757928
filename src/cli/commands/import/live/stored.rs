//! Reads keys back from Ratchet, for `--verify`.

use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::fingerprint::Fingerprint;
use crate::client::{Client, Consistency, Error, Item, Op, OpResult, Txn};
use crate::types::MAX_TRANSACTION_PARTS;

/// How many keys are being read at a time, where each needs requests of its own.
const CONCURRENCY: usize = 8;

/// All that is compared of a key.
pub struct State {
    pub contents: Fingerprint,
    pub deadline: Option<Instant>,
}

impl State {
    /// For a time to live that has just been read.
    fn new(contents: Fingerprint, ttl: Option<Duration>) -> Self {
        Self { contents, deadline: ttl.map(|ttl| Instant::now() + ttl) }
    }

    fn of_string(item: Item) -> Self {
        Self::new(Fingerprint::of_string(&item.value), item.ttl)
    }
}

/// The state of each key, or `None` where it is missing. `are_strings` is only a guess.
pub async fn states(
    client: &Client,
    keys: &[&Bytes],
    are_strings: bool,
) -> Result<Vec<Option<State>>, Error> {
    let mut states = Vec::new();
    for keys in keys.chunks(MAX_TRANSACTION_PARTS) {
        if are_strings && let Some(strings) = strings(client, keys).await? {
            states.extend(strings);
        } else {
            let reads = stream::iter(keys).map(|key| state(client, key)).buffered(CONCURRENCY);
            states.extend(reads.try_collect::<Vec<_>>().await?);
        }
    }
    Ok(states)
}

/// Reads strings in one transaction. `None` if that is refused, as it is if they are too large
/// together, or if one is a collection.
async fn strings(client: &Client, keys: &[&Bytes]) -> Result<Option<Vec<Option<State>>>, Error> {
    let results = match client.txn(keys.iter().map(Op::get).fold(Txn::new(), Txn::then)).await {
        Err(Error::Rejected { .. }) => return Ok(None),
        outcome => outcome?.results,
    };
    let states = results.into_iter().map(|result| match result {
        OpResult::Get(item) => item.map(State::of_string),
        _ => None,
    });
    Ok(Some(states.collect()))
}

/// Reads a key of any type.
async fn state(client: &Client, key: &[u8]) -> Result<Option<State>, Error> {
    let (mut contents, mut cursor) = (None, None::<String>);
    loop {
        let page = match client.elements(key, cursor.as_deref(), Consistency::Linearizable).await {
            Err(Error::Rejected { code, .. }) if code == "wrong_type" => {
                let item = client.get(key).consistency(Consistency::Linearizable).await?;
                return Ok(item.map(State::of_string));
            }
            outcome => outcome?,
        };
        let Some(page) = page else { return Ok(None) };
        let contents = contents.get_or_insert(Fingerprint::of_empty(page.kind));
        page.elements.into_iter().for_each(|element| contents.add(element));
        cursor = page.cursor;
        if cursor.is_none() {
            return Ok(Some(State::new(*contents, page.ttl.map(|ttl| ttl.0))));
        }
    }
}
