//! How a connection is told that the cluster has failed it.
//!
//! Libraries for Redis survive a failover because they know what one looks like: the connection breaks,
//! or the server answers `LOADING`. Any other error, such as `TRYAGAIN` or `INDOUBT`, ends a worker of
//! Celery or RQ. But programs that were written for Ratchet's first release count on those two. That
//! release had only strings, so the commands that a connection sends tell which kind of program it is.

use super::errors::UNAVAILABLE;
use crate::data::Reply;
use crate::data::commands::{Command, Family, Local};
use crate::node::Failure;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Dialect {
    /// It has used nothing but strings so far, and gets Ratchet's errors.
    #[default]
    Undecided,
    /// It gets `LOADING` for `TRYAGAIN`, and a closed connection for `INDOUBT`.
    Redis,
    /// It has sent `REPLIES` or `LASTINDEX`, so it knows Ratchet, and keeps Ratchet's errors.
    Ratchet,
}

impl Dialect {
    pub fn on_command(&mut self, command: &Command) {
        use Family::{Connection, Databases, Deadlines, Durability, Keys, Strings, Transactions};
        match (command.local, command.family) {
            (Some(Local::Replies | Local::LastIndex), _) => *self = Self::Ratchet,
            (
                _,
                Strings | Keys | Deadlines | Databases | Transactions | Durability | Connection,
            ) => {}
            _ if *self == Self::Undecided => *self = Self::Redis,
            _ => {}
        }
    }

    pub fn hangs_up_in_doubt(self) -> bool {
        self == Self::Redis
    }

    pub fn explain(self, failure: Failure) -> Reply {
        match (self, failure) {
            (Self::Redis, Failure::Unavailable) => {
                Reply::error(format_args!("LOADING {UNAVAILABLE}"))
            }
            (_, failure) => failure.into(),
        }
    }
}
