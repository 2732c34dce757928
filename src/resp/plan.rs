//! A command as operations on keys, and the parsers of its arguments.

use std::time::{Duration, SystemTime};

use bytes::Bytes;

use super::reply::Reply;
use crate::cad::{Action, EditError, Effect, Expiry, Stored, Test, Timestamp, canonical_integer};
use crate::types::Key;

pub type Operation = (Key, Action);
/// Takes the effects of the plan's own operations, and cluster time.
pub type Render = Box<dyn FnOnce(&[Effect], Timestamp) -> Reply + Send + Sync>;
pub type Planned = Result<Plan, Reply>;

pub struct Plan {
    pub operations: Vec<Operation>,
    pub render: Render,
    /// Of the replies that are made already.
    pub weight: usize,
}

impl Plan {
    pub fn new(
        operations: impl Into<Vec<Operation>>,
        render: impl FnOnce(&[Effect], Timestamp) -> Reply + Send + Sync + 'static,
    ) -> Self {
        Self { operations: operations.into(), render: Box::new(render), weight: 0 }
    }

    pub fn reading(
        name: &Bytes,
        render: impl FnOnce(Option<&Stored>, Timestamp) -> Reply + Send + Sync + 'static,
    ) -> Planned {
        let Some(key) = possible_key(name) else {
            return Ok(render(None, Timestamp::default()).into());
        };
        Ok(Self::new([(key, Action::Get)], |effects, time| render(found(&effects[0]), time)))
    }

    /// One after another, with an array of their replies.
    pub fn all(plans: Vec<Self>) -> Self {
        let (mut operations, mut renders) = (Vec::new(), Vec::new());
        let weight = plans.iter().map(|plan| plan.weight).sum();
        for plan in plans {
            renders.push((operations.len()..operations.len() + plan.operations.len(), plan.render));
            operations.extend(plan.operations);
        }
        let render = |effects: &[Effect], time| {
            Reply::Array(
                renders.into_iter().map(|(own, render)| render(&effects[own], time)).collect(),
            )
        };
        Self { weight, ..Self::new(operations, render) }
    }
}

impl From<Reply> for Plan {
    fn from(reply: Reply) -> Self {
        Self { weight: reply.weight(), ..Self::new([], |_, _| reply) }
    }
}

impl From<Result<Reply, Reply>> for Plan {
    fn from(outcome: Result<Reply, Reply>) -> Self {
        outcome.unwrap_or_else(|error| error).into()
    }
}

/// The next `operations` happen only if the key passes.
pub fn guard(key: &Key, test: Test, operations: usize) -> Operation {
    (key.clone(), Action::Guard { test, operations })
}

pub fn found(effect: &Effect) -> Option<&Stored> {
    if let Effect::Got(stored) = effect { stored.as_ref() } else { None }
}

pub fn value(stored: Option<&Stored>) -> Reply {
    stored.map_or(Reply::Null, |stored| Reply::Bulk(stored.value.clone()))
}

/// 1 if the last operation was carried out, and otherwise 0.
pub fn whether_done(effects: &[Effect], _: Timestamp) -> Reply {
    Reply::Integer(is_done(effects).into())
}

pub fn is_done(effects: &[Effect]) -> bool {
    !matches!(effects.last(), Some(Effect::Skipped | Effect::Tested(false)))
}

/// For a command that never creates the key. A name that is empty or too long cannot have been
/// stored, so to such a command it is a key that does not exist.
pub fn possible_key(name: &Bytes) -> Option<Key> {
    name.clone().try_into().ok()
}

/// For a command that may create the key.
pub fn key(name: &Bytes) -> Result<Key, Reply> {
    Ok(name.clone().try_into()?)
}

pub fn integer(text: &[u8]) -> Result<i64, Reply> {
    Ok(canonical_integer(text).ok_or(EditError::NotAnInteger)?)
}

/// For matching an option's name.
pub fn lowercase(word: &[u8]) -> String {
    String::from_utf8_lossy(&word[..word.len().min(32)]).to_ascii_lowercase()
}

/// How a command states a deadline.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Unit {
    Seconds,
    Millis,
    UnixSeconds,
    UnixMillis,
}

impl Unit {
    pub fn of_option(name: &str) -> Option<Self> {
        let units = [
            ("ex", Self::Seconds),
            ("px", Self::Millis),
            ("exat", Self::UnixSeconds),
            ("pxat", Self::UnixMillis),
        ];
        units.into_iter().find(|it| it.0 == name).map(|it| it.1)
    }

    pub fn millis(self) -> i64 {
        if matches!(self, Self::Seconds | Self::UnixSeconds) { 1000 } else { 1 }
    }

    pub fn is_relative(self) -> bool {
        matches!(self, Self::Seconds | Self::Millis)
    }

    /// A number below `least` is refused, and one below zero counts as past.
    pub fn expiry(self, text: &[u8], least: i64, command: &str) -> Result<Expiry, Reply> {
        // Redis refuses a time to live that would overflow once it adds today's date to it.
        let today = || SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as i64;
        let fits = |millis: &i64| !self.is_relative() || millis.checked_add(today()).is_some();
        let number = Some(integer(text)?).filter(|&number| number >= least);
        let millis = number.and_then(|number| number.checked_mul(self.millis())).filter(fits);
        let invalid =
            || Reply::error(format_args!("ERR invalid expire time in '{command}' command"));
        let duration = Duration::from_millis(millis.ok_or_else(invalid)?.max(0) as u64);
        Ok(if self.is_relative() {
            Expiry::In(duration)
        } else {
            Expiry::At(Timestamp(0) + duration)
        })
    }
}
