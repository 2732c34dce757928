//! `--db`, and the commands that have no use for it.

use std::ffi::OsStr;

use clap::builder::{StringValueParser, TypedValueParser};
use clap::parser::ValueSource;

use super::{Command, Failure, Outcome};
use crate::client::Database;

/// The database that the user named, and where.
#[derive(Clone, Copy)]
pub struct DatabaseOption {
    pub database: Database,
    /// It came from `RATCHET_DB`, which may have been set with other commands in mind.
    is_from_environment: bool,
}

impl DatabaseOption {
    /// Fails if ignoring the option would let the user believe that `command` keeps to one database.
    pub fn check_suits(self, command: &Command) -> Outcome {
        let (name, reason) = match command {
            Command::Causal(_) => ("causal", "causal keys belong to no database"),
            Command::Backup(_) => ("backup", "a backup holds every database (`export` can save one)"),
            Command::Status => ("status", "it describes the whole cluster"),
            Command::Members(_) => ("members", "every member holds every database"),
            Command::Get(_)
            | Command::Put(_)
            | Command::Delete(_)
            | Command::List(_)
            | Command::Incr(_)
            | Command::Txn(_)
            | Command::Watch(_)
            | Command::Export(_)
            | Command::Import(_)
            | Command::Lock(_)
            // A sync covers every database, and so also the one that was named.
            | Command::Sync(_) => return Ok(()),
        };
        if !self.is_from_environment {
            return Err(Failure::input(format!("--db does not apply to `{name}`: {reason}")));
        }
        // Two programs that are kept apart by RATCHET_DB would overwrite each other's causal keys.
        if matches!(command, Command::Causal(_)) && self.database != Database::FIRST {
            let database = self.database;
            return Err(Failure::input(format!(
                "RATCHET_DB is {database}, but {reason}; unset it for this command"
            )));
        }
        Ok(())
    }
}

/// Parses a [`DatabaseOption`]. A plain function would not be told where the value came from.
#[derive(Clone)]
pub struct DatabaseParser;

impl TypedValueParser for DatabaseParser {
    type Value = DatabaseOption;

    fn parse_ref(
        &self,
        command: &clap::Command,
        flag: Option<&clap::Arg>,
        value: &OsStr,
    ) -> Result<DatabaseOption, clap::Error> {
        self.parse_ref_(command, flag, value, ValueSource::CommandLine)
    }

    fn parse_ref_(
        &self,
        command: &clap::Command,
        flag: Option<&clap::Arg>,
        value: &OsStr,
        source: ValueSource,
    ) -> Result<DatabaseOption, clap::Error> {
        let is_from_environment = source == ValueSource::EnvVariable;
        let hint = if is_from_environment { "; check RATCHET_DB" } else { "" };
        let parse =
            move |text: String| text.parse::<Database>().map_err(|error| format!("{error}{hint}"));
        let database = StringValueParser::new().try_map(parse).parse_ref(command, flag, value)?;
        Ok(DatabaseOption { database, is_from_environment })
    }
}
