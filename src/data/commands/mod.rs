//! Redis's commands, one family to a file. [`table`] lists them all.
//!
//! A command's function gets the arguments after the name, in a number that suits its arity. It
//! checks everything before it writes anything: as in Redis, an error undoes nothing.

pub mod arguments;
mod class;
mod databases;
mod deadlines;
mod keys;
mod listing;
mod strings;
mod table;

use std::collections::HashMap;
use std::fmt;
use std::sync::LazyLock;

use bytes::Bytes;

pub use self::class::Class;
pub use self::table::{COMMANDS, Family, Local};
use super::edits::EditError;
use super::{Miss, Reply, View};
use crate::types::InvalidKey;

pub type Function = fn(&mut View, &[Bytes]) -> Outcome;
pub type Outcome = Result<Reply, Error>;

/// Why a command's function stopped early.
pub enum Error {
    /// The client gets this error, and the rest of its pipeline goes on.
    Refused(Reply),
    Miss(Miss),
}

impl From<Miss> for Error {
    fn from(miss: Miss) -> Self {
        Self::Miss(miss)
    }
}

impl<T: Into<Reply>> From<T> for Error {
    fn from(error: T) -> Self {
        Self::Refused(error.into())
    }
}

impl From<InvalidKey> for Reply {
    fn from(invalid: InvalidKey) -> Self {
        Self::error(format_args!("ERR {invalid}"))
    }
}

impl From<EditError> for Reply {
    fn from(error: EditError) -> Self {
        Self::error(match error {
            EditError::NotAnInteger => "ERR value is not an integer or out of range",
            EditError::Overflow => "ERR increment or decrement would overflow",
            EditError::NotAFloat => "ERR value is not a valid float",
            EditError::FloatOutOfRange => "ERR increment would produce NaN or Infinity",
            EditError::TooLong => "ERR string exceeds maximum allowed size (proto-max-bulk-len)",
        })
    }
}

/// One row of the table.
pub struct Command {
    pub name: &'static str,
    /// Number of arguments, counting the command's name. As in Redis, -N means "at least N".
    pub arity: i64,
    /// Which arguments are keys, as `COMMAND` gives it: the first, the last, and the step between
    /// them. The name is argument 0, and -1 is the last.
    pub keys: [i64; 3],
    /// Only the docs go by it.
    #[cfg_attr(not(test), allow(dead_code))]
    pub family: Family,
    pub class: Class,
    /// For a command whose class depends on its options. `class` is then that of the plain form.
    classify: Option<fn(&[Bytes]) -> Class>,
    /// What the command does with the keys.
    function: Option<Function>,
    /// What the command does to its connection, which is for `resp` to carry out.
    pub local: Option<Local>,
}

impl Command {
    pub fn named(name: &[u8]) -> Option<&'static Self> {
        static BY_NAME: LazyLock<HashMap<&[u8], &Command>> =
            LazyLock::new(|| COMMANDS.iter().map(|it| (it.name.as_bytes(), it)).collect());
        let mut buffer = [0; 32];
        let lowercase = buffer.get_mut(..name.len())?;
        lowercase.copy_from_slice(name);
        lowercase.make_ascii_lowercase();
        BY_NAME.get(&*lowercase).copied()
    }

    /// Its place in the table.
    pub fn number(&self) -> usize {
        COMMANDS.element_offset(self).expect("there are no other commands")
    }

    /// `arguments` are those after the name, here and below.
    pub fn check_arity(&self, arguments: &[Bytes]) -> Result<(), Reply> {
        let count = 1 + arguments.len() as i64;
        match count == self.arity || (self.arity < 0 && count >= -self.arity) {
            true => Ok(()),
            false => Err(Reply::wrong_arity(self.name)),
        }
    }

    pub fn keys_in<'a>(&self, arguments: &'a [Bytes]) -> impl Iterator<Item = &'a Bytes> {
        let [first, last, step] = self.keys;
        let end = if last < 0 { arguments.len() as i64 + 1 + last } else { last };
        let keys = arguments.get((first - 1).max(0) as usize..end.max(0) as usize);
        keys.unwrap_or_default().iter().step_by(step.max(1) as usize)
    }

    pub fn class_of(&self, arguments: &[Bytes]) -> Class {
        self.classify.map_or(self.class, |classify| classify(arguments))
    }

    pub fn run(&self, view: &mut View, arguments: &[Bytes]) -> Outcome {
        // Checked again, since the call may have come from another node.
        self.check_arity(arguments)?;
        let function = self.function.ok_or_else(|| Reply::error("ERR this needs a connection"))?;
        function(view, arguments)
    }
}

impl fmt::Debug for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name)
    }
}

/// Between nodes a command goes by its name, since its place in the table may differ.
pub(super) mod by_name {
    use serde::{Deserialize, Deserializer, Serializer};

    use super::Command;
    use super::table::UNKNOWN;

    pub fn serialize<S: Serializer>(command: &Command, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_str(command.name)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<&'static Command, D::Error> {
        let name = String::deserialize(from)?;
        Ok(Command::named(name.as_bytes()).unwrap_or(&UNKNOWN))
    }
}
