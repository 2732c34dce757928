//! The id of an entry in a stream.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A time in milliseconds, and a sequence number among the entries of that millisecond.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Id {
    pub millis: u64,
    pub sequence: u64,
}

impl Id {
    /// No entry has this id.
    pub const MIN: Self = Self { millis: 0, sequence: 0 };
    pub const MAX: Self = Self { millis: u64::MAX, sequence: u64::MAX };

    /// Takes `MILLIS-SEQUENCE`, or just `MILLIS`, which gets `sequence`.
    pub fn parse(text: &[u8], sequence: u64) -> Option<Self> {
        let text = str::from_utf8(text).ok().filter(|text| text.len() < 128)?;
        Some(match text.split_once('-') {
            Some((millis, given)) => {
                Self { millis: millis.parse().ok()?, sequence: given.parse().ok()? }
            }
            None => Self { millis: text.parse().ok()?, sequence },
        })
    }

    pub fn next(self) -> Option<Self> {
        self.number().checked_add(1).map(Self::from_number)
    }

    pub fn previous(self) -> Option<Self> {
        self.number().checked_sub(1).map(Self::from_number)
    }

    /// Bytes that sort as ids do.
    pub(super) fn key(self) -> [u8; 16] {
        self.number().to_be_bytes()
    }

    pub(super) fn from_key(key: &[u8]) -> Self {
        Self::from_number(u128::from_be_bytes(key.try_into().unwrap_or_default()))
    }

    fn number(self) -> u128 {
        u128::from(self.millis) << 64 | u128::from(self.sequence)
    }

    fn from_number(number: u128) -> Self {
        Self { millis: (number >> 64) as u64, sequence: number as u64 }
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.millis, self.sequence)
    }
}
