//! `/v1/txn`

use std::fmt;
use std::marker::PhantomData;

use schemars::{JsonSchema, Schema};
use serde::de::{IgnoredAny, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::{Value, json};

use super::elements::{BASE64_PATTERN, collection_type, elements_suit_type};
use super::{Element, IndexText, Item, Ttl, number};
use crate::types::{Index, Kind, MAX_KEY_BYTES, MAX_TRANSACTION_PARTS};

/// Runs `then` if every condition holds, and otherwise `else`, all at one index.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default, expecting = "an object with `if`, `then` and `else`")]
pub struct Txn {
    #[serde(rename = "if", deserialize_with = "bounded")]
    pub conditions: Vec<Condition>,
    #[serde(deserialize_with = "bounded")]
    pub then: Vec<Operation>,
    #[serde(rename = "else", deserialize_with = "bounded")]
    pub otherwise: Vec<Operation>,
}

/// A key, and one thing to expect of it: its update-index, its value, or whether it exists.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a condition, which is an object")]
#[schemars(transform = condition_rules)]
pub struct Condition {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key_base64: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<IndexText>")]
    pub index: Option<Index>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub value: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub value_base64: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub exists: Option<bool>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Op {
    Put,
    Delete,
    #[default]
    Get,
    Incr,
}

/// Sees the operations before it. `put` takes a value and a `ttl`, and `incr` takes `by` and a `ttl`.
/// For a collection, `put` takes a `type` and `elements` in place of the value.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "an operation, which is an object")]
#[schemars(transform = operation_rules)]
pub struct Operation {
    pub op: Op,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key_base64: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub value: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub value_base64: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[serde(default, deserialize_with = "number::optional")]
    #[schemars(range(min = i64::MIN, max = i64::MAX))]
    pub by: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ttl: Option<Ttl>,
    #[serde(rename = "type", default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "collection_type")]
    pub kind: Option<Kind>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub elements: Option<Vec<Element>>,
    /// How many elements earlier puts have given the collection. With none, the key is replaced.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[serde(default, deserialize_with = "number::optional")]
    #[schemars(range(max = u64::MAX))]
    pub offset: Option<u64>,
}

/// What came of a transaction.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct TxnReply {
    /// Whether every condition held.
    pub succeeded: bool,
    /// Of its writes, or of the state that it saw if it wrote nothing.
    #[schemars(with = "IndexText")]
    pub index: Index,
    /// One for each operation that ran.
    pub results: Vec<OperationResult>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(tag = "op", rename_all = "lowercase")]
pub enum OperationResult {
    Put,
    Delete,
    Get(Item),
    Incr { value: i64 },
}

/// Stops early, since a small body can hold a great many parts.
fn bounded<'de, D: Deserializer<'de>, T: Deserialize<'de>>(parts: D) -> Result<Vec<T>, D::Error> {
    struct Parts<T>(PhantomData<T>);

    impl<'de, T: Deserialize<'de>> Visitor<'de> for Parts<T> {
        type Value = Vec<T>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("an array")
        }

        fn visit_seq<A: SeqAccess<'de>>(self, mut array: A) -> Result<Vec<T>, A::Error> {
            let mut parts = Vec::new();
            while let Some(part) = array.next_element()? {
                if parts.len() > MAX_TRANSACTION_PARTS {
                    // One too many is kept, so that the check of the whole refuses it.
                    while array.next_element::<IgnoredAny>()?.is_some() {}
                    break;
                }
                parts.push(part);
            }
            Ok(parts)
        }
    }
    parts.deserialize_seq(Parts(PhantomData))
}

/// The field is there, and not null.
fn given(name: &str) -> Value {
    let mut field = json!({ "not": { "type": "null" } });
    if name.ends_with("base64") {
        field["pattern"] = BASE64_PATTERN.into();
    }
    if name.starts_with("key") {
        field["minLength"] = 1.into();
        field["description"] = format!("At most {MAX_KEY_BYTES} bytes.").into();
    }
    json!({ "required": [name], "properties": { name: field } })
}

/// Exactly one of `names` is given.
fn one_of(names: &[&str]) -> Value {
    let only = |name: &&str| {
        let mut schema = given(name);
        for other in names.iter().filter(|&other| other != name) {
            schema["properties"][other] = json!({ "type": "null" });
        }
        schema
    };
    json!({ "oneOf": names.iter().map(only).collect::<Vec<_>>() })
}

fn condition_rules(schema: &mut Schema) {
    let test = one_of(&["index", "value", "value_base64", "exists"]);
    schema.insert("allOf".into(), json!([one_of(&["key", "key_base64"]), test]));
}

fn operation_rules(schema: &mut Schema) {
    let without = |op: &str, names: &[&str]| {
        let mut schema = json!({ "properties": { "op": { "const": op } } });
        names.iter().for_each(|name| schema["properties"][name] = json!({ "type": "null" }));
        schema
    };
    let plain =
        |op: &str, names: &[&str]| without(op, &[names, &["type", "elements", "offset"]].concat());
    let kinds = json!({ "oneOf": [
        { "allOf": [plain("put", &["by"]), one_of(&["value", "value_base64"])] },
        { "allOf": [without("put", &["by", "value", "value_base64"]), given("type"), given("elements"), elements_suit_type()] },
        plain("incr", &["value", "value_base64"]),
        plain("get", &["value", "value_base64", "by", "ttl"]),
        plain("delete", &["value", "value_base64", "by", "ttl"]),
    ]});
    schema.insert("allOf".into(), json!([one_of(&["key", "key_base64"]), kinds]));
}
