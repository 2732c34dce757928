//! Carries a script's requests to its [`Host`].
//!
//! The `redis` table outlives a run, but the host is only lent for one. So each run makes a single
//! Lua function that calls [`Bridge::serve`], and `prelude/redis.lua` sends everything through it.

use bytes::Bytes;
use mlua::{Error, FromLuaMulti, Lua, LuaString, MultiValue, Value};

use super::native::{self, Budget};
use super::{to_lua, watchdog};
use crate::data::interpreter::{Host, Stop};
use crate::data::{Double, Reply};

/// The version of the protocol that a script has chosen with `redis.setresp`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Version {
    Two,
    Three,
}

pub struct Bridge<'a> {
    host: &'a mut dyn Host,
    version: Version,
}

impl<'a> Bridge<'a> {
    pub fn new(host: &'a mut dyn Host) -> Self {
        Self { host, version: Version::Two }
    }

    pub fn version(&self) -> Version {
        self.version
    }

    /// Returns the answer to a request, and whether the answer is an error table.
    pub fn serve(
        &mut self,
        lua: &Lua,
        request: LuaString,
        values: MultiValue,
    ) -> mlua::Result<(Value, bool)> {
        let answer = self.answer(lua, &request.as_bytes(), values).and_then(|reply| {
            let is_error = matches!(reply, Reply::Error(_));
            Ok((to_lua::convert(lua, reply, self.version)?, is_error))
        });
        answer.inspect_err(|error| watchdog::notice(lua, error))
    }

    fn answer(&mut self, lua: &Lua, request: &[u8], values: MultiValue) -> mlua::Result<Reply> {
        match request {
            b"call" => match words(&values) {
                Ok(words) => {
                    self.host.call(words).map_err(|miss| watchdog::stop(lua, Stop::Host(miss)))
                }
                Err(error) => Ok(error),
            },
            b"may_run" => {
                let verdict = words(&values).and_then(|words| self.host.may_run(&words));
                Ok(verdict.map_or_else(|error| error, |may_run| Reply::Integer(may_run.into())))
            }
            b"log" => {
                let (level, text) = <(u8, LuaString)>::from_lua_multi(values, lua)?;
                self.host.log(level, &text.as_bytes());
                Ok(Reply::Null)
            }
            b"set_version" => {
                let number = u8::from_lua_multi(values, lua)?;
                self.version = if number == 3 { Version::Three } else { Version::Two };
                Ok(Reply::Null)
            }
            _ => Err(Error::runtime("unknown request")),
        }
    }
}

/// Copies out the words of a command.
fn words(values: &MultiValue) -> Result<Vec<Bytes>, Reply> {
    if values.is_empty() {
        return Err(Reply::error(
            "ERR Please specify at least one argument for this redis lib call",
        ));
    }
    let mut budget = Budget::default();
    let word = |value: &Value| {
        let copied = match (value, native::number(value)) {
            (Value::String(text), _) => budget.copy(&text.as_bytes()),
            // With all 17 digits, unlike `tostring`, so that large integers arrive whole.
            (_, Some(number)) => budget.copy(Double(number).to_string().as_bytes()),
            _ => Err(Error::runtime("Lua redis lib command arguments must be strings or integers")),
        };
        copied.map_err(|error| Reply::error(format_args!("ERR {}", native::error_text(&error))))
    };
    values.iter().map(word).collect()
}
