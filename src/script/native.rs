//! What the Lua functions that are written in Rust have in common: they read their arguments and
//! word their errors as Lua 5.1's own functions do, and they bound what they copy.
//!
//! None of them calls back into Lua, so a script cannot change a table while one is reading it.

use std::fmt::Display;
use std::io;

use bytes::Bytes;
use mlua::{Error, IntoLuaMulti, Lua, LuaString, MultiValue, Result, Table, Value};

use super::{MAX_COPIED_BYTES, watchdog};
use crate::data::Double;

/// The significant digits with which Lua 5.1 prints a number.
pub const LUA_DIGITS: usize = 14;

/// Adds a function to a table.
pub fn define<R: IntoLuaMulti>(
    lua: &Lua,
    table: &Table,
    name: &'static str,
    body: impl Fn(&Lua, Arguments) -> Result<R> + Send + 'static,
) -> Result<()> {
    let function = lua.create_function(move |lua, values| {
        body(lua, Arguments { lua, function: name, values }).map_err(|error| {
            watchdog::notice(lua, &error);
            Error::runtime(caller_position(lua).unwrap_or_default() + &error_text(&error))
        })
    })?;
    table.raw_set(name, function)
}

/// The prefix of an error message, such as `user_script:3: `.
fn caller_position(lua: &Lua) -> Option<String> {
    lua.inspect_stack(1, |caller| {
        let line = caller.current_line().filter(|&line| line > 0)?;
        Some(format!("{}:{line}: ", caller.source().short_src?))
    })?
}

/// An error's own message, without the labels and tracebacks that mlua adds.
pub fn error_text(error: &Error) -> String {
    match error {
        Error::CallbackError { cause, .. } => error_text(cause),
        Error::RuntimeError(text) | Error::MemoryError(text) => text.clone(),
        other => other.to_string(),
    }
}

/// The value, if it is a number. Lua 5.1 has one kind of number, which mlua splits in two.
pub fn number(value: &Value) -> Option<f64> {
    match *value {
        Value::Integer(number) => Some(number as f64),
        Value::Number(number) => Some(number),
        _ => None,
    }
}

/// What Lua 5.1's `type` returns.
pub fn type_name(value: &Value) -> &'static str {
    match value {
        Value::Integer(_) => "number",
        Value::LightUserData(_) => "userdata",
        other => other.type_name(),
    }
}

/// The arguments of one call. Positions count from 1, as they do in error messages.
pub struct Arguments<'a> {
    lua: &'a Lua,
    function: &'static str,
    values: MultiValue,
}

impl Arguments<'_> {
    pub fn count(&self) -> usize {
        self.values.len()
    }

    /// Nil if the argument is absent.
    pub fn value(&self, position: usize) -> &Value {
        self.values.get(position - 1).unwrap_or(&Value::Nil)
    }

    /// A number, or a string that spells one.
    pub fn number(&self, position: usize) -> Result<f64> {
        let value = self.value(position);
        if let Some(number) = number(value) {
            return Ok(number);
        }
        // One call may have a great many arguments, each of them a long string of digits.
        watchdog::check(self.lua)?;
        let number = self.lua.coerce_number(value.clone())?;
        number.ok_or_else(|| self.wrong_type(position, "number"))
    }

    /// A number, without its fraction.
    pub fn integer(&self, position: usize) -> Result<i64> {
        Ok(self.number(position)? as i64)
    }

    pub fn integer_or(&self, position: usize, default: i64) -> Result<i64> {
        if self.value(position).is_nil() { Ok(default) } else { self.integer(position) }
    }

    /// A string, or a number spelt as one.
    pub fn string(&self, position: usize) -> Result<LuaString> {
        let value = self.value(position);
        match (value, number(value)) {
            (Value::String(text), _) => Ok(text.clone()),
            (_, Some(number)) => {
                self.lua.create_string(Double(number).with_digits(LUA_DIGITS).to_string())
            }
            _ => Err(self.wrong_type(position, "string")),
        }
    }

    /// The error that blames one argument.
    pub fn invalid(&self, position: usize, reason: impl Display) -> Error {
        Error::runtime(format!("bad argument #{position} to '{}' ({reason})", self.function))
    }

    fn wrong_type(&self, position: usize, expected: &str) -> Error {
        let found = self.values.get(position - 1).map_or("no value", type_name);
        self.invalid(position, format_args!("{expected} expected, got {found}"))
    }
}

/// Counts what is copied out of Lua, where the memory limit does not see it. A script can mention
/// one long string any number of times.
#[derive(Default)]
pub struct Budget {
    spent_bytes: usize,
}

impl Budget {
    pub fn spend(&mut self, bytes: usize) -> Result<()> {
        self.spent_bytes += bytes;
        if self.spent_bytes > MAX_COPIED_BYTES {
            return Err(too_large());
        }
        Ok(())
    }

    pub fn copy(&mut self, bytes: &[u8]) -> Result<Bytes> {
        self.spend(size_of::<Bytes>() + bytes.len())?;
        Ok(Bytes::copy_from_slice(bytes))
    }
}

/// An encoder's output. It refuses to grow past [`MAX_COPIED_BYTES`].
#[derive(Default)]
pub struct Output(Vec<u8>);

impl Output {
    pub fn push(&mut self, bytes: &[u8]) -> Result<()> {
        if self.0.len() + bytes.len() > MAX_COPIED_BYTES {
            return Err(too_large());
        }
        self.0.extend_from_slice(bytes);
        Ok(())
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }
}

impl io::Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.push(bytes).or(Err(io::ErrorKind::OutOfMemory))?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub fn too_large() -> Error {
    Error::runtime(format!("data is larger than the limit of {MAX_COPIED_BYTES} bytes"))
}
