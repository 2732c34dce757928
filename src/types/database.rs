//! The numbered databases.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// The number of one of the sixteen databases, each of which has keys of its own.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(try_from = "u8")]
pub struct Database(u8);

/// A number that names no [`Database`].
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("a database is a number from 0 to {}", Database::COUNT - 1)]
pub struct InvalidDatabase;

impl Database {
    /// How many databases there are.
    pub const COUNT: u8 = 16;
    /// Database 0, which a request uses unless it names another.
    pub const FIRST: Self = Self(0);

    /// Every database, in the order of their numbers.
    pub fn all() -> impl Iterator<Item = Self> {
        (0..Self::COUNT).map(Self)
    }

    /// From 0 to 15.
    pub fn number(self) -> u8 {
        self.0
    }
}

impl TryFrom<u8> for Database {
    type Error = InvalidDatabase;

    fn try_from(number: u8) -> Result<Self, InvalidDatabase> {
        if number < Self::COUNT { Ok(Self(number)) } else { Err(InvalidDatabase) }
    }
}

impl FromStr for Database {
    type Err = InvalidDatabase;

    fn from_str(text: &str) -> Result<Self, InvalidDatabase> {
        let digits = Some(text).filter(|text| !text.starts_with('+'));
        digits.and_then(|digits| digits.parse::<u8>().ok()).ok_or(InvalidDatabase)?.try_into()
    }
}

impl fmt::Display for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
