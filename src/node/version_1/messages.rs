//! The requests that the first release forwards, and their outcomes.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::cad::{Stored, Timestamp};
use crate::data::edits::{EditError, ExpireCondition, Expiry};
use crate::types::{Consistency, Index, Key, MAX_TRANSACTION_BYTES, MAX_VALUE_BYTES};

const MAX_PARTS: usize = 40_000;

#[derive(Debug, Serialize, Deserialize)]
pub struct Read {
    pub key: Key,
    pub consistency: Consistency,
    pub after: Option<Index>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Scan {
    pub start: Bytes,
    pub end: Option<Bytes>,
    pub limit: usize,
    pub consistency: Consistency,
    pub after: Option<Index>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Transaction {
    pub conditions: Vec<(Key, Test)>,
    pub then: Vec<(Key, Action)>,
    pub otherwise: Vec<(Key, Action)>,
}

/// The first release shows overdue keys until it has deleted them, which later ones never do.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Test {
    Index(Index),
    Value(Bytes),
    Exists(bool),
    /// The key is overdue.
    Expired,
    /// The key has this index, and is not overdue.
    Live(Index),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Action {
    Put {
        value: Bytes,
        ttl: Option<Duration>,
    },
    Delete,
    Get,
    Increment {
        by: i64,
        ttl: Option<Duration>,
    },
    /// A put, or a delete if the deadline has passed.
    PutUntil {
        value: Bytes,
        deadline: Timestamp,
    },
    /// Unless the test holds, this many of the next operations are skipped.
    Guard {
        test: Test,
        operations: usize,
    },
    Edit(Edit),
}

/// An edit keeps the key's deadline. Only `Retime` changes it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Edit {
    Replace(Bytes),
    Append(Bytes),
    Overwrite {
        offset: u64,
        bytes: Bytes,
    },
    Add(i64),
    AddFloat(Bytes),
    /// Takes the value and the deadline of another key.
    CopyOf(Key),
    Retime(Expiry, ExpireCondition),
    /// Deletes the key if it is overdue.
    Reap,
}

/// What came of an [`Action`]. A follower of the first release works the writes out from these.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Effect {
    Put {
        deadline: Option<Timestamp>,
    },
    Deleted,
    Got(Option<Stored>),
    Incremented {
        value: i64,
        deadline: Option<Timestamp>,
    },
    /// Whether a guard, or an edit's condition, held. Nothing was written.
    Tested(bool),
    Skipped,
    /// What the key now holds.
    Edited {
        value: Option<Bytes>,
        deadline: Option<Timestamp>,
    },
    Unfit(EditError),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Outcome {
    pub succeeded: bool,
    /// The index of the writes, or of the state that was examined if there are none.
    pub index: Index,
    pub effects: Vec<Effect>,
}

impl Transaction {
    pub fn branch(&self, succeeded: bool) -> &[(Key, Action)] {
        if succeeded { &self.then } else { &self.otherwise }
    }

    pub fn operations(&self) -> impl Iterator<Item = &(Key, Action)> {
        self.then.iter().chain(&self.otherwise)
    }

    /// Whether it is within the first release's limits. That release hangs up on one that is not.
    pub fn fits(&self) -> bool {
        let tests = self.conditions.iter().map(|(key, test)| (key, test.length()));
        let parts = tests.chain(self.operations().map(|(key, action)| (key, action.length())));
        let mut bytes = 0;
        (1..).zip(parts).all(|(count, (key, length))| {
            bytes += key.as_bytes().len() + length;
            count <= MAX_PARTS && length <= MAX_VALUE_BYTES && bytes <= MAX_TRANSACTION_BYTES
        })
    }
}

impl Test {
    fn length(&self) -> usize {
        if let Self::Value(value) = self { value.len() } else { 0 }
    }
}

impl Action {
    /// How many bytes it carries.
    pub fn length(&self) -> usize {
        match self {
            Self::Put { value, .. } | Self::PutUntil { value, .. } => value.len(),
            Self::Guard { test, .. } => test.length(),
            Self::Edit(Edit::Replace(bytes) | Edit::Append(bytes) | Edit::AddFloat(bytes))
            | Self::Edit(Edit::Overwrite { bytes, .. }) => bytes.len(),
            Self::Edit(Edit::CopyOf(key)) => key.as_bytes().len(),
            Self::Delete | Self::Get | Self::Increment { .. } | Self::Edit(_) => 0,
        }
    }

    pub fn may_write(&self) -> bool {
        !matches!(self, Self::Get | Self::Guard { .. } | Self::Edit(Edit::Reap))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cad::{Page, RecordType};
    use crate::node::Answer;
    use crate::node::messages::{Reply, Request};
    use crate::support::codec::assert_golden;
    use crate::types::Durability;

    const INDEX: Index = Index::new(3, 9);

    fn key() -> Key {
        Key::from_static(&[77])
    }

    fn answer<T>(found: T) -> Answer<T> {
        Answer { found, node: 7, time: Timestamp(8) }
    }

    #[test]
    fn requests_keep_their_encoding() {
        let read = Read { key: key(), consistency: Consistency::Eventual, after: Some(INDEX) };
        assert_golden(&Request::ReadV1(read), &[0, 1, 77, 2, 1, 3, 9]);
        let (conditions, then) = (vec![(key(), Test::Expired)], vec![(key(), Action::Delete)]);
        let delete = Transaction { conditions, then, otherwise: Vec::new() };
        let write = Request::WriteV1(delete, Durability::Disk);
        assert_golden(&write, &[1, 1, 1, 77, 3, 1, 1, 77, 1, 0, 2]);
        let (start, end) = (vec![5].into(), Some(vec![6].into()));
        let scan =
            Scan { start, end, limit: 0, consistency: Consistency::Linearizable, after: None };
        assert_golden(&Request::ScanV1(scan), &[2, 1, 5, 1, 1, 6, 0, 1, 0]);

        let tests = [Test::Index(INDEX), Test::Value(vec![5].into()), Test::Exists(true)];
        assert_golden(&tests, &[0, 3, 9, 1, 1, 5, 2, 1]);
        let put = Action::Put { value: vec![5].into(), ttl: Some(Duration::new(6, 7)) };
        let actions = [put, Action::Get, Action::Increment { by: -1, ttl: None }];
        assert_golden(&actions, &[0, 1, 5, 1, 6, 7, 2, 3, 1, 0]);
    }

    #[test]
    fn edits_keep_their_encoding() {
        let five = || bytes::Bytes::from_static(&[5]);
        let actions = [
            Action::PutUntil { value: five(), deadline: Timestamp(8) },
            Action::Guard { test: Test::Live(INDEX), operations: 2 },
            Action::Edit(Edit::Reap),
        ];
        assert_golden(&actions, &[4, 1, 5, 8, 5, 4, 3, 9, 2, 6, 7]);
        let edits = [
            Edit::Replace(five()),
            Edit::Append(five()),
            Edit::Overwrite { offset: 7, bytes: five() },
            Edit::Add(1),
            Edit::AddFloat(five()),
            Edit::CopyOf(key()),
            Edit::Retime(
                Expiry::At(Timestamp(8)),
                ExpireCondition { has_deadline: Some(true), later: None },
            ),
        ];
        assert_golden(
            &edits,
            &[0, 1, 5, 1, 1, 5, 2, 7, 1, 5, 3, 2, 4, 1, 5, 5, 1, 77, 6, 2, 8, 1, 1, 0],
        );
        let edited = Effect::Edited { value: Some(five()), deadline: None };
        let effects =
            [Effect::Tested(true), Effect::Skipped, edited, Effect::Unfit(EditError::TooLong)];
        assert_golden(&effects, &[4, 1, 5, 6, 1, 1, 5, 0, 7, 4]);
    }

    #[test]
    fn replies_keep_their_encoding() {
        let (value, kind) = (vec![5].into(), RecordType::BYTES);
        let stored = Stored { index: INDEX, value, kind, deadline: None };
        assert_golden(&Reply::ReadV1(answer(Some(stored.clone()))), &[1, 1, 3, 9, 1, 5, 0, 7, 8]);
        let effects = vec![
            Effect::Put { deadline: None },
            Effect::Deleted,
            Effect::Got(None),
            Effect::Incremented { value: 2, deadline: None },
        ];
        let written = Reply::WrittenV1(answer(Outcome { succeeded: true, index: INDEX, effects }));
        assert_golden(&written, &[2, 1, 3, 9, 4, 0, 0, 1, 2, 0, 3, 4, 0, 7, 8]);
        let page = Page { index: INDEX, items: vec![(key(), stored)], more: true };
        assert_golden(&Reply::Scanned(answer(page)), &[3, 3, 9, 1, 1, 77, 3, 9, 1, 5, 0, 1, 7, 8]);
    }
}
