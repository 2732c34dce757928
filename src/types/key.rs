//! The name under which a value is stored.

use std::borrow::Borrow;
use std::fmt;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::MAX_KEY_BYTES;

/// From 1 to [`MAX_KEY_BYTES`] arbitrary bytes.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "Bytes")]
pub struct Key(Bytes);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidKey {
    #[error("the key is empty")]
    Empty,
    #[error("the key has {0} bytes, and the limit is {MAX_KEY_BYTES}")]
    TooLong(usize),
}

impl Key {
    /// For a name that the code itself chooses.
    pub const fn from_static(bytes: &'static [u8]) -> Self {
        assert!(!bytes.is_empty() && bytes.len() <= MAX_KEY_BYTES);
        Self(Bytes::from_static(bytes))
    }

    pub fn into_bytes(self) -> Bytes {
        self.0
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl Borrow<[u8]> for Key {
    fn borrow(&self) -> &[u8] {
        &self.0
    }
}

impl TryFrom<Bytes> for Key {
    type Error = InvalidKey;

    fn try_from(bytes: Bytes) -> Result<Self, InvalidKey> {
        match bytes.len() {
            0 => Err(InvalidKey::Empty),
            1..=MAX_KEY_BYTES => Ok(Self(bytes)),
            length => Err(InvalidKey::TooLong(length)),
        }
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\"", self.0.escape_ascii())
    }
}
