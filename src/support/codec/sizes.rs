//! Holds the overheads in [`crate::types::limits`] to the real encoding. Every number here is as large
//! as its type allows, and so takes the most bytes.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::Serialize;

use super::encode;
use crate::cad::{
    Action, Batch, Edit, Effect, ExpireCondition, Expiry, Outcome, Page, Stamp, Stored, Test,
    Timestamp, Transaction, Write,
};
use crate::node::{Answer, forward};
use crate::raft::messages::{Append, Request, SnapshotPart};
use crate::store::{Chunk, Entry, Payload, Position, Vote};
use crate::types::limits::*;
use crate::types::{Durability, Index, Key};

const MAX: u64 = u64::MAX;
const INDEX: Index = Index::new(MAX, MAX);
const TIME: Timestamp = Timestamp::MAX;
const POSITION: Position = Position { term: MAX, slot: MAX };
const VOTE: Vote = Vote { term: MAX, candidate: MAX, elected: true };

fn key() -> Key {
    Key::try_from(Bytes::from(vec![0; MAX_KEY_BYTES])).unwrap()
}

fn value() -> Bytes {
    vec![0; MAX_VALUE_BYTES].into()
}

fn stored() -> Stored {
    Stored { index: INDEX, value: value(), deadline: Some(TIME) }
}

fn entry() -> Entry {
    let stamp = Some(Stamp { time: TIME, wall: TIME });
    let batch = Batch { previous: INDEX, stamp, updates: Vec::new() };
    Entry { position: POSITION, payload: Payload::Batch(Arc::new(batch)) }
}

#[track_caller]
fn assert_within(record: &impl Serialize, bound: usize) {
    let length = encode(record).len();
    assert!(length <= bound, "{length} bytes, and the bound is {bound}");
}

#[test]
fn writes_and_entries_stay_within_their_bounds() {
    let write = Write { key: key(), value: Some(value()), deadline: Some(TIME) };
    assert_within(&vec![&write], write.encoded_bytes());
    assert_within(&entry(), entry().weight());
}

#[test]
fn every_part_stays_within_its_overhead() {
    let (ttl, by) = (Some(Duration::MAX), i64::MIN);
    let proviso = ExpireCondition { has_deadline: Some(true), later: Some(true) };
    let guard = |test| Action::Guard { test, operations: usize::MAX };
    for action in [
        Action::Put { value: value(), ttl },
        Action::PutUntil { value: value(), deadline: TIME },
        Action::Increment { by, ttl },
        guard(Test::Live(INDEX)),
        guard(Test::Value(value())),
        Action::Edit(Edit::Overwrite { offset: MAX, bytes: value() }),
        Action::Edit(Edit::CopyOf(key())),
        Action::Edit(Edit::Retime(Expiry::In(Duration::MAX), proviso)),
    ] {
        assert_within(&(key(), &action), MAX_KEY_BYTES + action.length() + PART_OVERHEAD_BYTES);
    }

    let (deadline, with_a_value) = (Some(TIME), MAX_VALUE_BYTES + PART_OVERHEAD_BYTES);
    assert_within(&Effect::Incremented { value: by, deadline }, PART_OVERHEAD_BYTES);
    assert_within(&Effect::Got(Some(stored())), with_a_value);
    assert_within(&Effect::Edited { value: Some(value()), deadline }, with_a_value);
    assert_within(&(key(), stored()), MAX_KEY_BYTES + with_a_value);
}

#[test]
fn every_envelope_stays_within_its_bound() {
    fn answer<T>(found: T) -> Answer<T> {
        Answer { found, node: MAX, time: TIME }
    }
    // The extra numbers stand for the call number, and for list lengths, which grow as lists fill.
    fn assert_fits(message: impl Serialize) {
        assert_within(&(MAX, [MAX; 3], message), ENVELOPE_BYTES);
    }
    let (previous, committed) = (Some(POSITION), Some(POSITION));
    assert_fits(Request::Append(Append {
        vote: VOTE,
        previous,
        committed,
        entries: vec![entry()],
    }));
    assert_fits(SnapshotPart { vote: VOTE, chunk: Chunk::Values(Vec::new()) });
    assert_fits(forward::Request::Write(Transaction::default(), Durability::Disk));
    let outcome = Outcome { succeeded: true, index: INDEX, effects: Vec::new() };
    assert_fits(forward::Reply::Written(answer(outcome)));
    assert_fits(forward::Reply::Scanned(answer(Page { index: INDEX, items: vec![], more: true })));
}
