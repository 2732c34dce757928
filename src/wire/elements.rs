//! `/v1/elements`

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

use super::{IndexText, Ttl};
use crate::types::{Index, Kind};

/// A page of one collection's elements.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Elements {
    #[serde(rename = "type")]
    #[schemars(schema_with = "collection_type")]
    pub kind: Kind,
    /// Of the whole collection. A stream counts only its entries.
    pub length: u64,
    /// Of the collection's last change.
    #[schemars(with = "IndexText")]
    pub index: Index,
    /// How much longer the key has to live.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ttl: Option<Ttl>,
    pub elements: Vec<Element>,
    /// Repeat the request with this for the next page. Null on the last.
    pub cursor: Option<String>,
}

pub fn collection_type(_: &mut SchemaGenerator) -> Schema {
    json_schema!({ "type": "string", "enum": Kind::ALL[1..].iter().map(|it| it.name()).collect::<Vec<_>>() })
}

/// A stream has its entries first, then its history, and then each group with what belongs to it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(
    untagged,
    deny_unknown_fields,
    expecting = "an element is not as `ratchet export` writes it; values and scores are strings, in quotes"
)]
pub enum Element {
    /// Of a list or a set.
    Value(Text),
    /// Of a hash.
    Field { field: Text, value: Text },
    /// Of a sorted set. The score is text, since it may be `inf`.
    Member { member: Text, score: String },
    /// Of a stream.
    Entry { id: String, fields: Vec<(Text, Text)> },
    /// What a stream remembers of entries that it may no longer have.
    History { last_id: String, max_deleted_id: String, entries_added: u64 },
    /// A consumer group.
    Group { group: Text, last_delivered_id: String, entries_read: Option<u64> },
    /// Times are in milliseconds since 1970.
    Consumer { group: Text, consumer: Text, seen_at_ms: u64 },
    /// An entry that was delivered, and is not acknowledged.
    Pending { group: Text, consumer: Text, id: String, delivered_at_ms: u64, deliveries: u64 },
}

/// Some bytes: a string if they are UTF-8.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(untagged, deny_unknown_fields)]
pub enum Text {
    Plain(String),
    Binary { base64: String },
}

impl From<&Bytes> for Text {
    fn from(bytes: &Bytes) -> Self {
        // JSON spells a control character as six, which could make an element too long to send back.
        let is_plain = |text: &&str| {
            text.bytes().filter(|byte| matches!(byte, ..32 | b'"' | b'\\')).count()
                <= 64 + text.len() / 16
                || text.len() < 4096
        };
        match str::from_utf8(bytes).ok().filter(is_plain) {
            Some(text) => Self::Plain(text.into()),
            None => Self::Binary { base64: BASE64_STANDARD.encode(bytes) },
        }
    }
}

impl TryFrom<Text> for Bytes {
    type Error = &'static str;

    fn try_from(text: Text) -> Result<Self, Self::Error> {
        match text {
            Text::Plain(text) => Ok(text.into()),
            Text::Binary { base64 } => BASE64_STANDARD
                .decode(base64)
                .map(Self::from)
                .or(Err("`base64` is not standard, padded base64")),
        }
    }
}
