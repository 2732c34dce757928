//! Changes to a string, or to a key's deadline, that depend on what the key holds. Every protocol
//! makes them through these functions.
//!
//! An edit that does not suit the value writes nothing, and the caller decides whether the rest of
//! its request goes on. An edit of the value keeps the key's deadline.

use std::cmp::Ordering;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::events::{EventClass, STRINGS};
use super::{Miss, View, float, is_string};
use crate::cad::{Stored, Timestamp};
use crate::types::{Key, MAX_KEY_BYTES, MAX_VALUE_BYTES};

/// Why an edit does not suit the value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum EditError {
    NotAnInteger,
    Overflow,
    NotAFloat,
    FloatOutOfRange,
    TooLong,
    WrongType,
}

pub type Edited<T> = Result<Result<T, EditError>, Miss>;

/// When a key is to expire.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Expiry {
    Never,
    In(Duration),
    At(Timestamp),
}

impl Expiry {
    pub fn after(ttl: Option<Duration>) -> Self {
        ttl.map_or(Self::Never, Self::In)
    }

    pub fn deadline(self, view: &mut View) -> Result<Option<Timestamp>, Miss> {
        Ok(match self {
            Self::Never => None,
            Self::In(ttl) => Some(view.time()? + ttl),
            Self::At(deadline) => Some(deadline),
        })
    }
}

/// What must hold for a key to get a new deadline. Having none counts as later than any deadline.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ExpireCondition {
    pub has_deadline: Option<bool>,
    /// The new deadline must be strictly later than the old one, or strictly earlier.
    pub later: Option<bool>,
}

/// The value of a record that must be a string, if there is one.
pub fn string(stored: &Option<Stored>) -> Result<Option<&Bytes>, EditError> {
    match stored {
        Some(stored) if !is_string(stored) => Err(EditError::WrongType),
        stored => Ok(stored.as_ref().map(|it| &it.value)),
    }
}

/// Replaces the value with what `change` makes of it, announces that as `event`, and returns it.
pub fn edit(
    view: &mut View,
    key: &Key,
    event: &str,
    change: impl FnOnce(Option<&Bytes>) -> Result<Bytes, EditError>,
) -> Edited<Bytes> {
    let stored = view.get(key)?;
    let value = string(&stored).and_then(change);
    if let Ok(value) = &value {
        view.put(key, value.clone(), stored.and_then(|it| it.deadline))?;
        view.notify(STRINGS, event, key.as_bytes())?;
    }
    Ok(value)
}

/// Adds to a counter, which starts at zero, and returns the sum. `parse` is [`integer`] or
/// [`canonical_integer`]. A counter that has a deadline keeps it, so that a busy counter's window
/// still ends; any other gets `expiry`.
pub fn increment(
    view: &mut View,
    key: &Key,
    by: i64,
    expiry: Expiry,
    parse: fn(&[u8]) -> Option<i64>,
) -> Edited<i64> {
    let stored = view.get(key)?;
    let old = string(&stored)
        .and_then(|old| old.map_or(Some(0), |it| parse(it)).ok_or(EditError::NotAnInteger));
    let sum = old.and_then(|old| old.checked_add(by).ok_or(EditError::Overflow));
    if let Ok(sum) = sum {
        let deadline = stored.and_then(|it| it.deadline).or(expiry.deadline(view)?);
        view.put(key, sum.to_string().into(), deadline)?;
        view.notify(STRINGS, "incrby", key.as_bytes())?;
    }
    Ok(sum)
}

/// Adds `by`, which is decimal text, and returns the sum as text.
pub fn increment_float(view: &mut View, key: &Key, by: &[u8]) -> Edited<Bytes> {
    edit(view, key, "incrbyfloat", |old| float::add(old.map_or(b"0", |it| it), by))
}

/// Writes `bytes` at `offset`, or at the end if there is none. A gap is filled with zeros.
pub fn overwrite(view: &mut View, key: &Key, offset: Option<u64>, bytes: &[u8]) -> Edited<Bytes> {
    edit(view, key, if offset.is_some() { "setrange" } else { "append" }, |old| {
        let old = old.map_or(&[][..], |it| it);
        let start = offset.map_or(Some(old.len()), |offset| usize::try_from(offset).ok());
        let end = start.and_then(|start| start.checked_add(bytes.len()));
        let end = end.filter(|&end| end <= MAX_VALUE_BYTES).ok_or(EditError::TooLong)?;
        let mut value = vec![0; end.max(old.len())];
        value[..old.len()].copy_from_slice(old);
        value[end - bytes.len()..end].copy_from_slice(bytes);
        Ok(value.into())
    })
}

/// Gives a key a new deadline, or deletes it if that has passed. Returns false, and writes nothing,
/// if the key is missing or the condition does not hold.
pub fn set_deadline(
    view: &mut View,
    key: &Key,
    expiry: Expiry,
    condition: ExpireCondition,
) -> Result<bool, Miss> {
    let (stored, deadline) = (view.get(key)?, expiry.deadline(view)?);
    let holds = |stored: &Stored| {
        let [new, old] = [deadline, stored.deadline].map(|it| (it.is_none(), it));
        let direction = |later| if later { Ordering::Greater } else { Ordering::Less };
        condition.has_deadline.is_none_or(|has| has == stored.deadline.is_some())
            && condition.later.is_none_or(|later| new.cmp(&old) == direction(later))
    };
    let Some(stored) = stored.filter(holds) else { return Ok(false) };
    let event = match deadline {
        None => "persist",
        Some(deadline) if deadline <= view.time()? => "del",
        Some(_) => "expire",
    };
    view.store(key, Stored { deadline, ..stored })?;
    view.notify(EventClass::Generic, event, key.as_bytes()).map(|()| true)
}

/// An integer as HTTP takes it: decimal digits, perhaps after a minus sign.
pub fn integer(text: &[u8]) -> Option<i64> {
    // A value can be megabytes of zeros, and this runs under the lock that leases need.
    let text = Some(text).filter(|text| text.len() <= MAX_KEY_BYTES)?;
    str::from_utf8(text).ok().filter(|text| !text.starts_with('+'))?.parse().ok()
}

/// An integer as Redis takes it: exactly as it would be printed, with no leading zero.
pub fn canonical_integer(text: &[u8]) -> Option<i64> {
    let padded = matches!(text, [b'0', _, ..] | [b'-', b'0', ..]);
    (!padded).then(|| integer(text))?
}
