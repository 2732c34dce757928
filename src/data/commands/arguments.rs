//! Parsers for the kinds of argument that several commands take, with Redis's error texts.

use std::time::Duration;

use bytes::Bytes;

use super::Error;
use crate::cad::Timestamp;
use crate::data::edits::{EditError, Expiry};
use crate::data::{Reply, View, canonical_integer};
use crate::types::{Database, Key};

/// For a command that may create the key. Any other uses [`View::find`].
pub fn key(name: &Bytes) -> Result<Key, Reply> {
    Ok(name.clone().try_into()?)
}

pub fn integer(text: &[u8]) -> Result<i64, Reply> {
    Ok(canonical_integer(text).ok_or(EditError::NotAnInteger)?)
}

pub fn database(text: &[u8]) -> Result<Database, Reply> {
    let number = i32::try_from(integer(text)?).map_err(|_| {
        let (min, max) = (i32::MIN, i32::MAX);
        Reply::error(format_args!("ERR value is out of range, value must between {min} and {max}"))
    })?;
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
