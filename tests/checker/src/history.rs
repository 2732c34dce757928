//! What clients saw.

use std::fmt;
use std::time::Duration;

use serde::Deserialize;

/// Ordered by epoch, then by counter.
#[derive(Clone, Copy, Default, Deserialize, Eq, Ord, PartialEq, PartialOrd)]
#[serde(try_from = "String")]
pub struct Index {
    pub epoch: u64,
    pub counter: u64,
}

impl TryFrom<String> for Index {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let parse = |(epoch, counter): (&str, &str)| {
            let (epoch, counter) = (epoch.parse().ok()?, counter.parse().ok()?);
            Some(Self { epoch, counter })
        };
        let index = text.split_once('-').and_then(parse);
        index.ok_or_else(|| format!("{text:?} is not an index"))
    }
}

impl fmt::Display for Index {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.epoch, self.counter)
    }
}

impl fmt::Debug for Index {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Durability {
    Memory,
    Replicated,
    Disk,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Consistency {
    Monotonic,
    Linearizable,
    Eventual,
}

/// One request, from just before it was sent to just after its reply, on a clock that all share.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Operation {
    pub node: u64,
    pub key: u32,
    pub start: Duration,
    pub end: Duration,
    pub action: Action,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// A delete where `value` is `None`. No two puts have the same value.
    Write {
        value: Option<u64>,
        durability: Durability,
        outcome: Written,
    },
    Read {
        consistency: Consistency,
        after: Option<Index>,
        outcome: Seen,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Written {
    At(Index),
    /// It has not happened, and never will.
    Refused,
    /// It may have happened, or may happen at any later time.
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seen {
    Value(u64, Index),
    NotFound,
    /// The write named by `after` was lost.
    Lost,
    /// The read failed.
    Nothing,
}

impl Operation {
    pub fn acknowledged(&self) -> Option<Index> {
        match self.action {
            Action::Write { outcome: Written::At(index), .. } => Some(index),
            _ => None,
        }
    }

    pub fn after(&self) -> Option<Index> {
        match self.action {
            Action::Read { after, .. } => after,
            _ => None,
        }
    }

    pub fn is_delete(&self) -> bool {
        matches!(self.action, Action::Write { value: None, .. })
    }

    pub fn succeeded(&self) -> bool {
        !matches!(
            self.action,
            Action::Write { outcome: Written::Refused | Written::Unknown, .. }
                | Action::Read { outcome: Seen::Nothing, .. }
        )
    }

    /// Holds an eventual read to a promise that it never made, to show that the checks can fail.
    pub fn as_if_monotonic(mut self) -> Self {
        if let Action::Read { consistency: level @ Consistency::Eventual, .. } = &mut self.action {
            *level = Consistency::Monotonic;
        }
        self
    }
}

impl fmt::Display for Operation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { node, key, start, end, action } = self;
        write!(f, "{:.6} to {:.6}, node {node}: ", start.as_secs_f64(), end.as_secs_f64())?;
        match action {
            Action::Write { value, durability, outcome } => {
                match value {
                    Some(value) => write!(f, "put key {key} = {value} ({durability:?}): ")?,
                    None => write!(f, "delete key {key} ({durability:?}): ")?,
                }
                match outcome {
                    Written::At(index) => write!(f, "index {index}"),
                    other => write!(f, "{other:?}"),
                }
            }
            Action::Read { consistency, after, outcome } => {
                let after = after.map(|index| format!(", after {index}")).unwrap_or_default();
                write!(f, "get key {key} ({consistency:?}{after}): ")?;
                match outcome {
                    Seen::Value(value, index) => write!(f, "{value} at index {index}"),
                    other => write!(f, "{other:?}"),
                }
            }
        }
    }
}
