//! What a connection has queued since MULTI, and the keys that it watches.

use std::collections::BTreeMap;
use std::mem;

use bytes::Bytes;

use super::errors::too_large;
use super::request::{MAX_COMMAND_WEIGHT, weigh};
use crate::data::commands::arguments::database;
use crate::data::commands::{Command, Local};
use crate::data::{OK, Reply, Watched};
use crate::support::budget::SMALL_BYTES;
use crate::types::{Database, Key};

const NOT_ALLOWED: &str = "ERR Command not allowed inside a transaction";

pub type Queued = Vec<(&'static Command, Vec<Bytes>)>;

#[derive(Default)]
enum Queue {
    #[default]
    Closed,
    Open(Queued),
    /// A command was refused, so EXEC will be.
    Spoilt,
}

#[derive(Default)]
pub struct Multi {
    queue: Queue,
    watched: BTreeMap<(Database, Key), Watched>,
    weight: usize,
    /// That of the last SELECT in the queue.
    database: Option<Database>,
}

/// The database that a command asks for, if it is a SELECT.
pub fn selection(command: &Command, arguments: &[Bytes]) -> Option<Database> {
    (command.local == Some(Local::Select)).then(|| database(&arguments[0]).ok()).flatten()
}

impl Multi {
    pub fn is_open(&self) -> bool {
        !matches!(self.queue, Queue::Closed)
    }

    pub fn is_idle(&self) -> bool {
        !self.is_open() && self.weight <= SMALL_BYTES
    }

    /// How many commands wait for EXEC. `None` outside a transaction.
    pub fn queued(&self) -> Option<usize> {
        match &self.queue {
            Queue::Closed => None,
            Queue::Open(commands) => Some(commands.len()),
            Queue::Spoilt => Some(0),
        }
    }

    /// The database of the next command in the queue, if the queue has changed it.
    pub fn database(&self) -> Option<Database> {
        self.database
    }

    pub fn weight(&self) -> usize {
        self.weight
    }

    pub fn open(&mut self) -> Result<Reply, Reply> {
        if self.is_open() {
            return Err(Reply::error("ERR MULTI calls can not be nested"));
        }
        self.queue = Queue::Open(Vec::new());
        Ok(OK)
    }

    pub fn discard(&mut self) -> Result<Reply, Reply> {
        if !self.is_open() {
            return Err(Reply::error("ERR DISCARD without MULTI"));
        }
        *self = Self::default();
        Ok(OK)
    }

    pub fn spoil(&mut self) {
        if self.is_open() {
            *self = Self { queue: Queue::Spoilt, ..Self::default() };
        }
    }

    pub fn queue(&mut self, command: &'static Command, arguments: Vec<Bytes>) -> Reply {
        let weight = self.weight + weigh(&[command.name.into()]) + weigh(&arguments);
        let refusal = match (command.local, &mut self.queue) {
            (Some(Local::Watch), _) => {
                return Reply::error("ERR WATCH inside MULTI is not allowed");
            }
            // These are about writes that have already happened.
            (Some(Local::Wait | Local::WaitAof | Local::LastIndex), _) => Reply::error(NOT_ALLOWED),
            (Some(Local::Subscribe(_) | Local::Unsubscribe(_)), _) => Reply::error(NOT_ALLOWED),
            (_, Queue::Open(_)) if weight > MAX_COMMAND_WEIGHT => too_large(),
            (_, queue) => {
                if let Queue::Open(commands) = queue {
                    self.database = selection(command, &arguments).or(self.database);
                    commands.push((command, arguments));
                    self.weight = weight;
                }
                return Reply::status("QUEUED");
            }
        };
        self.spoil();
        refusal
    }

    /// Counts the keys of a WATCH toward the limit.
    pub fn reserve(&mut self, names: &[Bytes]) -> Result<(), Reply> {
        let weight = Some(self.weight + weigh(names)).filter(|&it| it <= MAX_COMMAND_WEIGHT);
        self.weight = weight.ok_or_else(too_large)?;
        Ok(())
    }

    /// A key that is watched twice counts from the first time.
    pub fn watch(&mut self, watched: Watched) {
        self.watched.entry((watched.database, watched.key.clone())).or_insert(watched);
    }

    /// Ends the transaction, for EXEC. `None` if it was spoilt.
    pub fn take(&mut self) -> Option<(Queued, Vec<Watched>)> {
        let Self { queue: Queue::Open(commands), watched, .. } = mem::take(self) else {
            return None;
        };
        Some((commands, watched.into_values().collect()))
    }
}
