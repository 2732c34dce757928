//! What a client may ask the sequencer to do. A plain put is a transaction of one operation.
//!
//! Only the leader evaluates a transaction, and the log holds the puts and deletes that come of it.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::write::WRITE_OVERHEAD_WEIGHT;
use super::{Edit, EditError, Stored, Timestamp, Update, Write};
use crate::types::limits::{MAX_TRANSACTION_BYTES, MAX_TRANSACTION_PARTS, MAX_VALUE_BYTES};
use crate::types::{Index, Key};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Transaction {
    pub conditions: Vec<(Key, Test)>,
    pub then: Vec<(Key, Action)>,
    pub otherwise: Vec<(Key, Action)>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Test {
    Index(Index),
    Value(Bytes),
    Exists(bool),
    /// Never holds, since an overdue key is deleted before it is tested. It keeps its place in the
    /// encoding of version 1.
    Expired,
    /// The same as `Index`, but a leader of version 1 also checks that the key is not overdue.
    Live(Index),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Action {
    Put {
        value: Bytes,
        ttl: Option<Duration>,
    },
    Delete,
    Get,
    /// A key that has a deadline keeps it, so that a busy counter's window still ends.
    Increment {
        by: i64,
        ttl: Option<Duration>,
    },
    /// A delete, if the deadline has passed.
    PutUntil {
        value: Bytes,
        deadline: Timestamp,
    },
    /// Unless the test holds, the next operations are skipped.
    Guard {
        test: Test,
        operations: usize,
    },
    Edit(Edit),
}

/// What came of an [`Action`].
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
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
    /// Whether a guard, or an edit's proviso, held. Nothing was written.
    Tested(bool),
    Skipped,
    /// What the key now holds.
    Edited {
        value: Option<Bytes>,
        deadline: Option<Timestamp>,
    },
    Unfit(EditError),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Outcome {
    pub succeeded: bool,
    /// Of the writes, or of the state that was examined if there are none.
    pub index: Index,
    pub effects: Vec<Effect>,
}

/// Why the stored state rules a transaction out. Nothing of it happens.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Abort {
    NotAnInteger(Key),
    Overflow(Key),
    TooLarge,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Oversized {
    Parts,
    Bytes,
    Value,
}

/// The latest version of each key that a transaction examines. None of them is overdue.
pub(super) type View<'a> = BTreeMap<&'a Key, Option<Stored>>;

impl Transaction {
    pub fn of(key: Key, action: Action) -> Self {
        Self { then: vec![(key, action)], ..Self::default() }
    }

    /// Roughly the memory that its writes will take, going by what it carries. It is zero for a
    /// transaction that only reads.
    pub fn weight(&self) -> usize {
        let weigh = |(key, action): &(Key, Action)| {
            WRITE_OVERHEAD_WEIGHT + key.as_bytes().len() + action.length()
        };
        self.operations().filter(|(_, action)| action.may_write()).map(weigh).sum()
    }

    pub fn check_size(&self) -> Result<(), Oversized> {
        self.check_size_within(MAX_TRANSACTION_PARTS)
    }

    pub fn check_size_within(&self, max_parts: usize) -> Result<(), Oversized> {
        let tests = self.conditions.iter().map(|(key, test)| (key, test.length()));
        let actions = self.operations().map(|(key, action)| (key, action.length()));
        let mut bytes = 0;
        for (count, (key, length)) in (1..).zip(tests.chain(actions)) {
            bytes += key.as_bytes().len() + length;
            match () {
                () if length > MAX_VALUE_BYTES => return Err(Oversized::Value),
                () if count > max_parts => return Err(Oversized::Parts),
                () if bytes > MAX_TRANSACTION_BYTES => return Err(Oversized::Bytes),
                () => {}
            }
        }
        Ok(())
    }

    pub fn branch(&self, succeeded: bool) -> &[(Key, Action)] {
        if succeeded { &self.then } else { &self.otherwise }
    }

    fn operations(&self) -> impl Iterator<Item = &(Key, Action)> {
        self.then.iter().chain(&self.otherwise)
    }

    /// The keys on which the outcome may depend.
    pub(super) fn examined(&self) -> impl Iterator<Item = &Key> {
        let conditions = self.conditions.iter().map(|(key, _)| key);
        conditions.chain(self.operations().filter_map(|(key, action)| action.examines(key)))
    }

    /// Whether it may set a deadline.
    pub(super) fn needs_time(&self) -> bool {
        self.operations().any(|(_, action)| match action {
            Action::Put { ttl, .. } | Action::Increment { ttl, .. } => ttl.is_some(),
            other => matches!(other, Action::PutUntil { .. } | Action::Edit(Edit::Retime(..))),
        })
    }

    /// As if it ran at `index` and at `time`. Each operation sees those before it.
    pub(super) fn evaluate<'a>(
        &'a self,
        index: Index,
        time: Timestamp,
        mut view: View<'a>,
    ) -> Result<Outcome, Abort> {
        let holds = |(key, test): &(Key, Test)| test.holds(view[key].as_ref());
        let succeeded = self.conditions.iter().all(holds);
        let (mut effects, mut skips, mut returned, mut written) = (Vec::new(), 0, 0, 0);
        for (key, action) in self.branch(succeeded) {
            let stored = action.examines(key).and_then(|source| view[source].as_ref());
            let effect =
                if skips > 0 { Effect::Skipped } else { action.take(key, stored, time)? };
            skips = match (&effect, action) {
                (Effect::Tested(false), Action::Guard { operations, .. }) => *operations,
                _ => skips.saturating_sub(1),
            };
            if let Some(current) = view.get_mut(key)
                && let Some(write) = effect.write(key, action)
            {
                *current = write.outcome(index);
            }
            match &effect {
                Effect::Got(Some(stored)) => returned += stored.value.len(),
                Effect::Put { .. } => written += action.length(),
                Effect::Edited { value: Some(value), .. } => {
                    (returned, written) = (returned + value.len(), written + value.len());
                }
                _ => {}
            }
            // At each step, since every edit of a large value makes a copy.
            if returned.max(written) > MAX_TRANSACTION_BYTES {
                return Err(Abort::TooLarge);
            }
            effects.push(effect);
        }
        Ok(Outcome { succeeded, index, effects })
    }

    /// The writes that go with `outcome`: the last to each key, in the order of the operations.
    pub(super) fn update(&self, outcome: &Outcome) -> Update {
        let steps = self.branch(outcome.succeeded).iter().zip(&outcome.effects);
        let mut update: Update =
            steps.filter_map(|((key, action), effect)| effect.write(key, action)).collect();
        if update.len() > 1 {
            let last: BTreeMap<_, _> = update.iter().map(|it| it.key.clone()).zip(0..).collect();
            let mut places = 0_usize..;
            update.retain(|write| places.next() == Some(last[&write.key]));
        }
        update
    }
}

impl Test {
    fn holds(&self, stored: Option<&Stored>) -> bool {
        match (self, stored) {
            (Self::Exists(exists), _) => *exists == stored.is_some(),
            (_, None) | (Self::Expired, _) => false,
            (Self::Index(index) | Self::Live(index), Some(stored)) => stored.index == *index,
            (Self::Value(value), Some(stored)) => stored.value == *value,
        }
    }

    fn length(&self) -> usize {
        if let Self::Value(value) = self { value.len() } else { 0 }
    }
}

impl Action {
    /// Of the bytes that it carries.
    pub fn length(&self) -> usize {
        match self {
            Self::Put { value, .. } | Self::PutUntil { value, .. } => value.len(),
            Self::Guard { test, .. } => test.length(),
            Self::Edit(edit) => edit.bytes().len(),
            Self::Delete | Self::Get | Self::Increment { .. } => 0,
        }
    }

    fn may_write(&self) -> bool {
        !matches!(self, Self::Get | Self::Guard { .. } | Self::Edit(Edit::Reap))
    }

    /// The key on which its effect depends, if it is taken on `key`.
    pub fn examines<'a>(&'a self, key: &'a Key) -> Option<&'a Key> {
        match self {
            Self::Put { .. } | Self::PutUntil { .. } | Self::Delete => None,
            Self::Get | Self::Increment { .. } | Self::Guard { .. } => Some(key),
            Self::Edit(edit) => Some(edit.source(key)),
        }
    }

    /// `stored` is what the key that it examines holds.
    fn take(&self, key: &Key, stored: Option<&Stored>, time: Timestamp) -> Result<Effect, Abort> {
        Ok(match *self {
            Self::Put { ttl, .. } => Effect::Put { deadline: ttl.map(|ttl| time + ttl) },
            Self::PutUntil { deadline, .. } if time < deadline => {
                Effect::Put { deadline: Some(deadline) }
            }
            Self::Delete | Self::PutUntil { .. } => Effect::Deleted,
            Self::Guard { ref test, .. } => Effect::Tested(test.holds(stored)),
            Self::Edit(ref edit) => edit.make(stored, time),
            Self::Get => Effect::Got(stored.cloned()),
            Self::Increment { by, ttl } => {
                let old = stored.map_or(Some(0), |stored| integer(&stored.value));
                let old = old.ok_or_else(|| Abort::NotAnInteger(key.clone()))?;
                let value = old.checked_add(by).ok_or_else(|| Abort::Overflow(key.clone()))?;
                let deadline = stored.and_then(|stored| stored.deadline);
                Effect::Incremented { value, deadline: deadline.or(ttl.map(|ttl| time + ttl)) }
            }
        })
    }
}

impl Effect {
    fn write(&self, key: &Key, action: &Action) -> Option<Write> {
        let (value, deadline) = match (self, action) {
            (
                &Self::Put { deadline },
                Action::Put { value, .. } | Action::PutUntil { value, .. },
            ) => (Some(value.clone()), deadline),
            (Self::Edited { value, deadline }, _) => (value.clone(), *deadline),
            (&Self::Incremented { value, deadline }, _) => {
                (Some(value.to_string().into()), deadline)
            }
            (Self::Deleted, _) => (None, None),
            _ => return None,
        };
        Some(Write { key: key.clone(), value, deadline })
    }

    /// Whether it shows the client what was written at `index`.
    pub(super) fn reveals(&self, index: Index) -> bool {
        match self {
            Self::Incremented { .. } => true,
            // These may rest on an earlier operation of the same transaction.
            Self::Edited { .. } | Self::Tested(_) | Self::Unfit(_) => true,
            // A key that is missing may have been deleted just now.
            Self::Got(stored) => stored.as_ref().is_none_or(|stored| stored.index == index),
            Self::Put { .. } | Self::Deleted | Self::Skipped => false,
        }
    }
}

/// Decimal digits, perhaps after a minus sign.
pub fn integer(text: &[u8]) -> Option<i64> {
    str::from_utf8(text).ok().filter(|text| !text.starts_with('+'))?.parse().ok()
}
