//! `/v1/elements`

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{IndexText, Ttl, number};
use crate::types::{Index, Kind};

pub(super) const BASE64_PATTERN: &str =
    "^([A-Za-z0-9+/]{4})*([A-Za-z0-9+/][AQgw]==|[A-Za-z0-9+/]{2}[AEIMQUYcgkosw048]=)?$";
/// These two stop just short of the limits of their numbers, which no short pattern can state.
const ID_PATTERN: &str = "^(1[0-7][0-9]{18}|[0-9]{1,19})-(1[0-7][0-9]{18}|[0-9]{1,19})$";
const SCORE_PATTERN: &str =
    "^-?(inf|[0-9]{1,20}([.][0-9]{1,25})?|[1-9]([.][0-9]{1,25})?e-?[12]?[0-9]{1,2})$";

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

/// The rule that the `elements` of a put are those of its `type`.
pub(super) fn elements_suit_type() -> Value {
    let having = |field| json!({ "type": "object", "required": [field] });
    let ids = ["id", "last_id", "max_deleted_id", "last_delivered_id"];
    let ids: Value = ids.into_iter().map(|name| (name, json!({ "pattern": ID_PATTERN }))).collect();
    let rule = |types: &[&str], element: Value| json!({ "properties": { "type": { "enum": types }, "elements": { "items": element } } });
    json!({ "oneOf": [
        rule(&["list", "set"], json!({ "anyOf": [{ "type": "string" }, having("base64")] })),
        rule(&["hash"], having("field")),
        rule(&["zset"], json!({ "allOf": [having("member"), { "properties": { "score": { "pattern": SCORE_PATTERN } } }] })),
        rule(&["stream"], json!({ "anyOf": (["fields", "last_id", "group"].map(having)), "properties": ids })),
    ]})
}

/// A stream has its entries first, then its history, and then each group with what belongs to it.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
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
    Entry {
        id: String,
        #[schemars(length(min = 1))]
        fields: Vec<(Text, Text)>,
    },
    /// What a stream remembers of entries that it may no longer have.
    History {
        last_id: String,
        max_deleted_id: String,
        #[serde(deserialize_with = "number::whole")]
        #[schemars(range(max = u64::MAX))]
        entries_added: u64,
    },
    /// A consumer group.
    Group {
        group: Text,
        last_delivered_id: String,
        #[serde(default, deserialize_with = "number::optional")]
        #[schemars(range(max = u64::MAX))]
        entries_read: Option<u64>,
    },
    /// Times are in milliseconds since 1970.
    Consumer {
        group: Text,
        consumer: Text,
        #[serde(deserialize_with = "number::whole")]
        #[schemars(range(max = u64::MAX))]
        seen_at_ms: u64,
    },
    /// An entry that was delivered, and is not acknowledged.
    Pending {
        group: Text,
        consumer: Text,
        id: String,
        #[serde(deserialize_with = "number::whole")]
        #[schemars(range(max = u64::MAX))]
        delivered_at_ms: u64,
        #[serde(deserialize_with = "number::whole")]
        #[schemars(range(max = u64::MAX))]
        deliveries: u64,
    },
}

/// Some bytes: a string if they are UTF-8.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(untagged, deny_unknown_fields)]
pub enum Text {
    Plain(String),
    Binary {
        #[schemars(regex(pattern = BASE64_PATTERN))]
        base64: String,
    },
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
