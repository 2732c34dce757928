//! The encoding of every record on disk and on the wire.
//!
//! It is bincode's standard one: fields in order, integers as little-endian varints, and an enum
//! as the position of its variant. So fields are never added or reordered, and variants are added
//! only at the end. Golden-byte tests stand beside the records, which keeps the crate replaceable.

use bincode::config::{self, Config};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// Caps what a damaged or hostile length can make the decoder allocate.
const DECODE_LIMIT_BYTES: usize = 16 << 20;

#[derive(Debug, thiserror::Error)]
pub enum Malformed {
    #[error("malformed record: {0}")]
    Content(#[from] bincode::error::DecodeError),
    #[error("malformed record: {0} bytes follow its end")]
    Trailing(usize),
}

fn format() -> impl Config {
    config::standard().with_limit::<DECODE_LIMIT_BYTES>()
}

pub fn encode(record: &impl Serialize) -> Vec<u8> {
    let mut bytes = Vec::new();
    append(record, &mut bytes);
    bytes
}

pub fn append(record: &impl Serialize, bytes: &mut Vec<u8>) {
    bincode::serde::encode_into_std_write(record, bytes, format())
        .expect("records are plain data, and a Vec takes any write");
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Malformed> {
    let (record, length) = bincode::serde::decode_from_slice(bytes, format())?;
    match bytes.len() - length {
        0 => Ok(record),
        rest => Err(Malformed::Trailing(rest)),
    }
}

/// Checks a record against its released encoding, both ways.
#[cfg(test)]
#[track_caller]
pub fn assert_golden<T: Serialize + DeserializeOwned>(record: &T, golden: &[u8]) {
    assert_eq!(encode(record), golden);
    assert_eq!(encode(&decode::<T>(golden).unwrap()), golden);
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;

    use super::*;

    #[test]
    fn integers_are_little_endian_varints() {
        assert_golden(&(250_u64, 251_u64, 1_u64 << 16), &[250, 251, 251, 0, 252, 0, 0, 1, 0]);
    }

    #[test]
    fn a_huge_length_is_refused_before_it_is_allocated() {
        assert!(decode::<Bytes>(&encode(&(u64::MAX / 2))).is_err());
        assert!(decode::<Vec<u64>>(&encode(&(u64::MAX / 2))).is_err());
    }

    #[test]
    fn trailing_bytes_are_refused() {
        assert!(matches!(decode::<u8>(&[1, 2]), Err(Malformed::Trailing(1))));
    }
}
