//! Holds the overheads in [`crate::types::limits`] to the real encoding. Every number here is as large
//! as its type allows, and so takes the most bytes.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::Serialize;

use crate::cad::{
    Address, Batch, Footprint, Page, RecordType, Space, Stamp, Stored, Timestamp, Write,
};
use crate::data::{Operation, OperationResult, Outcome, Output, Program, Test, Transaction};
use crate::node::{Answer, Executed, messages as forward};
use crate::raft::messages::{Append, Request, SnapshotPart};
use crate::store::{Chunk, Entry, Payload, Position, Vote};
use crate::support::codec::encode;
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
    Stored { index: INDEX, value: value(), kind: RecordType(u8::MAX), deadline: Some(TIME) }
}

fn address() -> Address {
    Space(MAX).address(key())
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
    let write = Write { kind: stored().kind, ..Write::put(address(), value(), Some(TIME)) };
    assert_within(&vec![&write], write.encoded_bytes());
    assert_within(&entry(), entry().weight());
}

#[test]
fn every_part_stays_within_its_overhead() {
    let (ttl, by) = (Some(Duration::MAX), i64::MIN);
    let with_a_value = MAX_VALUE_BYTES + PART_OVERHEAD_BYTES;
    assert_within(&(key(), Operation::Put { value: value(), ttl }), MAX_KEY_BYTES + with_a_value);
    assert_within(&(key(), Operation::Increment { by, ttl }), MAX_KEY_BYTES + PART_OVERHEAD_BYTES);
    assert_within(&(key(), Test::Index(INDEX)), MAX_KEY_BYTES + PART_OVERHEAD_BYTES);
    assert_within(&(key(), Test::Value(value())), MAX_KEY_BYTES + with_a_value);

    assert_within(&OperationResult::Incremented(by), PART_OVERHEAD_BYTES);
    assert_within(&OperationResult::Got(Some(stored())), with_a_value);
    assert_within(&(address(), stored()), MAX_KEY_BYTES + with_a_value);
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
    assert_fits(forward::Request::Write(
        Program::Transaction(Transaction::default()),
        Durability::Disk,
    ));
    let output = Output::Transacted(Outcome { succeeded: true, results: Vec::new() });
    let executed = Executed { output, index: INDEX };
    assert_fits(forward::Reply::Written(
        answer(executed),
        Footprint::Addresses(Vec::new()),
        Duration::MAX,
    ));
    assert_fits(forward::Reply::Scanned(answer(Page { index: INDEX, items: vec![], more: true })));
}
