//! The settings of one connection.

use bytes::Bytes;

use super::render::Version;
use crate::data::commands::{Class, Command};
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
            is_leaving: false,
        }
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
