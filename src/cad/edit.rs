//! Writes that depend on what the key holds. One that does not suit it fails alone, and the rest of
//! its transaction goes on.

use std::cmp::Ordering;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Effect, Stored, Timestamp, float};
use crate::types::{Key, MAX_VALUE_BYTES};

/// An edit keeps the key's deadline. Only `Retime` changes it.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Edit {
    Replace(Bytes),
    Append(Bytes),
    /// A gap is filled with zeros.
    Overwrite {
        offset: u64,
        bytes: Bytes,
    },
    Add(i64),
    /// In decimal text.
    AddFloat(Bytes),
    /// Takes the value and the deadline of another key.
    CopyOf(Key),
    Retime(Expiry, ExpireCondition),
    /// Asks a leader of version 1 to delete the key if it is overdue. Later ones do that to every
    /// key that is examined, so here it does nothing.
    Reap,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Expiry {
    Never,
    In(Duration),
    At(Timestamp),
}

/// What must hold for a new deadline to be set. No deadline is later than any.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ExpireCondition {
    pub has_deadline: Option<bool>,
    /// Strictly later than the old one, or strictly earlier.
    pub later: Option<bool>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum EditError {
    NotAnInteger,
    Overflow,
    NotAFloat,
    FloatOutOfRange,
    TooLong,
}

impl Edit {
    pub(super) fn bytes(&self) -> &[u8] {
        match self {
            Self::Replace(bytes) | Self::Append(bytes) | Self::AddFloat(bytes) => bytes,
            Self::Overwrite { bytes, .. } => bytes,
            Self::CopyOf(key) => key.as_bytes(),
            Self::Add(_) | Self::Retime(..) | Self::Reap => &[],
        }
    }

    /// The key that it examines, if it is made to `key`.
    pub(super) fn source<'a>(&'a self, key: &'a Key) -> &'a Key {
        if let Self::CopyOf(other) = self { other } else { key }
    }

    /// `stored` is what its source holds.
    pub(super) fn make(&self, stored: Option<&Stored>, time: Timestamp) -> Effect {
        let (old, deadline) = (stored.map(|it| &it.value), stored.and_then(|it| it.deadline));
        let text = old.map_or(&[][..], |it| it);
        let value = match self {
            Self::Replace(value) => Ok(value.clone()),
            Self::Append(bytes) => overwrite(text, text.len() as u64, bytes),
            Self::Overwrite { offset, bytes } => overwrite(text, *offset, bytes),
            Self::Add(by) => add(old, *by),
            Self::AddFloat(by) => float::add(old.map_or(b"0", |it| it), by),
            Self::CopyOf(_) => return Effect::Edited { value: old.cloned(), deadline },
            Self::Retime(expiry, proviso) => return retime(stored, *expiry, *proviso, time),
            Self::Reap => return Effect::Skipped,
        };
        value.map_or_else(Effect::Unfit, |value| Effect::Edited { value: Some(value), deadline })
    }
}

const REMOVED: Effect = Effect::Edited { value: None, deadline: None };

fn overwrite(old: &[u8], offset: u64, bytes: &[u8]) -> Result<Bytes, EditError> {
    let end = usize::try_from(offset).ok().and_then(|offset| offset.checked_add(bytes.len()));
    let end = end.filter(|&end| end <= MAX_VALUE_BYTES).ok_or(EditError::TooLong)?;
    let mut value = vec![0; end.max(old.len())];
    value[..old.len()].copy_from_slice(old);
    value[end - bytes.len()..end].copy_from_slice(bytes);
    Ok(value.into())
}

fn add(old: Option<&Bytes>, by: i64) -> Result<Bytes, EditError> {
    let old = old.map_or(Some(0), |it| canonical_integer(it)).ok_or(EditError::NotAnInteger)?;
    Ok(old.checked_add(by).ok_or(EditError::Overflow)?.to_string().into())
}

fn retime(
    stored: Option<&Stored>,
    expiry: Expiry,
    proviso: ExpireCondition,
    time: Timestamp,
) -> Effect {
    let deadline = match expiry {
        Expiry::Never => None,
        Expiry::In(ttl) => Some(time + ttl),
        Expiry::At(deadline) => Some(deadline),
    };
    let holds = |stored: &&Stored| {
        let [new, old] = [deadline, stored.deadline].map(|it| (it.is_none(), it));
        let direction = |later| if later { Ordering::Greater } else { Ordering::Less };
        proviso.has_deadline.is_none_or(|has| has == stored.deadline.is_some())
            && proviso.later.is_none_or(|later| new.cmp(&old) == direction(later))
    };
    match stored.filter(holds) {
        None => Effect::Tested(false),
        Some(_) if deadline.is_some_and(|it| it <= time) => REMOVED,
        Some(stored) => Effect::Edited { value: Some(stored.value.clone()), deadline },
    }
}

/// Only as it would be printed: with no plus sign and no leading zero.
pub fn canonical_integer(text: &[u8]) -> Option<i64> {
    let padded = matches!(text, [b'0', _, ..] | [b'-', b'0', ..]);
    super::integer(text).filter(|_| !padded)
}
