//! Random questions that keep to what the checker assumes.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use fastrand::Rng;

use super::{Answer, Effect, Key, Op, Question, Replies, Request, Test, Txn, Value, Version};
use crate::{Consistency, Durability, Index};

pub const KEYS: Key = 3 * GROUP;
/// A watch is of one group. The last key of each is a counter, and is never above zero.
pub const GROUP: Key = 4;

#[derive(Debug)]
pub struct Generator {
    random: Rng,
    longest_ttl: Duration,
    serial: Value,
    /// Then most writes go unread for long enough to be lost.
    careless: bool,
    /// So that conditions often hold.
    seen: BTreeMap<Key, Version>,
    last_written: Option<Index>,
}

impl Generator {
    pub fn new(seed: u64, longest_ttl: Duration) -> Self {
        let (mut random, seen) = (Rng::with_seed(seed), BTreeMap::new());
        let careless = random.bool();
        Self { random, longest_ttl, serial: 0, careless, seen, last_written: None }
    }

    pub fn group(&mut self) -> Range<Key> {
        let start = self.random.u32(..KEYS / GROUP) * GROUP;
        start..start + GROUP
    }

    /// Anything but a watch.
    pub fn question(&mut self) -> Question {
        let (key, kind) = (self.random.u32(..KEYS), self.random.u32(..20));
        if self.careless && !self.one_in(4) {
            let (then, durability) = (vec![(key, self.op(key))], Durability::Memory);
            return Question::Txn(Txn {
                conditions: vec![],
                then,
                otherwise: vec![],
                durability,
                replies: None,
            });
        }
        let consistency =
            if self.one_in(5) { Consistency::Linearizable } else { Consistency::Monotonic };
        match (kind, self.last_written) {
            (0..9, _) => Question::Txn(self.txn(key)),
            (9, Some(index)) => Question::Fate(index),
            (..13, _) => Question::Get { key, consistency },
            (_, after) => {
                let keys =
                    if self.one_in(2) { self.group() } else { key..self.random.u32(key..=KEYS) };
                let limit = if self.one_in(3) { self.random.usize(1..4) } else { 100 };
                Question::Scan { keys, limit, consistency, after: after.filter(|_| self.one_in(4)) }
            }
        }
    }

    /// A pipeline of Redis's: an MGET, or some SETs and INCRBYs under any setting of replies.
    pub fn redis_question(&mut self) -> Question {
        let keys: Vec<_> = (0..self.random.u32(1..5)).map(|_| self.random.u32(..KEYS)).collect();
        if self.one_in(if self.careless { 8 } else { 2 }) {
            return Question::GetMany(keys);
        }
        let mut write = |key| loop {
            if let op @ (Op::Put(..) | Op::Incr(_)) = self.op(key) {
                return (key, op);
            }
        };
        let then = keys.into_iter().map(&mut write).collect();
        let replies = self.random.choice([Replies::Durable, Replies::Safe, Replies::Early]);
        let (conditions, otherwise) = (Vec::new(), Vec::new());
        Question::Txn(Txn { conditions, then, otherwise, durability: Durability::Memory, replies })
    }

    /// The likeliest read to go wrong is one that comes at once, for the same key.
    pub fn sequel(&mut self, request: &Request) -> Option<Question> {
        let key = match &request.question {
            Question::Txn(Txn { then, replies: Some(_), .. })
                if !self.careless && self.one_in(2) =>
            {
                // With a key that others write, so that a torn view would show.
                let keys = then.iter().map(|it| it.0).chain([self.random.u32(..KEYS)]);
                return Some(Question::GetMany(keys.collect()));
            }
            Question::Txn(txn) => {
                txn.conditions.first().map(|it| it.0).or(Some(txn.then.first()?.0))?
            }
            Question::Get { key, .. } => *key,
            Question::GetMany(keys) => keys[0],
            Question::Scan { keys, .. } | Question::Watch { keys, .. } => keys.start,
            Question::Fate(_) => return None,
        };
        let consistency = Consistency::Monotonic;
        match self.random.u32(..if self.careless { 16 } else { 4 }) {
            0 => Some(Question::Get { key, consistency }),
            1 => Some(Question::Scan { keys: key..key + 2, limit: 100, consistency, after: None }),
            _ => None,
        }
    }

    pub fn learn(&mut self, request: &Request) {
        self.last_written = request.written().or(self.last_written);
        match (&request.question, &request.answer) {
            (_, Answer::Page { items, .. }) => self.seen.extend(items.iter().copied()),
            (&Question::Get { key, .. }, &Answer::Got(Some(version))) => {
                self.seen.extend([(key, version)])
            }
            (Question::Txn(txn), &Answer::Decided { succeeded, index, ref effects }) => {
                for (&(key, op), effect) in txn.branch(succeeded).iter().zip(effects) {
                    if let (Op::Put(value, _), _) | (_, &Effect::Counted(value)) = (op, effect) {
                        self.seen.insert(key, Version { value, index });
                    }
                }
            }
            _ => {}
        }
    }

    fn one_in(&mut self, times: u32) -> bool {
        self.random.u32(..times) == 0
    }

    fn txn(&mut self, key: Key) -> Txn {
        let levels =
            [Durability::Memory, Durability::Memory, Durability::Replicated, Durability::Disk];
        let durability = levels[self.random.usize(..levels.len())];
        let mut txn = Txn {
            conditions: Vec::new(),
            then: Vec::new(),
            otherwise: Vec::new(),
            durability,
            replies: None,
        };
        if self.one_in(2) {
            txn.conditions.push((key, self.test(key)));
        }
        txn.then.push((key, self.op(key)));
        while self.random.u32(..5) < 2 {
            let key = self.random.u32(..KEYS);
            match self.random.u32(..5) {
                0 => txn.conditions.push((key, self.test(key))),
                1 => txn.otherwise.push((key, self.op(key))),
                _ => txn.then.push((key, self.op(key))),
            }
        }
        txn
    }

    fn test(&mut self, key: Key) -> Test {
        match (self.random.u32(..3), self.seen.get(&key)) {
            (0, Some(version)) => Test::Index(version.index),
            (1, Some(version)) => Test::Value(version.value),
            _ => Test::Exists(self.random.bool()),
        }
    }

    fn op(&mut self, key: Key) -> Op {
        self.serial += 1;
        match self.random.u32(..10) {
            0 => Op::Get,
            1 | 2 => Op::Delete,
            _ if key % GROUP == GROUP - 1 => Op::Incr(-self.serial),
            3..6 => {
                // Mostly short, or the key would be written again first.
                let longest = self.longest_ttl.as_millis() as u64 >> self.random.u32(..4);
                Op::Put(self.serial, Some(Duration::from_millis(self.random.u64(1..=longest))))
            }
            _ => Op::Put(self.serial, None),
        }
    }
}
