//! A write over HTTP: some conditions, and the operations to run if they hold or if they do not. A
//! plain put is a transaction of one operation.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::edits::{self, EditError, Expiry};
use super::elements::{self, Element};
use super::events::EventClass;
use super::{Abort, Kind, Miss, Run, View, is_string};
use crate::cad::{Disclosure, Stored, WRITE_OVERHEAD_WEIGHT};
use crate::types::limits::MAX_RECORD_BYTES;
use crate::types::{
    Database, Index, Key, MAX_TRANSACTION_BYTES, MAX_TRANSACTION_PARTS, MAX_VALUE_BYTES,
};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Transaction {
    pub database: Database,
    pub conditions: Vec<(Key, Test)>,
    pub then: Vec<(Key, Operation)>,
    pub otherwise: Vec<(Key, Operation)>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Test {
    Index(Index),
    Value(Bytes),
    Exists(bool),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Operation {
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
    /// See [`elements::put`].
    PutElements {
        kind: Kind,
        offset: u64,
        elements: Vec<Element>,
        ttl: Option<Duration>,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum OperationResult {
    Put,
    Deleted,
    Got(Option<Stored>),
    Incremented(i64),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Outcome {
    /// Whether every condition held.
    pub succeeded: bool,
    /// One for each operation that ran.
    pub results: Vec<OperationResult>,
}

/// Which limit a transaction is over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Oversized {
    Parts,
    Bytes,
    Value,
}

impl Transaction {
    pub fn of(key: Key, operation: Operation) -> Self {
        Self { then: vec![(key, operation)], ..Self::default() }
    }

    pub fn branch(&self, succeeded: bool) -> &[(Key, Operation)] {
        if succeeded { &self.then } else { &self.otherwise }
    }

    fn operations(&self) -> impl Iterator<Item = &(Key, Operation)> {
        self.then.iter().chain(&self.otherwise)
    }

    pub fn check_size(&self) -> Result<(), Oversized> {
        let tests = self.conditions.iter().map(|(key, test)| (key, test.length(), test.length()));
        let operations = self.operations().map(|(key, it)| (key, it.length(), it.longest_value()));
        // One element can hold all that a Redis command does, and must fit here with its overhead.
        let has_elements =
            self.operations().any(|it| matches!(it.1, Operation::PutElements { .. }));
        let (mut bytes, max_bytes) =
            (0, if has_elements { MAX_RECORD_BYTES } else { MAX_TRANSACTION_BYTES });
        for (count, (key, length, longest)) in (1..).zip(tests.chain(operations)) {
            bytes += key.as_bytes().len() + length;
            match () {
                () if longest > MAX_VALUE_BYTES => return Err(Oversized::Value),
                () if count > MAX_TRANSACTION_PARTS => return Err(Oversized::Parts),
                () if bytes > max_bytes => return Err(Oversized::Bytes),
                () => {}
            }
        }
        Ok(())
    }
}

impl Run for Transaction {
    type Output = Outcome;

    fn writes(&self) -> usize {
        self.then.len().max(self.otherwise.len())
    }

    fn weight(&self) -> usize {
        let weigh = |(key, operation): &(Key, Operation)| {
            WRITE_OVERHEAD_WEIGHT + key.as_bytes().len() + operation.length()
        };
        self.operations().filter(|it| it.1 != Operation::Get).map(weigh).sum()
    }

    /// Each operation sees those before it.
    fn run(&self, view: &mut View) -> Result<Outcome, Miss> {
        view.select(self.database);
        let examines =
            |it: &&(Key, Operation)| matches!(it.1, Operation::Get | Operation::Increment { .. });
        let tested = self.conditions.iter().map(|it| &it.0);
        let examined = tested.chain(self.operations().filter(examines).map(|it| &it.0));
        view.examine_all(examined)?;

        let mut succeeded = true;
        for (key, test) in &self.conditions {
            succeeded &= test.holds(view.get(key)?.as_ref());
        }
        let results = self.branch(succeeded).iter().map(|(key, it)| it.run(view, key));
        Ok(Outcome { succeeded, results: results.collect::<Result<_, _>>()? })
    }
}

impl Test {
    pub fn holds(&self, stored: Option<&Stored>) -> bool {
        match (self, stored) {
            (Self::Exists(exists), _) => *exists == stored.is_some(),
            (_, None) => false,
            (Self::Index(index), Some(stored)) => stored.index == *index,
            (Self::Value(value), Some(stored)) => is_string(stored) && stored.value == *value,
        }
    }

    fn length(&self) -> usize {
        if let Self::Value(value) = self { value.len() } else { 0 }
    }
}

impl Operation {
    fn length(&self) -> usize {
        match self {
            Self::Put { value, .. } => value.len(),
            Self::PutElements { elements, .. } => elements.iter().map(Element::weight).sum(),
            _ => 0,
        }
    }

    fn longest_value(&self) -> usize {
        match self {
            Self::PutElements { elements, .. } => {
                elements.iter().flat_map(Element::lengths).max().unwrap_or(0)
            }
            _ => self.length(),
        }
    }

    pub fn run(&self, view: &mut View, key: &Key) -> Result<OperationResult, Miss> {
        match *self {
            Self::Put { ref value, ttl } => {
                let deadline = Expiry::after(ttl).deadline(view)?;
                view.set(key, value.clone(), deadline).map(|()| OperationResult::Put)
            }
            Self::PutElements { kind, offset, ref elements, ttl } => {
                let deadline = Expiry::after(ttl).deadline(view)?;
                elements::put(view, key, kind, offset, elements, deadline)
                    .map(|()| OperationResult::Put)
            }
            Self::Delete => {
                // Only a notification needs to know whether the key exists.
                let is_announced = view.notifications()?.announces(EventClass::Generic)
                    && view.glance(&key.clone().into_bytes())?.is_some();
                if is_announced { view.remove(key) } else { view.delete(key) }?;
                Ok(OperationResult::Deleted)
            }
            Self::Get => {
                let stored = view.get(key)?;
                view.disclose_sightings();
                let value = edits::string(&stored).or(Err(Abort::WrongType(key.clone())))?;
                let length = value.map_or(0, Bytes::len);
                view.count_returned(length, MAX_TRANSACTION_BYTES)?;
                Ok(OperationResult::Got(stored))
            }
            Self::Increment { by, ttl } => {
                view.disclose(Disclosure::Written);
                match edits::increment(view, key, by, Expiry::after(ttl), edits::integer)? {
                    Ok(sum) => Ok(OperationResult::Incremented(sum)),
                    Err(EditError::Overflow) => Err(Abort::Overflow(key.clone()).into()),
                    Err(EditError::WrongType) => Err(Abort::WrongType(key.clone()).into()),
                    Err(_) => Err(Abort::NotAnInteger(key.clone()).into()),
                }
            }
        }
    }
}
