//! How bytes, indexes and durations are spelt.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize};

/// As text if it is UTF-8, and otherwise in base64.
pub fn split(bytes: &[u8]) -> (Option<String>, Option<String>) {
    match str::from_utf8(bytes) {
        Ok(text) => (Some(text.to_owned()), None),
        Err(_) => (None, Some(BASE64_STANDARD.encode(bytes))),
    }
}

/// Of the fields `name` and `name_base64`.
pub fn join(
    name: &str,
    text: Option<String>,
    base64: Option<String>,
) -> Result<Option<Bytes>, String> {
    match (text, base64) {
        (Some(_), Some(_)) => Err(format!("give `{name}` or `{name}_base64`, not both")),
        (text, None) => Ok(text.map(Bytes::from)),
        (None, Some(base64)) => match BASE64_STANDARD.decode(base64) {
            Ok(bytes) => Ok(Some(bytes.into())),
            Err(_) => Err(format!("`{name}_base64` is not standard, padded base64")),
        },
    }
}

/// Tells a null from a field that is left out.
pub fn present<'de, D, T>(deserializer: D) -> Result<Option<T>, D::Error>
where
    D: Deserializer<'de>,
    T: Deserialize<'de>,
{
    T::deserialize(deserializer).map(Some)
}

/// The schema of an index.
pub struct IndexText;

impl JsonSchema for IndexText {
    fn schema_name() -> Cow<'static, str> {
        "Index".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({
            "description": "EPOCH-COUNTER, ordered by epoch and then by counter.",
            "type": "string",
            "pattern": "^[0-9]{1,19}-[0-9]{1,19}$",
            "examples": ["1-1"],
        })
    }
}

/// humantime 2.4 panics on a sum that just overflows, so it gets no text that could reach one.
pub fn parse_duration(text: &str) -> Option<Duration> {
    if let Some(millis) = text.strip_suffix("ms").and_then(|digits| digits.parse().ok()) {
        return Some(Duration::from_millis(millis));
    }
    let short = text.len() <= 64
        && text
            .split(|it: char| !it.is_ascii_digit() && !it.is_whitespace())
            .all(|it| it.trim().len() <= 10);
    short.then(|| humantime::parse_duration(text).ok())?
}

/// A time to live.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Ttl(pub Duration);

impl Ttl {
    const LEAST: Duration = Duration::from_millis(1);

    /// A key can fall due while it is being read. It then has the least that can be written back.
    pub fn remaining(duration: Duration) -> Self {
        Self(duration.max(Self::LEAST))
    }
}

impl FromStr for Ttl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let ttl = parse_duration(text).filter(|&ttl| ttl >= Self::LEAST);
        ttl.map(Self).ok_or("a time to live is at least 1ms, and has a unit, as in 30s or 12h")
    }
}

impl fmt::Display for Ttl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}ms", self.0.as_nanos().div_ceil(1_000_000))
    }
}

impl TryFrom<String> for Ttl {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<Ttl> for String {
    fn from(ttl: Ttl) -> Self {
        ttl.to_string()
    }
}

impl JsonSchema for Ttl {
    fn schema_name() -> Cow<'static, str> {
        "Ttl".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({
            "description": "A time to live.",
            "type": "string",
            "pattern": "^([1-9][0-9]{0,18}ms|[1-9][0-9]{0,9}[smhd])$",
            "examples": ["30s"],
        })
    }
}
