//! Between the checker's types and the store's, which share no code.

use bytes::Bytes;
use ratchet_checker::ledger::{Answer, Effect, Entry, Key, Op, Question, Test, Value, Version};
use ratchet_checker::{Consistency, Durability, Index};

use super::requests::{Outcome, Work};
use crate::cad::{self, KeyRange, ReadRefusal, Stored, Update};
use crate::types::WriteState;

/// Apart from the keys of the plain clients.
const PREFIX: u8 = b'k';

pub fn to_store(index: Index) -> crate::types::Index {
    crate::types::Index::new(index.epoch, index.counter)
}

pub fn from_store(index: crate::types::Index) -> Index {
    Index { epoch: index.epoch, counter: index.counter }
}

pub fn durability(level: Durability) -> crate::types::Durability {
    match level {
        Durability::Memory => crate::types::Durability::Memory,
        Durability::Replicated => crate::types::Durability::Replicated,
        Durability::Disk => crate::types::Durability::Disk,
    }
}

pub fn consistency(level: Consistency) -> crate::types::Consistency {
    match level {
        Consistency::Monotonic => crate::types::Consistency::Monotonic,
        Consistency::Linearizable => crate::types::Consistency::Linearizable,
        Consistency::Eventual => crate::types::Consistency::Eventual,
    }
}

fn name(key: Key) -> Bytes {
    vec![PREFIX, key as u8].into()
}

fn store_key(key: Key) -> crate::types::Key {
    name(key).try_into().expect("a key")
}

fn number(key: &crate::types::Key) -> Option<Key> {
    if let &[PREFIX, key] = key.as_bytes() { Some(key.into()) } else { None }
}

fn value(text: &[u8]) -> Value {
    cad::integer(text).expect("a value that was written")
}

fn version(stored: &Stored) -> Version {
    Version { value: value(&stored.value), index: from_store(stored.index) }
}

pub fn entry(index: crate::types::Index, update: &Update) -> Entry {
    let writes =
        update.iter().filter_map(|it| Some((number(&it.key)?, it.value.as_deref().map(value))));
    (from_store(index), writes.collect())
}

fn condition(&(key, test): &(Key, Test)) -> (crate::types::Key, cad::Test) {
    let test = match test {
        Test::Index(index) => cad::Test::Index(to_store(index)),
        Test::Value(value) => cad::Test::Value(value.to_string().into()),
        Test::Exists(exists) => cad::Test::Exists(exists),
    };
    (store_key(key), test)
}

fn operation(&(key, op): &(Key, Op)) -> (crate::types::Key, cad::Action) {
    let action = match op {
        Op::Put(value, ttl) => cad::Action::Put { value: value.to_string().into(), ttl },
        Op::Delete => cad::Action::Delete,
        Op::Get => cad::Action::Get,
        Op::Incr(by) => cad::Action::Increment { by, ttl: None },
    };
    (store_key(key), action)
}

pub fn work(question: &Question) -> Work {
    match *question {
        Question::Txn(ref txn) => {
            let transaction = cad::Transaction {
                conditions: txn.conditions.iter().map(condition).collect(),
                then: txn.then.iter().map(operation).collect(),
                otherwise: txn.otherwise.iter().map(operation).collect(),
            };
            Work::Write(transaction, durability(txn.durability))
        }
        Question::Get { key, consistency: level } => {
            Work::Read(cad::Read::new(store_key(key), consistency(level), None))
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
        (Outcome::Decided(cad::Outcome { succeeded, index, effects }), _) => {
            let effects = effects.iter().map(|effect| match effect {
                cad::Effect::Put { .. } | cad::Effect::Deleted => Effect::Written,
                cad::Effect::Got(stored) => Effect::Got(stored.as_ref().map(version)),
                cad::Effect::Incremented { value, .. } => Effect::Counted(*value),
                other => unreachable!("no simulated request comes to {other:?}"),
            });
            Answer::Decided { succeeded, index: from_store(index), effects: effects.collect() }
        }
        (Outcome::Read(stored), _) => Answer::Got(stored.as_ref().map(version)),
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
