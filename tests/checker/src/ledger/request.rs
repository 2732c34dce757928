//! What clients asked, and what they were told.

use std::fmt;
use std::ops::Range;
use std::time::Duration;

use crate::{Consistency, Durability, Index};

pub type Key = u32;
/// No two puts have the same, and counters have keys of their own.
pub type Value = i64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Version {
    pub value: Value,
    pub index: Index,
}

/// The puts and deletes at one index.
pub type Entry = (Index, Vec<(Key, Option<Value>)>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Test {
    Index(Index),
    Value(Value),
    Exists(bool),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    /// With a time to live.
    Put(Value, Option<Duration>),
    Delete,
    Get,
    Incr(Value),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    Written,
    Got(Option<Version>),
    Counted(Value),
}

/// Any write, however it was spelt.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Txn {
    pub conditions: Vec<(Key, Test)>,
    pub then: Vec<(Key, Op)>,
    pub otherwise: Vec<(Key, Op)>,
    pub durability: Durability,
    /// Set if it is a pipeline of Redis's, which has only puts and increments.
    pub replies: Option<Replies>,
}

/// What the reply to a Redis write waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Replies {
    Durable,
    Safe,
    Early,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Question {
    Txn(Txn),
    Get {
        key: Key,
        consistency: Consistency,
    },
    /// A monotonic read of several keys, which must show one instant.
    GetMany(Vec<Key>),
    Scan {
        keys: Range<Key>,
        limit: usize,
        consistency: Consistency,
        after: Option<Index>,
    },
    /// One piece of a stream.
    Watch {
        keys: Range<Key>,
        after: Index,
    },
    Fate(Index),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    /// A write may have happened, or may happen at any later time.
    Unknown,
    /// It has not happened, and never will.
    NotDone,
    Decided {
        succeeded: bool,
        index: Index,
        effects: Vec<Effect>,
    },
    /// A 412, which shows no index.
    ConditionFailed,
    Got(Option<Version>),
    Values(Vec<Option<Value>>),
    Page {
        index: Index,
        items: Vec<(Key, Version)>,
        more: bool,
    },
    Events {
        entries: Vec<Entry>,
        reached: Index,
    },
    Durable,
    /// Of the write that the question names.
    Lost,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    pub node: u64,
    pub start: Duration,
    pub end: Duration,
    pub question: Question,
    pub answer: Answer,
}

impl Txn {
    pub fn branch(&self, succeeded: bool) -> &[(Key, Op)] {
        if succeeded { &self.then } else { &self.otherwise }
    }
}

impl Request {
    /// The index of a write that was acknowledged.
    pub fn written(&self) -> Option<Index> {
        let Answer::Decided { index, effects, .. } = &self.answer else { return None };
        effects.iter().any(|effect| !matches!(effect, Effect::Got(_))).then_some(*index)
    }
}

impl fmt::Display for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { node, start, end, question, answer } = self;
        let (start, end) = (start.as_secs_f64(), end.as_secs_f64());
        write!(f, "{start:.6} to {end:.6}, node {node}: {question:?}: {answer:?}")
    }
}
