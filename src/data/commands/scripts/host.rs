//! Runs a script over a view, and the commands that the script calls.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::shebang::Script;
use crate::data::commands::arguments::database;
use crate::data::commands::{
    Command, Error, Family, Local, Outcome, REDIS_VERSION, basics, databases, left_out,
};
use crate::data::interpreter::{Host, Interpreter, Invocation, Limits, Scripting, Stop};
use crate::data::rights::Denial;
use crate::data::{Abort, Miss, OK, Reply, ScriptLimit, View, excerpt, refuse};
use crate::types::Database;

/// A script gets no longer than this while it runs together with other commands of its pipeline. After
/// that each runs by itself, so that a script that never ends takes up its full time only once.
const TIME_IN_A_GROUP: Duration = Duration::from_millis(100);
const NOT_ALLOWED: &str = "ERR This Redis command is not allowed from script";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
}

pub struct Runner {
    pub scripting: Arc<dyn Scripting>,
    pub access: Access,
    limits: Limits,
}

impl Runner {
    pub fn new(view: &mut View, access: Access) -> Result<Self, Miss> {
        view.become_long()?;
        let (scripting, mut limits) = view.source.scripting().ok_or(Abort::NeedsUpgrade)?;
        if limits.time.is_zero() {
            return Err(Abort::Script(ScriptLimit::Time).into());
        }
        if view.is_divisible {
            limits.time = limits.time.min(TIME_IN_A_GROUP);
        }
        Ok(Self { scripting, access, limits })
    }

    pub fn run_script(
        self,
        view: &mut View,
        script: &Script,
        keys: &[Bytes],
        arguments: &[Bytes],
    ) -> Outcome {
        let invocation = Invocation { keys, arguments, seed: view.random.u64(..) };
        self.run(view, script.writes, |interpreter, limits, host| {
            interpreter.run(&script.code, invocation, limits, host)
        })
    }

    /// `writes` is what the code declares of itself, if anything.
    pub fn run(
        self,
        view: &mut View,
        writes: Option<bool>,
        run: impl FnOnce(&dyn Interpreter, Limits, &mut dyn Host) -> Result<Reply, Stop>,
    ) -> Outcome {
        let access = match (self.access, writes) {
            (Access::Read, Some(true)) => {
                return refuse("ERR Can not execute a script with write flag using *_ro command.");
            }
            (_, Some(false)) => Access::Read,
            (access, _) => access,
        };
        let (database, scripting) = (view.database(), &*self.scripting);
        view.is_in_script = true;
        let host = &mut ViewHost { view, scripting, access, database };
        let outcome = run(scripting.interpreter(), self.limits, host);
        view.is_in_script = false;
        outcome.map_err(|stop| {
            Error::Miss(match stop {
                Stop::OutOfTime => Abort::Script(ScriptLimit::Time).into(),
                Stop::OutOfMemory => Abort::Script(ScriptLimit::Memory).into(),
                Stop::TooDeep => Abort::Script(ScriptLimit::Depth).into(),
                Stop::Killed => Abort::Script(ScriptLimit::Killed).into(),
                Stop::ReplyTooLarge => Abort::ReplyTooLarge.into(),
                Stop::Host(miss) => miss,
            })
        })
    }
}

struct ViewHost<'a, 'v> {
    view: &'a mut View<'v>,
    scripting: &'a dyn Scripting,
    access: Access,
    /// A script's `SELECT` lasts until the script ends.
    database: Database,
}

impl ViewHost<'_, '_> {
    fn has_access(&self, command: &Command, arguments: &[Bytes]) -> bool {
        self.access == Access::Write || !command.class_of(arguments).needs_leader()
    }

    fn check_rights(&self, command: &Command, arguments: &[Bytes]) -> Result<(), Denial> {
        let rights = self.view.rights.as_ref();
        rights.map_or(Ok(()), |rights| rights.check(command, self.database, arguments))
    }

    fn run(&mut self, name: &[u8], arguments: &[Bytes]) -> Outcome {
        let Some(command) = Command::named(name) else {
            return match left_out::advice(name) {
                Some(advice) => refuse(format_args!("{NOT_ALLOWED}: {advice}")),
                None => refuse("ERR Unknown Redis command called from script"),
            };
        };
        if command.check_arity(arguments).is_err() {
            return refuse("ERR Wrong number of args calling Redis command from script");
        }
        // A command such as MOVE leaves another database selected.
        self.view.select(self.database);
        let only_blocks = command.can_block() && command.family != Family::Streams;
        match command.local {
            Some(Local::Ping) => Ok(basics::ping(arguments)?),
            Some(Local::Time) => Ok(basics::time(self.view.time()?)),
            Some(Local::Select) => {
                self.database = database(&arguments[0])?;
                Ok(OK)
            }
            Some(Local::Info) => match databases::info(self.view, &[])? {
                Reply::Text(keyspace) => Ok(Reply::Text(format!(
                    "# Server\r\nredis_version:{REDIS_VERSION}\r\n\r\n# Keyspace\r\n{keyspace}"
                ))),
                other => Ok(other),
            },
            _ if command.local.is_some() || command.family == Family::Scripts || only_blocks => {
                refuse(NOT_ALLOWED)
            }
            _ if !self.has_access(command, arguments) => {
                refuse("ERR Write commands are not allowed from read-only scripts.")
            }
            _ if command.wait_of(arguments).is_some() => refuse(format_args!(
                "ERR {} command is not allowed with BLOCK option from scripts",
                excerpt(name)
            )),
            _ => {
                self.check_rights(command, arguments)?;
                command.run(self.view, arguments)
            }
        }
    }
}

impl Host for ViewHost<'_, '_> {
    fn call(&mut self, words: Vec<Bytes>) -> Result<Reply, Miss> {
        match self.run(&words[0], &words[1..]) {
            Ok(reply) | Err(Error::Refused(reply)) => Ok(reply),
            Err(Error::Miss(miss)) => Err(miss),
        }
    }

    fn may_run(&mut self, words: &[Bytes]) -> Result<bool, Reply> {
        let invalid = || Reply::error("ERR Invalid command passed to redis.acl_check_cmd()");
        let (name, arguments) = words.split_first().ok_or_else(invalid)?;
        let command = Command::named(name).ok_or_else(invalid)?;
        // Rights cannot be checked for a command that lacks arguments, and it would be refused anyway.
        let is_denied = command.check_arity(arguments).is_ok()
            && self.check_rights(command, arguments).is_err();
        Ok(self.has_access(command, arguments) && !is_denied)
    }

    fn log(&mut self, level: u8, text: &[u8]) {
        self.scripting.log(level, text);
    }
}
