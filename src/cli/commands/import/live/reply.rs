//! The source's replies, and how to take them apart.

use std::str::FromStr;

use bytes::Bytes;
use redis::Value;

pub type Reply = Result<Value, Fault>;

/// Why one command has no useful answer. The connection can go on.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Fault {
    /// The source's error, starting with its code.
    #[error("the source answers: {0}")]
    Refused(String),
    /// The replies of the pipeline, up to this one, were more than a connection takes.
    #[error("the source's reply is too large")]
    TooLarge,
    /// The reply has the wrong shape, or cannot be parsed, as with an error that quotes a binary key.
    #[error("the source's reply cannot be read")]
    Garbled,
}

impl Fault {
    /// Whether the source's error starts with these words.
    pub fn says(&self, start: &str) -> bool {
        matches!(self, Self::Refused(error) if error.starts_with(start))
    }
}

pub fn bytes(value: Value) -> Result<Bytes, Fault> {
    match value {
        Value::BulkString(bytes) => Ok(bytes.into()),
        Value::SimpleString(text) => Ok(text.into()),
        _ => Err(Fault::Garbled),
    }
}

/// Redis sends some numbers as integers, and others as strings.
pub fn number<T: FromStr + TryFrom<i64>>(value: Value) -> Result<T, Fault> {
    let number = match value {
        Value::Int(number) => number.try_into().ok(),
        text => str::from_utf8(&bytes(text)?).ok().and_then(|it| it.parse().ok()),
    };
    number.ok_or(Fault::Garbled)
}

/// Converts each item of an array.
pub fn each<T>(
    value: Value,
    convert: impl FnMut(Value) -> Result<T, Fault>,
) -> Result<Vec<T>, Fault> {
    let Value::Array(items) = value else { return Err(Fault::Garbled) };
    items.into_iter().map(convert).collect()
}

/// An array of a known length.
pub fn tuple<const LENGTH: usize>(value: Value) -> Result<[Value; LENGTH], Fault> {
    each(value, Ok)?.try_into().or(Err(Fault::Garbled))
}

/// An array of names and values, by turns.
pub fn pairs(value: Value) -> Result<Vec<(Bytes, Value)>, Fault> {
    let (mut items, mut pairs) = (each(value, Ok)?.into_iter(), Vec::new());
    while let Some(name) = items.next() {
        pairs.push((bytes(name)?, items.next().ok_or(Fault::Garbled)?));
    }
    Ok(pairs)
}

/// The named fields of a reply to `XINFO` or `HELLO`.
pub struct Record(Vec<(Bytes, Value)>);

impl Record {
    pub fn parse(value: Value) -> Result<Self, Fault> {
        pairs(value).map(Self)
    }

    /// `None` if the field is null, or missing, as newer fields are in an older Redis.
    pub fn optional(&mut self, name: &str) -> Option<Value> {
        let at = self.0.iter().position(|(it, value)| it == name && *value != Value::Nil)?;
        Some(self.0.swap_remove(at).1)
    }

    pub fn required(&mut self, name: &str) -> Result<Value, Fault> {
        self.optional(name).ok_or(Fault::Garbled)
    }
}
