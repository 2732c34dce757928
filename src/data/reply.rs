//! A reply to a Redis command, before it is spelt in a version of the protocol.

use std::borrow::Cow;
use std::cell::Cell;
use std::fmt::Display;

use bytes::Bytes;
use serde::{Deserialize, Deserializer, Serialize, de};

use super::Double;

/// The deepest that a reply from another node may nest. A script's reply stays within this.
const MAX_DEPTH: usize = 128;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reply {
    Status(Cow<'static, str>),
    /// It starts with a code in capitals.
    Error(String),
    Integer(i64),
    Bulk(Bytes),
    /// For people to read.
    Text(String),
    Null,
    NullArray,
    Array(#[serde(deserialize_with = "nested")] Vec<Reply>),
    Map(#[serde(deserialize_with = "nested")] Vec<(Reply, Reply)>),
    Double(Double),
    /// A double that is spelt already.
    Decimal(String),
    Set(#[serde(deserialize_with = "nested")] Vec<Reply>),
    /// An array of pairs in RESP3, and one flat array in RESP2.
    Pairs(#[serde(deserialize_with = "nested")] Vec<(Reply, Reply)>),
    /// A map in RESP3, and an array of pairs in RESP2.
    Keyed(#[serde(deserialize_with = "nested")] Vec<(Reply, Reply)>),
    /// A null array from a blocking command, which is to try again with these arguments.
    NotYet(Vec<Bytes>),
    /// An integer in RESP2.
    Boolean(bool),
    BigNumber(String),
    /// Text in the format that the three letters name.
    Verbatim([u8; 3], Bytes),
    /// What a subscriber gets without asking. An array in RESP2.
    Push(#[serde(deserialize_with = "nested")] Vec<Reply>),
}

pub const OK: Reply = Reply::status("OK");

impl Reply {
    pub const fn status(text: &'static str) -> Self {
        Self::Status(Cow::Borrowed(text))
    }

    /// The text may quote a client, whose line breaks would forge further replies.
    pub fn error(text: impl Display) -> Self {
        Self::Error(text.to_string().replace(['\r', '\n'], " "))
    }

    pub fn syntax_error() -> Self {
        Self::error("ERR syntax error")
    }

    pub fn wrong_arity(command: &str) -> Self {
        Self::error(format_args!("ERR wrong number of arguments for '{command}' command"))
    }

    pub fn unknown_subcommand(name: &[u8], command: &str) -> Self {
        Self::error(format_args!("ERR unknown subcommand '{}'. Try {command} HELP.", excerpt(name)))
    }

    pub fn subcommand_syntax_error(name: &[u8], command: &str) -> Self {
        Self::error(format_args!(
            "ERR unknown subcommand or wrong number of arguments for '{}'. Try {command} HELP.",
            excerpt(name)
        ))
    }

    /// The reply to `HELP`, from the forms of a command's other subcommands.
    pub fn help(command: &str, forms: &[&'static str]) -> Self {
        let heading = format!("{command} <subcommand> [<arg> [value] [opt] ...]. Subcommands are:");
        let forms = forms.iter().chain(&["HELP"]).map(|form| Self::status(form));
        Self::Array([Self::Status(heading.into())].into_iter().chain(forms).collect())
    }

    pub fn count(count: impl TryInto<i64>) -> Self {
        Self::Integer(count.try_into().unwrap_or(i64::MAX))
    }

    pub fn double(number: f64) -> Self {
        Self::Double(Double(number))
    }

    pub fn optional(bytes: Option<Bytes>) -> Self {
        bytes.map_or(Self::Null, Self::Bulk)
    }

    pub fn array(items: impl IntoIterator<Item = Self>) -> Self {
        Self::Array(items.into_iter().collect())
    }

    pub fn bulks(items: impl IntoIterator<Item = Bytes>) -> Self {
        Self::array(items.into_iter().map(Self::Bulk))
    }

    /// 1 for true, and 0 for false.
    pub fn flag(flag: bool) -> Self {
        Self::Integer(flag.into())
    }

    pub fn bulk(text: impl Into<Bytes>) -> Self {
        Self::Bulk(text.into())
    }

    pub fn fields(fields: impl IntoIterator<Item = (&'static str, Self)>) -> Self {
        Self::Map(fields.into_iter().map(|(name, value)| (Self::bulk(name), value)).collect())
    }

    /// Roughly the memory that the reply takes, which is more than any encoding of it does.
    pub fn weight(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Status(text) => text.len(),
                Self::Error(text) | Self::Text(text) => text.len(),
                Self::Decimal(digits) | Self::BigNumber(digits) => digits.len(),
                Self::Bulk(bytes) | Self::Verbatim(_, bytes) => bytes.len(),
                Self::Array(items) | Self::Set(items) | Self::Push(items) => {
                    items.iter().map(Self::weight).sum()
                }
                Self::Map(pairs) | Self::Pairs(pairs) | Self::Keyed(pairs) => {
                    pairs.iter().map(|it| it.0.weight() + it.1.weight()).sum()
                }
                Self::NotYet(words) => words.iter().map(|it| size_of::<Bytes>() + it.len()).sum(),
                Self::Integer(_) | Self::Double(_) | Self::Boolean(_) => 0,
                Self::Null | Self::NullArray => 0,
            }
    }
}

/// Refuses deep nesting, with which a short message could overflow the stack.
fn nested<'de, D: Deserializer<'de>, T: Deserialize<'de>>(items: D) -> Result<T, D::Error> {
    thread_local!(static DEPTH: Cell<usize> = const { Cell::new(0) });
    let depth = DEPTH.get();
    if depth >= MAX_DEPTH {
        return Err(de::Error::custom("a reply is nested too deeply"));
    }
    DEPTH.set(depth + 1);
    let items = T::deserialize(items);
    DEPTH.set(depth);
    items
}

/// The start of what a client sent, as Redis quotes it in an error.
pub fn excerpt(bytes: &[u8]) -> impl Display {
    let length = bytes.iter().take(128).take_while(|&&byte| byte != 0).count();
    String::from_utf8_lossy(&bytes[..length]).into_owned()
}
