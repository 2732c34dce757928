//! Spells replies in each version of the protocol.

use std::borrow::Cow;

use bytes::{Bytes, BytesMut};
use redis_protocol::resp2::types::BytesFrame as Frame2;
use redis_protocol::resp3::types::{BytesFrame as Frame3, VerbatimStringFormat};
use redis_protocol::{resp2, resp3};

use crate::data::{Abort, NEEDS_UPGRADE, Reply};
use crate::node::Failure;
use crate::support::metrics::METRICS;
use crate::types::{MAX_TRANSACTION_BYTES, MAX_VALUE_BYTES, MAX_WRITES};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Version {
    Two = 2,
    Three = 3,
}

pub fn too_large() -> Reply {
    Reply::error(format_args!(
        "ERR over the limit of {MAX_VALUE_BYTES} bytes for a value, or of {MAX_TRANSACTION_BYTES} \
         bytes and {MAX_WRITES} written keys for a command or a transaction"
    ))
}

pub fn render(reply: Reply, version: Version, output: &mut BytesMut) {
    if let Reply::Error(text) = &reply {
        let code = text.split(' ').next().unwrap_or_default();
        METRICS.request_errors.with_label_values(&[format!("redis_{code}")]).inc();
    }
    let encoded = match (version, reply) {
        // The crate has no frame for it.
        (Version::Two, Reply::NullArray) => return output.extend(b"*-1\r\n"),
        (Version::Two, it) => resp2::encode::extend_encode(output, &it.into(), false),
        (Version::Three, it) => resp3::encode::complete::extend_encode(output, &it.into(), false),
    };
    encoded.expect("the buffer grows to fit");
}

fn status_bytes(text: Cow<'static, str>) -> Bytes {
    match text {
        Cow::Borrowed(text) => text.into(),
        Cow::Owned(text) => text.into(),
    }
}

impl From<Reply> for Frame2 {
    fn from(reply: Reply) -> Self {
        match reply {
            Reply::Status(text) => Self::SimpleString(status_bytes(text)),
            Reply::Error(text) => Self::Error(text.into()),
            Reply::Integer(number) => Self::Integer(number),
            Reply::Bulk(bytes) => Self::BulkString(bytes),
            Reply::Text(text) => Self::BulkString(text.into()),
            Reply::Null | Reply::NullArray => Self::Null,
            Reply::Array(items) => Self::Array(items.into_iter().map(Into::into).collect()),
            Reply::Map(pairs) => {
                let items = pairs.into_iter().flat_map(|(name, value)| [name, value]);
                Self::Array(items.map(Into::into).collect())
            }
        }
    }
}

impl From<Reply> for Frame3 {
    fn from(reply: Reply) -> Self {
        let attributes = None;
        match reply {
            Reply::Status(text) => Self::SimpleString { data: status_bytes(text), attributes },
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
                let pairs = pairs.into_iter().map(|(name, it)| (name.into(), it.into()));
                Self::Map { data: pairs.collect(), attributes }
            }
        }
    }
}

impl From<Failure> for Reply {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Unknown => Self::error(
                "INDOUBT the leader was lost or timed out, so this may or may not have happened, \
                 and may yet",
            ),
            Failure::Aborted(Abort::TooLarge) => too_large(),
            Failure::Aborted(Abort::NeedsUpgrade) => {
                Self::error(format_args!("ERR {NEEDS_UPGRADE}"))
            }
            Failure::Aborted(Abort::TooSlow) => Self::error(
                "ERR this transaction kept all other writers waiting for too long, and nothing was \
                 done; read the keys outside it, with SCAN",
            ),
            Failure::Refused(refusal) => Self::error(format_args!("LOST {refusal}")),
            _ => {
                Self::error("TRYAGAIN no leader with a majority is within reach; nothing was done")
            }
        }
    }
}
