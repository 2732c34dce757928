//! Replies, and their spelling in each version of the protocol.

use std::fmt::Display;

use bytes::{Bytes, BytesMut};
use redis_protocol::resp2::types::BytesFrame as Frame2;
use redis_protocol::resp3::types::{BytesFrame as Frame3, VerbatimStringFormat};
use redis_protocol::{resp2, resp3};

use crate::cad::{Abort, EditError};
use crate::node::Failure;
use crate::support::metrics::METRICS;
use crate::types::{InvalidKey, MAX_TRANSACTION_BYTES, MAX_VALUE_BYTES};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Version {
    Two = 2,
    Three = 3,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    Status(&'static str),
    /// It starts with a code in capitals.
    Error(String),
    Integer(i64),
    Bulk(Bytes),
    /// For people to read.
    Text(String),
    Null,
    /// Never within another reply.
    NullArray,
    Array(Vec<Reply>),
    Map(Vec<(&'static str, Reply)>),
}

pub const OK: Reply = Reply::Status("OK");

impl Reply {
    /// It may quote a client, whose line breaks would forge further replies.
    pub fn error(text: impl Display) -> Self {
        Self::Error(text.to_string().replace(['\r', '\n'], " "))
    }

    /// Roughly the memory that it takes.
    pub fn weight(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Error(text) | Self::Text(text) => text.len(),
                Self::Bulk(bytes) => bytes.len(),
                Self::Array(items) => items.iter().map(Self::weight).sum(),
                Self::Map(items) => items.iter().map(|it| it.0.len() + it.1.weight()).sum(),
                Self::Status(_) | Self::Integer(_) | Self::Null | Self::NullArray => 0,
            }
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

    pub fn too_large() -> Self {
        Self::error(format_args!(
            "ERR over the limit of {MAX_VALUE_BYTES} bytes for a value, or of \
             {MAX_TRANSACTION_BYTES} bytes and about 10000 keys for a command or a transaction"
        ))
    }

    pub fn count(count: usize) -> Self {
        Self::Integer(count as i64)
    }

    pub fn bulk(text: impl Into<Bytes>) -> Self {
        Self::Bulk(text.into())
    }

    pub fn encode(self, version: Version, output: &mut BytesMut) {
        if let Self::Error(text) = &self {
            let code = text.split(' ').next().unwrap_or_default();
            METRICS.request_errors.with_label_values(&[format!("redis_{code}")]).inc();
        }
        let encoded = match (version, self) {
            // The crate has no frame for it.
            (Version::Two, Self::NullArray) => return output.extend(b"*-1\r\n"),
            (Version::Two, it) => resp2::encode::extend_encode(output, &it.into(), false),
            (Version::Three, it) => {
                resp3::encode::complete::extend_encode(output, &it.into(), false)
            }
        };
        encoded.expect("the buffer grows to fit");
    }
}

impl From<Reply> for Frame2 {
    fn from(reply: Reply) -> Self {
        match reply {
            Reply::Status(text) => Self::SimpleString(text.into()),
            Reply::Error(text) => Self::Error(text.into()),
            Reply::Integer(number) => Self::Integer(number),
            Reply::Bulk(bytes) => Self::BulkString(bytes),
            Reply::Text(text) => Self::BulkString(text.into()),
            Reply::Null | Reply::NullArray => Self::Null,
            Reply::Array(items) => Self::Array(items.into_iter().map(Into::into).collect()),
            Reply::Map(pairs) => {
                let items = pairs.into_iter().flat_map(|(name, value)| [Reply::bulk(name), value]);
                Self::Array(items.map(Into::into).collect())
            }
        }
    }
}

impl From<Reply> for Frame3 {
    fn from(reply: Reply) -> Self {
        let attributes = None;
        match reply {
            Reply::Status(text) => Self::SimpleString { data: text.into(), attributes },
            Reply::Error(text) => Self::SimpleError { data: text.into(), attributes },
            Reply::Integer(data) => Self::Number { data, attributes },
            Reply::Bulk(data) => Self::BlobString { data, attributes },
            Reply::Text(text) => Self::VerbatimString {
                data: text.into(),
                format: VerbatimStringFormat::Text,
                attributes,
            },
            Reply::Null | Reply::NullArray => Self::Null,
            Reply::Array(items) => {
                Self::Array { data: items.into_iter().map(Into::into).collect(), attributes }
            }
            Reply::Map(pairs) => {
                let pairs =
                    pairs.into_iter().map(|(name, it)| (Reply::bulk(name).into(), it.into()));
                Self::Map { data: pairs.collect(), attributes }
            }
        }
    }
}

impl From<InvalidKey> for Reply {
    fn from(invalid: InvalidKey) -> Self {
        Self::error(format_args!("ERR {invalid}"))
    }
}

impl From<EditError> for Reply {
    fn from(error: EditError) -> Self {
        Self::error(match error {
            EditError::NotAnInteger => "ERR value is not an integer or out of range",
            EditError::Overflow => "ERR increment or decrement would overflow",
            EditError::NotAFloat => "ERR value is not a valid float",
            EditError::FloatOutOfRange => "ERR increment would produce NaN or Infinity",
            EditError::TooLong => "ERR string exceeds maximum allowed size (proto-max-bulk-len)",
        })
    }
}

impl From<Failure> for Reply {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Unknown => Self::error(
                "INDOUBT the leader was lost or timed out, so this may or may not have happened, \
                 and may yet",
            ),
            Failure::Aborted(Abort::TooLarge) => Self::too_large(),
            Failure::Refused(refusal) => Self::error(format_args!("LOST {refusal}")),
            _ => {
                Self::error("TRYAGAIN no leader with a majority is within reach; nothing was done")
            }
        }
    }
}

/// The start of what a client sent, as Redis quotes it in an error.
pub fn excerpt(bytes: &[u8]) -> impl Display {
    let length = bytes.iter().take(128).take_while(|&&byte| byte != 0).count();
    String::from_utf8_lossy(&bytes[..length]).into_owned()
}
