//! The name under which a value is stored.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};

use bytes::Bytes;
use serde::de::{self, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::MAX_KEY_BYTES;

/// As many as fit beside a length and a tag, in the room that the other form takes.
const MAX_INLINE_BYTES: usize = 38;

/// From 1 to [`MAX_KEY_BYTES`] arbitrary bytes.
#[derive(Clone)]
pub struct Key(Form);

/// Most keys are short, and lie in the key itself. A search of a map then follows no pointer for each
/// comparison, and a copy touches no count of references.
#[derive(Clone)]
enum Form {
    Inline(u8, [u8; MAX_INLINE_BYTES]),
    Shared(Bytes),
}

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
        Self(Form::Shared(Bytes::from_static(bytes)))
    }

    pub fn copy_of(bytes: &[u8]) -> Result<Self, InvalidKey> {
        Self::new(bytes, || Bytes::copy_from_slice(bytes))
    }

    /// `share` gives the same bytes, and is called only for a long key.
    fn new(bytes: &[u8], share: impl FnOnce() -> Bytes) -> Result<Self, InvalidKey> {
        match bytes.len() {
            0 => Err(InvalidKey::Empty),
            length if length <= MAX_INLINE_BYTES => {
                let mut inline = [0; MAX_INLINE_BYTES];
                inline[..length].copy_from_slice(bytes);
                Ok(Self(Form::Inline(length as u8, inline)))
            }
            length if length <= MAX_KEY_BYTES => Ok(Self(Form::Shared(share()))),
            length => Err(InvalidKey::TooLong(length)),
        }
    }

    pub fn into_bytes(self) -> Bytes {
        match self.0 {
            Form::Inline(..) => Bytes::copy_from_slice(self.as_bytes()),
            Form::Shared(bytes) => bytes,
        }
    }

    pub fn as_bytes(&self) -> &[u8] {
        match &self.0 {
            Form::Inline(length, bytes) => &bytes[..usize::from(*length)],
            Form::Shared(bytes) => bytes,
        }
    }
}

impl TryFrom<&Bytes> for Key {
    type Error = InvalidKey;

    fn try_from(bytes: &Bytes) -> Result<Self, InvalidKey> {
        Self::new(bytes, || bytes.clone())
    }
}

impl TryFrom<Bytes> for Key {
    type Error = InvalidKey;

    fn try_from(bytes: Bytes) -> Result<Self, InvalidKey> {
        Self::try_from(&bytes)
    }
}

impl Borrow<[u8]> for Key {
    fn borrow(&self) -> &[u8] {
        self.as_bytes()
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        self.as_bytes() == other.as_bytes()
    }
}

impl Eq for Key {}

impl PartialOrd for Key {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Key {
    fn cmp(&self, other: &Self) -> Ordering {
        self.as_bytes().cmp(other.as_bytes())
    }
}

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.as_bytes().hash(state);
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\"", self.as_bytes().escape_ascii())
    }
}

impl Serialize for Key {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self.as_bytes())
    }
}

impl<'de> Deserialize<'de> for Key {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let KeyOrEmpty(key) = Deserialize::deserialize(deserializer)?;
        key.ok_or_else(|| de::Error::custom(InvalidKey::Empty))
    }
}

/// Reads a key in a place where no bytes at all have a meaning of their own.
pub struct KeyOrEmpty(pub Option<Key>);

impl<'de> Deserialize<'de> for KeyOrEmpty {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_bytes(KeyVisitor)
    }
}

struct KeyVisitor;

impl Visitor<'_> for KeyVisitor {
    type Value = KeyOrEmpty;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a key")
    }

    fn visit_bytes<E: de::Error>(self, bytes: &[u8]) -> Result<KeyOrEmpty, E> {
        let key = (!bytes.is_empty()).then(|| Key::copy_of(bytes));
        key.transpose().map(KeyOrEmpty).map_err(E::custom)
    }
}

#[cfg(test)]
mod tests {
    use std::hash::{BuildHasher, RandomState};

    use super::*;

    #[test]
    fn keys_behave_as_their_bytes_whatever_their_form() {
        static BYTES: [u8; 2 * MAX_INLINE_BYTES] = [0; _];
        let hasher = RandomState::new();
        for length in 1..BYTES.len() {
            let (bytes, key) = (&BYTES[..length], Key::copy_of(&BYTES[..length]).unwrap());
            assert_eq!(key, Key::from_static(bytes));
            assert!(key < Key::copy_of(&BYTES[..=length]).unwrap());
            assert_eq!(hasher.hash_one(&key), hasher.hash_one(bytes));
            assert_eq!(key.into_bytes(), bytes);
        }
    }
}
