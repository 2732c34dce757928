//! The settings of one connection.

use bytes::Bytes;

use super::render::Version;
use crate::data::commands::{Class, Command, Family};
use crate::data::{Call, Reply};
use crate::gate::{Credential, Right};
use crate::types::{Database, Replies};

#[derive(Clone)]
pub struct Client {
    pub id: u64,
    pub name: Option<Bytes>,
    pub library: Option<Bytes>,
    pub library_version: Option<Bytes>,
    pub version: Version,
    pub credential: Option<Credential>,
    pub right: Right,
    pub database: Database,
    pub replies: Replies,
    /// How many channels, patterns and shard channels it subscribes to.
    pub subscriptions: [usize; 3],
    /// How many commands get no reply, after `CLIENT REPLY`.
    pub muted_replies: u64,
    /// The connection ends once its replies so far are sent.
    pub is_leaving: bool,
}

impl Client {
    /// `right` is what a client has before it authenticates.
    pub fn new(id: u64, right: Right, replies: Replies) -> Self {
        Self {
            id,
            name: None,
            library: None,
            library_version: None,
            version: Version::Two,
            credential: None,
            right,
            database: Database::FIRST,
            replies,
            subscriptions: [0; 3],
            muted_replies: 0,
            is_leaving: false,
        }
    }

    pub fn is_subscriber(&self) -> bool {
        self.subscriptions != [0; 3]
    }

    /// A subscriber in RESP2.
    pub fn only_listens(&self) -> bool {
        self.is_subscriber() && self.version == Version::Two
    }

    /// How to spell the next reply. `None` if the client wants none.
    pub fn next_version(&mut self) -> Option<Version> {
        let is_muted = self.muted_replies > 0;
        self.muted_replies -= u64::from(is_muted);
        (!is_muted).then_some(self.version)
    }

    /// A client that may only read can still run scripts, in the form that cannot write.
    pub fn form_of(&self, command: &'static Command) -> &'static Command {
        let is_limited = self.right == Right::Read && command.family == Family::Scripts;
        let form = is_limited.then(|| Command::named(format!("{}_ro", command.name).as_bytes()));
        form.flatten().unwrap_or(command)
    }

    pub fn check_right(&self, command: &Command, arguments: &[Bytes]) -> Result<(), Reply> {
        match command.class_of(arguments) {
            Class::Open => Ok(()),
            class if class.writes() => self.check_may_write(command.name),
            _ => self.check(Right::Read, command.name),
        }
    }

    pub fn check_may_write(&self, command: &str) -> Result<(), Reply> {
        self.check(Right::Write, command)
    }

    fn check(&self, needed: Right, command: &str) -> Result<(), Reply> {
        match self.right {
            held if held >= needed => Ok(()),
            Right::None => Err(Reply::error("NOAUTH Authentication required.")),
            _ => Err(Reply::error(format_args!(
                "NOPERM this user has no permissions to run the '{command}' command"
            ))),
        }
    }

    pub fn call(&self, command: &'static Command, arguments: Vec<Bytes>) -> Call {
        Call { command, arguments, database: self.database, replies: self.replies }
    }
}
