//! The settings of one connection.

use bytes::Bytes;

use super::render::Version;
use super::server::Server;
use crate::data::commands::{Class, Command};
use crate::data::{Call, Reply};
use crate::gate::{Credential, Right};
use crate::types::{Database, Replies};

#[derive(Clone)]
pub struct Client {
    pub id: u64,
    pub name: Option<Bytes>,
    pub version: Version,
    pub credential: Option<Credential>,
    pub right: Right,
    pub database: Database,
    pub replies: Replies,
}

impl Client {
    pub fn new(server: &Server, id: u64) -> Self {
        Self {
            id,
            name: None,
            version: Version::Two,
            credential: None,
            right: server.gate.right(None),
            database: Database::FIRST,
            replies: server.replies,
        }
    }

    pub fn check_right(&self, command: &Command) -> Result<(), Reply> {
        let needed = match command.class {
            Class::Open => Right::None,
            class if class.writes() => Right::Write,
            _ => Right::Read,
        };
        match self.right {
            held if held >= needed => Ok(()),
            Right::None => Err(Reply::error("NOAUTH Authentication required.")),
            _ => Err(Reply::error(format_args!(
                "NOPERM this user has no permissions to run the '{}' command",
                command.name
            ))),
        }
    }

    pub fn call(&self, command: &'static Command, arguments: Vec<Bytes>) -> Call {
        Call { command, arguments, database: self.database, replies: self.replies }
    }
}
