//! Parsers for the kinds of argument that several commands take, with Redis's error texts.

use std::ops::{Range, RangeInclusive};
use std::time::Duration;

use bytes::Bytes;

use super::Error;
use crate::cad::Timestamp;
use crate::data::collections::End;
use crate::data::edits::{EditError, Expiry};
use crate::data::{Double, Reply, View, canonical_integer};
use crate::types::{Database, Key};

/// For a command that may create the key. Any other uses [`View::find`].
pub fn key(name: &Bytes) -> Result<Key, Reply> {
    Ok(name.try_into()?)
}

pub fn integer(text: &[u8]) -> Result<i64, Reply> {
    Ok(canonical_integer(text).ok_or(EditError::NotAnInteger)?)
}

pub fn integer_within(text: &[u8], range: RangeInclusive<i64>) -> Result<i64, Reply> {
    Some(integer(text)?).filter(|number| range.contains(number)).ok_or_else(|| {
        let (min, max) = range.into_inner();
        Reply::error(format_args!("ERR value is out of range, value must between {min} and {max}"))
    })
}

/// `complaint` is the error, both for a smaller number and for what is no number.
pub fn at_least(least: u64, text: &[u8], complaint: &str) -> Result<u64, Reply> {
    let number = canonical_integer(text).and_then(|number| u64::try_from(number).ok());
    number
        .filter(|&number| number >= least)
        .ok_or_else(|| Reply::error(format_args!("ERR {complaint}")))
}

/// As in Redis, that includes zero.
pub fn positive(text: &[u8]) -> Result<u64, Reply> {
    at_least(0, text, "value is out of range, must be positive")
}

pub fn double(text: &[u8]) -> Result<f64, Reply> {
    Ok(Double::parse(text).ok_or(EditError::NotAFloat)?)
}

/// The ranks from `start` to `stop`, both included, out of `len`. A negative one counts from the end.
pub fn ranks(start: i64, stop: i64, len: u64) -> Range<u64> {
    let rank = |at: i64| i128::from(at) + if at < 0 { len.into() } else { 0 };
    let [start, end] = [rank(start), rank(stop) + 1].map(|at| at.clamp(0, len.into()) as u64);
    if start < end { start..end } else { 0..0 }
}

impl End {
    pub fn choose<T>(self, [left, right]: [T; 2]) -> T {
        if self == Self::Left { left } else { right }
    }

    /// `names` are the words for the left and the right.
    pub fn parse(word: &[u8], [left, right]: [&str; 2]) -> Result<Self, Reply> {
        match lowercase(word) {
            word if word == left => Ok(Self::Left),
            word if word == right => Ok(Self::Right),
            _ => Err(Reply::syntax_error()),
        }
    }
}

/// The arguments of LMPOP and ZMPOP.
pub struct MultiPop<'a> {
    pub names: &'a [Bytes],
    pub end: End,
    pub count: u64,
}

impl<'a> MultiPop<'a> {
    pub fn parse(arguments: &'a [Bytes], ends: [&str; 2]) -> Result<Self, Reply> {
        let keys = at_least(1, &arguments[0], "numkeys should be greater than 0")?;
        let Some((names, [end, options @ ..])) = arguments[1..].split_at_checked(keys as usize)
        else {
            return Err(Reply::syntax_error());
        };
        let (end, mut count) = (End::parse(end, ends)?, None);
        for option in options.chunks(2) {
            count = match (&*lowercase(&option[0]), option.get(1), count) {
                ("count", Some(text), None) => {
                    Some(at_least(1, text, "count should be greater than 0")?)
                }
                _ => return Err(Reply::syntax_error()),
            };
        }
        Ok(Self { names, end, count: count.unwrap_or(1) })
    }
}

pub fn database(text: &[u8]) -> Result<Database, Reply> {
    let number = integer_within(text, i32::MIN.into()..=i32::MAX.into())?;
    let database = u8::try_from(number).ok().and_then(|number| number.try_into().ok());
    database.ok_or_else(|| Reply::error("ERR DB index is out of range"))
}

/// For matching an option's name.
pub fn lowercase(word: &[u8]) -> String {
    String::from_utf8_lossy(&word[..word.len().min(32)]).to_ascii_lowercase()
}

/// How a command states a deadline.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Unit {
    Seconds,
    Millis,
    UnixSeconds,
    UnixMillis,
}

impl Unit {
    pub fn of_option(name: &str) -> Option<Self> {
        match name {
            "ex" => Some(Self::Seconds),
            "px" => Some(Self::Millis),
            "exat" => Some(Self::UnixSeconds),
            "pxat" => Some(Self::UnixMillis),
            _ => None,
        }
    }

    pub fn millis(self) -> i64 {
        if matches!(self, Self::Seconds | Self::UnixSeconds) { 1000 } else { 1 }
    }

    pub fn is_relative(self) -> bool {
        matches!(self, Self::Seconds | Self::Millis)
    }

    /// A number below `least` is refused, and one below zero counts as past.
    pub fn expiry(
        self,
        view: &mut View,
        text: &[u8],
        least: i64,
        command: &str,
    ) -> Result<Expiry, Error> {
        let number = Some(integer(text)?).filter(|&number| number >= least);
        let origin = if self.is_relative() { view.time()? } else { Timestamp(0) };
        // Redis refuses a time to live that would overflow once it adds today's date to it.
        let fits = |millis: &i64| millis.checked_add((origin.0 / 1000) as i64).is_some();
        let millis = number.and_then(|number| number.checked_mul(self.millis())).filter(fits);
        let invalid =
            || Reply::error(format_args!("ERR invalid expire time in '{command}' command"));
        Ok(Expiry::At(origin + Duration::from_millis(millis.ok_or_else(invalid)?.max(0) as u64)))
    }
}
