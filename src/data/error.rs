//! Why a Redis command stops early.

use std::fmt::Display;

use super::edits::EditError;
use super::{Miss, Reply};
use crate::types::InvalidKey;

pub enum Error {
    /// The client gets this error, and the rest of its pipeline goes on.
    Refused(Reply),
    Miss(Miss),
}

pub fn refuse<T>(text: impl Display) -> Result<T, Error> {
    Err(Reply::error(text).into())
}

impl From<Miss> for Error {
    fn from(miss: Miss) -> Self {
        Self::Miss(miss)
    }
}

impl<T: Into<Reply>> From<T> for Error {
    fn from(error: T) -> Self {
        Self::Refused(error.into())
    }
}

impl From<InvalidKey> for Reply {
    fn from(invalid: InvalidKey) -> Self {
        Self::error(format_args!("ERR {invalid}"))
    }
}

impl From<EditError> for Reply {
    fn from(error: EditError) -> Self {
        Self::error(match error {
            EditError::NotAnInteger => "ERR value is not an integer or out of range",
            EditError::Overflow => "ERR increment or decrement would overflow",
            EditError::NotAFloat => "ERR value is not a valid float",
            EditError::FloatOutOfRange => "ERR increment would produce NaN or Infinity",
            EditError::TooLong => "ERR string exceeds maximum allowed size (proto-max-bulk-len)",
            EditError::WrongType => {
                "WRONGTYPE Operation against a key holding the wrong kind of value"
            }
        })
    }
}
