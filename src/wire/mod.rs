//! The JSON of the HTTP interface. The server and the client both use these types, and the OpenAPI
//! document takes its schemas and their descriptions from them.

mod causal;
mod elements;
mod fields;
mod members;
mod number;
mod slow_log;
mod status;
mod transaction;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use self::causal::{CausalStatus, Sibling, SiblingCount, Siblings};
pub use self::elements::{Element, Elements, Text};
pub use self::fields::{IndexText, Ttl, join, parse_duration, split};
pub use self::members::{Amendment, Leadership, Newcomer, Roll, RollEntry};
pub use self::slow_log::{SlowLog, SlowRequest};
pub use self::status::{Member, Role, Status};
pub use self::transaction::{Condition, Op, Operation, OperationResult, Txn, TxnReply};
use crate::types::{Consistency, Durability, Index, Kind, WriteState};

/// Room for the largest transaction in base64.
pub const MAX_JSON_BYTES: usize = 8 << 20;

/// The largest reply or event, with every byte escaped.
pub const MAX_REPLY_BYTES: usize = 64 << 20;

pub const CONSISTENCY: &[(&str, Consistency)] = &[
    ("monotonic", Consistency::Monotonic),
    ("linearizable", Consistency::Linearizable),
    ("eventual", Consistency::Eventual),
];

pub const DURABILITY: &[(&str, Durability)] = &[
    ("memory", Durability::Memory),
    ("replicated", Durability::Replicated),
    ("disk", Durability::Disk),
];

/// The error names the choices.
pub fn choose<T: Copy>(choices: &[(&str, T)], text: &str) -> Result<T, String> {
    choices.iter().find(|(name, _)| *name == text).map(|&(_, choice)| choice).ok_or_else(|| {
        let names: Vec<_> = choices.iter().map(|&(name, _)| name).collect();
        format!("the choices are: {}", names.join(", "))
    })
}

/// The cause apart from its line and column, and cut short, since it may quote any amount of input.
pub fn explain(error: &serde_json::Error) -> (String, (usize, usize)) {
    let (text, line, column) = (error.to_string(), error.line(), error.column());
    let cause = text.strip_suffix(&format!(" at line {line} column {column}")).unwrap_or(&text);
    let cause = cause.replace("invalid unicode code point", "this is not UTF-8; save it as that");
    (cause.chars().take(200).collect(), (line, column))
}

/// A place in the order of all writes.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Written {
    #[schemars(with = "IndexText")]
    pub index: Index,
}

/// A counter, just after the increment.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Counter {
    pub value: i64,
    #[schemars(with = "IndexText")]
    pub index: Index,
}

/// What has become of a write.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Fate {
    #[schemars(with = "String", extend("enum" = ["pending", "durable", "lost"]))]
    pub state: WriteState,
}

/// A key and its value. Each is a string if it is UTF-8, and otherwise in its `_base64` field.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
pub struct Item {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key_base64: Option<String>,
    /// Null where the key has no value.
    #[serde(
        default,
        skip_serializing_if = "Option::is_none",
        deserialize_with = "fields::present"
    )]
    pub value: Option<Option<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub value_base64: Option<String>,
    /// Only for a collection, which has no value.
    #[serde(rename = "type", default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "elements::collection_type")]
    pub kind: Option<Kind>,
    /// Of the write that stored or deleted the value.
    #[schemars(with = "Option<IndexText>")]
    pub index: Option<Index>,
    /// How much longer the key has to live.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ttl: Option<Ttl>,
}

impl Item {
    pub fn new(key: &[u8], value: Option<&[u8]>, index: Option<Index>, ttl: Option<Ttl>) -> Self {
        let ((key, key_base64), (text, value_base64)) =
            (split(key), value.map(split).unwrap_or_default());
        let value = value_base64.is_none().then_some(text);
        Self { key, key_base64, value, value_base64, kind: None, index, ttl }
    }

    /// For a key that exists. A collection shows its type in place of a value.
    pub fn of_kind(key: &[u8], kind: Kind, value: &[u8], index: Index, ttl: Option<Ttl>) -> Self {
        match kind {
            Kind::String => Self::new(key, Some(value), Some(index), ttl),
            kind => {
                Self { value: None, kind: Some(kind), ..Self::new(key, None, Some(index), ttl) }
            }
        }
    }
}

/// Keys in order, as they were at one index.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Page {
    pub items: Vec<Item>,
    /// A watch that starts after this index misses no change to the page.
    #[schemars(with = "IndexText")]
    pub index: Index,
    /// Repeat the request with this for the next page. Null on the last.
    pub cursor: Option<String>,
    /// Present if the user may read only part of the range, so that other keys are left out.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub filtered: bool,
}

/// An error, after RFC 9457.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Problem {
    pub title: String,
    pub status: u16,
    /// For programs. It stays the same from one release to the next.
    pub code: String,
    /// For people: the cause and the remedy.
    pub detail: String,
}

pub const TOKEN_RULE: &str = "a token has only visible ASCII characters, and no space";

pub fn is_token(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_graphic())
}
