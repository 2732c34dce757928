//! What a blocking command waits for.
//!
//! Its function never waits. It gives a null if there is nothing to take, which within `MULTI` is the
//! reply. Otherwise the connection waits until one of the keys changes, and runs the function again.

use std::time::Duration;

use bytes::Bytes;

use crate::data::collections::{Body, Collection};
use crate::data::{Double, Error, Kind, Reply, View, canonical_integer};

/// Gives `None` if the command, with these arguments, does not block.
pub type FindWait = fn(&[Bytes]) -> Option<Wait>;

pub struct Wait {
    pub keys: Vec<Bytes>,
    pub timeout: Option<Duration>,
    pub wants: Wants,
}

/// Clients that want the same of a key take turns, in the order in which they came.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Wants {
    Pop(Kind),
    /// New entries for the consumer group of this name.
    Delivery(Bytes),
    /// To read new entries, which takes them from nobody.
    Look,
}

impl Wait {
    /// `None` if the timeout is malformed, which the command's function then reports.
    pub fn to_pop(kind: Kind, keys: &[Bytes], seconds: &[u8]) -> Option<Self> {
        let timeout = timeout_in_seconds(seconds).ok()?;
        Some(Self { keys: keys.into(), timeout, wants: Wants::Pop(kind) })
    }

    /// For a command whose arguments are some keys and then a timeout.
    pub fn on_leading_keys(kind: Kind, arguments: &[Bytes]) -> Option<Self> {
        let (seconds, keys) = arguments.split_last()?;
        Self::to_pop(kind, keys, seconds)
    }
}

/// `None` is for ever.
pub fn timeout_in_seconds(text: &[u8]) -> Result<Option<Duration>, Reply> {
    let seconds = Double::parse(text);
    let seconds =
        seconds.ok_or_else(|| Reply::error("ERR timeout is not a float or out of range"))?;
    timeout((seconds * 1000.0).ceil() as i64)
}

pub fn timeout_in_millis(text: &[u8]) -> Result<Option<Duration>, Reply> {
    let millis = canonical_integer(text);
    timeout(millis.ok_or_else(|| Reply::error("ERR timeout is not an integer or out of range"))?)
}

fn timeout(millis: i64) -> Result<Option<Duration>, Reply> {
    /// Redis refuses a timeout that would overflow once today's date is added to it.
    const MAX_MILLIS: i64 = i64::MAX - (1 << 42);
    match millis {
        ..0 => Err(Reply::error("ERR timeout is negative")),
        0 => Ok(None),
        1..=MAX_MILLIS => Ok(Some(Duration::from_millis(millis as u64))),
        _ => Err(Reply::error("ERR timeout is out of range")),
    }
}

/// The first of these keys that exists. A client that is already waiting passes over a key that has
/// come to hold another type, and goes on waiting.
pub fn first_to_pop<T: Body>(
    view: &mut View,
    names: &[Bytes],
) -> Result<Option<Collection<T>>, Error> {
    for name in names {
        match Collection::open(view, name) {
            Ok(collection) if collection.exists() => return Ok(Some(collection)),
            Ok(_) => {}
            Err(Error::Refused(_)) if view.is_retry => {}
            Err(error) => return Err(error),
        }
    }
    Ok(None)
}
