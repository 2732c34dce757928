//! The encoding of every record on disk and on the wire.
//!
//! It is bincode's standard one: fields in order, integers as little-endian varints, and an enum
//! as the position of its variant. So fields are never added or reordered, and variants are added
//! only at the end. Golden-byte tests stand beside the records, which keeps the crate replaceable.

use bincode::config::{self, Config};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// Caps what a damaged or hostile length can make the decoder allocate.
const DECODE_LIMIT_BYTES: usize = 128 << 20;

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

/// Decodes any bytes. If they are a record, checks that it survives another round trip and that no
/// shorter bytes pass for it.
#[cfg(any(test, feature = "fuzzing"))]
pub fn check<T: Serialize + DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    let record = decode(bytes).ok()?;
    let canonical = encode(&record);
    assert_eq!(encode(&decode::<T>(&canonical).unwrap()), canonical);
    assert!(decode::<T>(&canonical[..canonical.len() - 1]).is_err());
    Some(record)
}

/// Checks a record against its released encoding, and its type against seeded damage to that.
#[cfg(test)]
#[track_caller]
pub fn assert_golden<T: Serialize + DeserializeOwned>(record: &T, golden: &[u8]) {
    assert_eq!(encode(record), golden);
    assert_eq!(encode(&check::<T>(golden).unwrap()), golden);

    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..500 {
        let (mut bytes, at) = (golden.to_vec(), random.usize(..golden.len()));
        let noise = [random.u8(..5), random.u8(248..), random.u8(..), random.u8(..)];
        bytes.splice(at..=at, noise.into_iter().skip(random.usize(..3)).take(random.usize(..4)));
        check::<T>(&bytes);
    }
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;

    use super::*;
    use crate::cad::message::{
        Body, Clock, LeaseRequest, LeaseSession, Probe, ToFollower, ToLeader, Verdict,
    };
    use crate::cad::{Message, Time, Timestamp};
    use crate::types::Index;

    #[test]
    fn integers_are_little_endian_varints() {
        assert_golden(&(250_u64, 251_u64, 1_u64 << 16), &[250, 251, 251, 0, 252, 0, 0, 1, 0]);
    }

    /// Here rather than beside them, since the rules know nothing of encodings.
    #[test]
    fn lease_messages_keep_their_encoding() {
        let (session, index) = (LeaseSession(7), Index::new(3, 9));
        let request = LeaseRequest { session, sent_at: Time::ZERO, first: true };
        let to_leader = [
            (ToLeader::Renew(request), &[0, 7, 0, 1][..]),
            (ToLeader::MarkedOut(session), &[1, 7]),
            (ToLeader::Receipt(index), &[2, 3, 9]),
            (ToLeader::Stopping(session), &[3, 7]),
        ];
        for (body, golden) in to_leader {
            let message = Message { epoch: 3, body: Body::ToLeader(body) };
            assert_golden(&message, &[&[3, 0], golden].concat());
        }

        let answer =
            |verdict| ToFollower::Answer { verdict, durable_index: index, active_set: vec![1] };
        let granted = Verdict::Granted { request, floor: index };
        let to_follower = [
            (answer(granted), &[0, 0, 7, 0, 1, 3, 9, 3, 9, 1, 1][..]),
            (answer(Verdict::NotYet), &[0, 1, 3, 9, 1, 1]),
            (answer(Verdict::MarkOut(session)), &[0, 2, 7, 3, 9, 1, 1]),
            (answer(Verdict::MayStop(session)), &[0, 3, 7, 3, 9, 1, 1]),
            (ToFollower::Durable(index), &[1, 3, 9]),
            (ToFollower::AskReceipt(index), &[2, 3, 9]),
        ];
        for (body, golden) in to_follower {
            let message = Message { epoch: 3, body: Body::ToFollower(body) };
            assert_golden(&message, &[&[3, 1], golden].concat());
        }
    }

    #[test]
    fn clock_messages_keep_their_encoding() {
        let probe = Probe { nonce: 7, sent_at: Time::ZERO };
        let echo = Clock::Echo { probe, wall: Timestamp(8), time: Some(Timestamp(9)) };
        assert_golden(&Body::Clock(Clock::Probe(probe)), &[2, 0, 7, 0]);
        assert_golden(&Body::Clock(echo), &[2, 1, 7, 0, 8, 1, 9]);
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
