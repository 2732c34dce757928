//! EVAL and SCRIPT.
//!
//! Scripts are records, under their SHA-1, so that `EVALSHA` works through every node and after a
//! failover. One that `SCRIPT LOAD` has stored stays until `SCRIPT FLUSH`. One that was only run has a
//! deadline, since some programs make a new script for every call.

pub mod functions;
mod host;
mod shebang;

use std::time::Duration;

use bytes::Bytes;

pub use self::host::Access;
use self::host::Runner;
use self::shebang::Script;
use super::arguments::{integer, lowercase};
use super::{Class, Command, Error, Outcome};
use crate::cad::{Address, Space, Stored, Write};
use crate::data::catalog::{self, Shelf};
use crate::data::{Miss, OK, Reply, View, refuse};
use crate::types::Key;

/// For how long a script is kept after it last ran, at the most. It is half of that at the least.
const LIFETIME: Duration = Duration::from_secs(14 * 24 * 60 * 60);
const SHA_DIGITS: usize = 40;
pub const NOT_BUSY: &str = "NOTBUSY No scripts in execution right now.";

impl View<'_> {
    fn flushes_of(&mut self, shelf: Shelf) -> Result<u64, Miss> {
        Ok(catalog::number(self.latest(&shelf.address())?.as_ref()).unwrap_or(0))
    }

    fn shelf(&mut self, shelf: Shelf) -> Result<Space, Miss> {
        Ok(shelf.space(self.flushes_of(shelf)?))
    }

    fn flush_shelf(&mut self, shelf: Shelf) -> Result<(), Miss> {
        let flushes = self.flushes_of(shelf)?;
        self.write(Write::put(catalog::orphan(shelf.space(flushes)), Bytes::new(), None))?;
        self.write(Write::put(shelf.address(), catalog::value(flushes + 1), None))
    }
}

/// SYNC and ASYNC mean the same, as for FLUSHDB.
fn flush(view: &mut View, shelf: Shelf, options: &[Bytes], complaint: &str) -> Outcome {
    super::databases::check_flush_options(options).or(Err(Reply::error(complaint)))?;
    view.flush_shelf(shelf)?;
    Ok(OK)
}

/// Splits what follows the number of keys into keys and arguments.
fn split_keys(count: i64, rest: &[Bytes]) -> Result<(&[Bytes], &[Bytes]), Reply> {
    let count = usize::try_from(count);
    let count = count.map_err(|_| Reply::error("ERR Number of keys can't be negative"))?;
    rest.split_at_checked(count)
        .ok_or_else(|| Reply::error("ERR Number of keys can't be greater than number of args"))
}

/// One script's place on the shelf, and what is there.
struct Slot {
    address: Address,
    stored: Option<Stored>,
}

impl Slot {
    /// `None` if `sha` is no SHA-1.
    fn find(view: &mut View, sha: &[u8]) -> Result<Option<Self>, Miss> {
        let key = Some(sha).filter(|it| it.len() == SHA_DIGITS).map(<[u8]>::to_ascii_lowercase);
        let Some(Ok(key)) = key.map(|it| Key::try_from(Bytes::from(it))) else { return Ok(None) };
        let address = view.shelf(Shelf::Scripts)?.address(key);
        view.spend(1)?;
        Ok(Some(Self { stored: view.latest(&address)?, address }))
    }

    /// Checks a script that is new.
    fn of(view: &mut View, runner: &Runner, script: &Script) -> Result<Self, Error> {
        let slot = Self::find(view, script.code.sha.as_bytes())?.expect("that is a SHA-1");
        if slot.stored.is_none() {
            runner.scripting.interpreter().compile(&script.code)?;
        }
        Ok(slot)
    }

    fn text(&self, runner: &Runner) -> Option<Bytes> {
        let stored = self.stored.as_ref().map(|it| it.value.clone());
        stored.or_else(|| runner.scripting.recall(&self.address))
    }

    /// Keeps a script for a `lifetime`, or for good. A client that may not write can only have its own
    /// node remember it.
    fn keep(
        self,
        view: &mut View,
        runner: &Runner,
        text: &Bytes,
        lifetime: Option<Duration>,
    ) -> Result<(), Miss> {
        if runner.access == Access::Read {
            if self.stored.is_none() {
                runner.scripting.remember(self.address, text.clone());
            }
            return Ok(());
        }
        let time = view.time()?;
        let lasts = |stored: Stored| {
            stored.deadline.is_none_or(|end| lifetime.is_some_and(|it| end.since(time) > it / 2))
        };
        if self.stored.is_some_and(lasts) {
            return Ok(());
        }
        view.write(Write::put(self.address, text.clone(), lifetime.map(|it| time + it)))
    }
}

/// EVAL and EVAL_RO.
pub fn eval(view: &mut View, arguments: &[Bytes], access: Access) -> Outcome {
    let (keys, rest) = split_keys(integer(&arguments[1])?, &arguments[2..])?;
    let (runner, script) = (Runner::new(view, access)?, Script::parse(&arguments[0], None)?);
    Slot::of(view, &runner, &script)?.keep(view, &runner, &arguments[0], Some(LIFETIME))?;
    runner.run_script(view, &script, keys, rest)
}

/// EVALSHA and EVALSHA_RO.
pub fn evalsha(view: &mut View, arguments: &[Bytes], access: Access) -> Outcome {
    let unknown = || Reply::error("NOSCRIPT No matching script. Please use EVAL.");
    let slot = Slot::find(view, &arguments[0])?.ok_or_else(unknown)?;
    let (keys, rest) = split_keys(integer(&arguments[1])?, &arguments[2..])?;
    let runner = Runner::new(view, access)?;
    let text = slot.text(&runner).ok_or_else(unknown)?;
    let sha = String::from_utf8_lossy(slot.address.key.as_bytes()).into();
    let script = Script::parse(&text, Some(sha))?;
    slot.keep(view, &runner, &text, Some(LIFETIME))?;
    runner.run_script(view, &script, keys, rest)
}

/// SCRIPT and SCRIPT_RO. The connection deals with `KILL`, unless it is within `MULTI`.
pub fn script(view: &mut View, arguments: &[Bytes], access: Access) -> Outcome {
    const FORMS: &[&str] =
        &["EXISTS <sha1> [<sha1> ...]", "FLUSH [ASYNC|SYNC]", "KILL", "LOAD <script>"];
    let (subcommand, runner) = (lowercase(&arguments[0]), Runner::new(view, access)?);
    match (&*subcommand, &arguments[1..]) {
        ("help", []) => Ok(Reply::help("SCRIPT", FORMS)),
        ("exists", shas @ [_, ..]) => Ok(Reply::Array(view.map(shas, |view, sha| {
            // A script that only this node remembers is of no use to a client that writes.
            let is_there = |slot: Slot| match access {
                Access::Read => slot.text(&runner).is_some(),
                Access::Write => slot.stored.is_some(),
            };
            Ok(Reply::flag(Slot::find(view, sha)?.is_some_and(is_there)))
        })?)),
        ("load", [text]) => {
            let script = Script::parse(text, None)?;
            Slot::of(view, &runner, &script)?.keep(view, &runner, text, None)?;
            Ok(Reply::bulk(script.code.sha))
        }
        ("flush" | "kill", _) if access == Access::Read => refuse(format_args!(
            "NOPERM this user has no permissions to run the 'script|{subcommand}' command"
        )),
        ("flush", options) => {
            flush(view, Shelf::Scripts, options, "ERR SCRIPT FLUSH only support SYNC|ASYNC option")
        }
        ("kill", []) => refuse(NOT_BUSY),
        ("debug", [mode]) if lowercase(mode) == "no" => Ok(OK),
        ("debug", [_]) => refuse("ERR Ratchet has no debugger for scripts"),
        ("help" | "exists" | "load" | "kill" | "debug", _) => {
            Err(Reply::wrong_arity(&format!("script|{subcommand}")).into())
        }
        _ => Err(Reply::unknown_subcommand(&arguments[0], "SCRIPT").into()),
    }
}

pub fn class_of_script(arguments: &[Bytes]) -> Class {
    match &*lowercase(&arguments[0]) {
        "load" | "flush" | "kill" => Class::Revealing,
        _ => Class::Read,
    }
}

/// Whether this is `SCRIPT KILL` or `FUNCTION KILL`.
pub fn is_kill(command: &Command, arguments: &[Bytes]) -> bool {
    matches!((command.name, arguments), ("script" | "function", [word]) if lowercase(word) == "kill")
}
