//! The keys to which a right applies, and how a users file spells them.

use std::str::FromStr;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::types::Database;

/// A user's rights travel with its commands to the leader, so they are kept small.
const MAX_PREFIX_BYTES: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Keyspace {
    Database(Database),
    Causal,
}

/// The keys that start with `prefix`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grant {
    /// `None` for every database and the causal keyspace.
    pub keyspace: Option<Keyspace>,
    pub prefix: Bytes,
}

impl From<Database> for Keyspace {
    fn from(database: Database) -> Self {
        Self::Database(database)
    }
}

impl Grant {
    pub const EVERYTHING: Self = Self { keyspace: None, prefix: Bytes::new() };

    pub fn is_for(&self, keyspace: Keyspace) -> bool {
        self.keyspace.is_none_or(|own| own == keyspace)
    }

    pub fn covers(&self, keyspace: Keyspace, key: &[u8]) -> bool {
        self.is_for(keyspace) && key.starts_with(&self.prefix)
    }
}

/// Reads `DATABASE:PREFIX`, or a database alone.
impl FromStr for Grant {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (keyspace, prefix) = text.split_once(':').unwrap_or((text, "*"));
        let keyspace = match keyspace {
            "*" => None,
            "causal" => Some(Keyspace::Causal),
            number => Some(Keyspace::Database(number.parse().map_err(|error| {
                format!("keys are DATABASE:PREFIX, as in 0:cart/, where {error}, `causal` or `*`")
            })?)),
        };
        Ok(Self { keyspace, prefix: parse_prefix(prefix)? })
    }
}

/// A `*` may follow the prefix, as it would in Redis. An empty text is refused, since a script whose
/// variable is unset would otherwise grant everything.
pub fn parse_prefix(text: &str) -> Result<Bytes, String> {
    let prefix = text.strip_suffix('*').unwrap_or(text);
    match () {
        () if text.is_empty() => Err("the prefix is empty; write * to mean everything".into()),
        () if prefix.contains('*') => Err("a prefix is no pattern, so * can only end it".into()),
        () if prefix.len() > MAX_PREFIX_BYTES => {
            Err(format!("a prefix has at most {MAX_PREFIX_BYTES} bytes"))
        }
        () => Ok(Bytes::copy_from_slice(prefix.as_bytes())),
    }
}
