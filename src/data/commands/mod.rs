//! Redis's commands, one family to a file. [`table`] lists them all.
//!
//! A command's function gets the arguments after the name, in a number that suits its arity. It
//! checks everything before it writes anything: as in Redis, an error undoes nothing.

pub mod arguments;
pub mod basics;
mod bitfield;
mod bits;
pub mod blocking;
mod class;
mod databases;
mod deadlines;
mod geo;
mod hashes;
mod hyperloglogs;
mod key_positions;
mod keys;
mod lcs;
pub mod left_out;
mod listing;
mod lists;
pub mod messages;
mod objects;
mod picks;
pub mod scripts;
mod sets;
mod sort;
mod sorted_sets;
mod streams;
mod strings;
mod table;

use std::fmt;
use std::sync::LazyLock;

use ahash::HashMap;
use bytes::Bytes;

use self::blocking::{FindWait, Wait};
pub use self::class::Class;
use self::key_positions::FindKeys;
pub use self::table::{COMMANDS, Family, Local};
use super::{Error, Reply, View};

/// The release whose commands these are. Clients choose features by it.
pub const REDIS_VERSION: &str = "7.2.0";

pub type Function = fn(&mut View, &[Bytes]) -> Outcome;
pub type Outcome = Result<Reply, Error>;

/// One row of the table.
pub struct Command {
    pub name: &'static str,
    /// Number of arguments, counting the command's name. As in Redis, -N means "at least N".
    pub arity: i64,
    /// Which arguments are keys, as `COMMAND` gives it: the first, the last, and the step between
    /// them. The name is argument 0, and -1 is the last.
    pub keys: [i64; 3],
    /// For a command that has further keys, in no fixed place.
    pub movable_keys: Option<FindKeys>,
    pub family: Family,
    pub class: Class,
    /// For a command whose class depends on its options. `class` is then that of the plain form, or of
    /// the form that writes, if only some do.
    classify: Option<fn(&[Bytes]) -> Class>,
    /// For a command that can block.
    waits: Option<FindWait>,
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
        let find = self.movable_keys.filter(|_| self.check_arity(arguments).is_ok());
        let movable = find.map_or(&[][..], |find| find(arguments));
        keys.unwrap_or_default().iter().step_by(step.max(1) as usize).chain(movable)
    }

    pub fn class_of(&self, arguments: &[Bytes]) -> Class {
        let classify = self.classify.filter(|_| self.check_arity(arguments).is_ok());
        classify.map_or(self.class, |classify| classify(arguments))
    }

    /// What the command waits for if it finds nothing. `None` if it does not block.
    pub fn wait_of(&self, arguments: &[Bytes]) -> Option<Wait> {
        self.waits.filter(|_| self.check_arity(arguments).is_ok())?(arguments)
    }

    pub fn can_block(&self) -> bool {
        self.waits.is_some()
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
