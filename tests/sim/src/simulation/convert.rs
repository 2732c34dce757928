//! Between the checker's types and the store's, which share no code.

use bytes::Bytes;
use ratchet_checker::ledger::{
    Answer, Effect, Entry, Key, Op, Question, Replies, Test, Txn, Value, Version,
};
use ratchet_checker::{Consistency, Durability, Index};

use super::requests::{Outcome, Work};
use crate::cad::{self, KeyRange, ReadRefusal, Stored, Update};
use crate::data::commands::Command;
use crate::data::{self, Call, Output, Pipeline, Program, Replied, Reply};
use crate::types::{self, WriteState};

/// Apart from the keys of the plain clients.
const PREFIX: u8 = b'k';

pub fn to_store(index: Index) -> types::Index {
    types::Index::new(index.epoch, index.counter)
}

pub fn from_store(index: types::Index) -> Index {
    Index { epoch: index.epoch, counter: index.counter }
}

pub fn durability(level: Durability) -> types::Durability {
    match level {
        Durability::Memory => types::Durability::Memory,
        Durability::Replicated => types::Durability::Replicated,
        Durability::Disk => types::Durability::Disk,
    }
}

pub fn consistency(level: Consistency) -> types::Consistency {
    match level {
        Consistency::Monotonic => types::Consistency::Monotonic,
        Consistency::Linearizable => types::Consistency::Linearizable,
        Consistency::Eventual => types::Consistency::Eventual,
    }
}

fn name(key: Key) -> Bytes {
    vec![PREFIX, key as u8].into()
}

fn store_key(key: Key) -> types::Key {
    name(key).try_into().expect("a key")
}

fn number(key: &types::Key) -> Option<Key> {
    if let &[PREFIX, key] = key.as_bytes() { Some(key.into()) } else { None }
}

fn value(text: &[u8]) -> Value {
    data::integer(text).expect("a value that was written")
}

fn version(stored: &Stored) -> Version {
    Version { value: value(&stored.value), index: from_store(stored.index) }
}

pub fn entry(index: types::Index, update: &Update) -> Entry {
    let writes = update
        .iter()
        .filter(|it| it.address.space == cad::Space::FIRST)
        .filter_map(|it| Some((number(&it.address.key)?, it.value.as_deref().map(value))));
    (from_store(index), writes.collect())
}

fn condition(&(key, test): &(Key, Test)) -> (types::Key, data::Test) {
    let test = match test {
        Test::Index(index) => data::Test::Index(to_store(index)),
        Test::Value(value) => data::Test::Value(value.to_string().into()),
        Test::Exists(exists) => data::Test::Exists(exists),
    };
    (store_key(key), test)
}

fn operation(&(key, op): &(Key, Op)) -> (types::Key, data::Operation) {
    let action = match op {
        Op::Put(value, ttl) => data::Operation::Put { value: value.to_string().into(), ttl },
        Op::Delete => data::Operation::Delete,
        Op::Get => data::Operation::Get,
        Op::Incr(by) => data::Operation::Increment { by, ttl: None },
    };
    (store_key(key), action)
}

fn call(name: &str, arguments: Vec<Bytes>, replies: types::Replies) -> Call {
    let command = Command::named(name.as_bytes()).expect("a command");
    Call { command, arguments, database: Default::default(), replies, rights: None }
}

fn pipeline(operations: &[(Key, Op)], replies: Replies) -> Program {
    let replies = match replies {
        Replies::Durable => types::Replies::Durable,
        Replies::Safe => types::Replies::Safe,
        Replies::Early => types::Replies::Early,
    };
    let text = |number: Value| Bytes::from(number.to_string());
    let calls = operations.iter().map(|&(key, op)| match op {
        Op::Put(value, None) => call("set", vec![name(key), text(value)], replies),
        Op::Put(value, Some(ttl)) => {
            call("psetex", vec![name(key), text(ttl.as_millis() as Value), text(value)], replies)
        }
        Op::Incr(by) => call("incrby", vec![name(key), text(by)], replies),
        Op::Delete | Op::Get => unreachable!("a pipeline has only puts and increments"),
    });
    Program::Pipeline(Pipeline { calls: calls.collect(), ..Pipeline::default() })
}

pub fn work(question: &Question) -> Work {
    match *question {
        Question::Txn(Txn { ref then, replies: Some(replies), .. }) => {
            Work::Write(pipeline(then, replies), types::Durability::Memory)
        }
        Question::GetMany(ref keys) => {
            let mget = call("mget", keys.iter().copied().map(name).collect(), Default::default());
            let program = Program::Pipeline(Pipeline { calls: vec![mget], ..Pipeline::default() });
            Work::Read(program, cad::Read::new(types::Consistency::Monotonic, None))
        }
        Question::Txn(ref txn) => {
            let transaction = data::Transaction {
                database: Default::default(),
                conditions: txn.conditions.iter().map(condition).collect(),
                then: txn.then.iter().map(operation).collect(),
                otherwise: txn.otherwise.iter().map(operation).collect(),
            };
            Work::Write(Program::Transaction(transaction), durability(txn.durability))
        }
        Question::Get { key, consistency: level } => {
            let program = Program::Get(Default::default(), store_key(key));
            Work::Read(program, cad::Read::new(consistency(level), None))
        }
        Question::Scan { ref keys, limit, consistency: level, after } => {
            let range =
                KeyRange::default().starting_at(name(keys.start)).ending_before(name(keys.end));
            Work::Scan(cad::Scan::new(range, limit, consistency(level), after.map(to_store)))
        }
        Question::Watch { after, .. } => Work::Watch(to_store(after)),
        Question::Fate(index) => Work::Fate(to_store(index)),
    }
}

pub fn answer(question: &Question, outcome: Outcome) -> Answer {
    match (outcome, question) {
        (
            Outcome::Decided(Output::Transacted(data::Outcome { succeeded, results }), index, _),
            _,
        ) => {
            let effects = results.iter().map(|result| match result {
                data::OperationResult::Put | data::OperationResult::Deleted => Effect::Written,
                data::OperationResult::Got(stored) => Effect::Got(stored.as_ref().map(version)),
                data::OperationResult::Incremented(value) => Effect::Counted(*value),
            });
            Answer::Decided { succeeded, index: from_store(index), effects: effects.collect() }
        }
        (
            Outcome::Decided(Output::Replied(Replied { replies: Some(replies), .. }), index, _),
            _,
        ) => {
            let effects = replies.into_iter().map(|reply| match reply {
                Reply::Integer(value) => Effect::Counted(value),
                reply if reply == data::OK => Effect::Written,
                other => panic!("{question:?} got {other:?}"),
            });
            Answer::Decided {
                succeeded: true,
                index: from_store(index),
                effects: effects.collect(),
            }
        }
        (Outcome::Read(Output::Got(stored)), _) => Answer::Got(stored.as_ref().map(version)),
        (Outcome::Read(Output::Replied(Replied { replies: Some(replies), .. })), _) => {
            let [Reply::Array(values)] = &replies[..] else { panic!("MGET got {replies:?}") };
            let value =
                |it: &Reply| if let Reply::Bulk(text) = it { Some(value(text)) } else { None };
            Answer::Values(values.iter().map(value).collect())
        }
        (Outcome::Page(page), _) => {
            let items = page.items.iter().filter_map(|(key, it)| Some((number(key)?, version(it))));
            Answer::Page { index: from_store(page.index), items: items.collect(), more: page.more }
        }
        (Outcome::Events(updates), Question::Watch { keys, after }) => {
            let mut entries: Vec<_> = updates.iter().map(|(index, it)| entry(*index, it)).collect();
            let reached = entries.last().map_or(*after, |entry| entry.0);
            entries.retain_mut(|(_, writes)| {
                writes.retain(|write| keys.contains(&write.0));
                !writes.is_empty()
            });
            Answer::Events { entries, reached }
        }
        (Outcome::Fate(WriteState::Durable), _) => Answer::Durable,
        (Outcome::Fate(WriteState::Lost) | Outcome::Refused(ReadRefusal::Lost(_)), _) => {
            Answer::Lost
        }
        (Outcome::Fate(WriteState::Pending) | Outcome::Unavailable, _) => Answer::NotDone,
        (Outcome::Unknown, _) => Answer::Unknown,
        (outcome, _) => panic!("{question:?} got {outcome:?}"),
    }
}
