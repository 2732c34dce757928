//! Converts the value that a script returns to a reply.
//!
//! Tables are read without their metatables, so none of the script's code runs here. A few small
//! tables that refer to each other can spell an enormous reply, so it is weighed as it grows.

use bytes::Bytes;
use mlua::{Lua, LuaString, Result, Table, Value};

use super::bridge::Version;
use super::{MAX_REPLY_DEPTH, native, watchdog};
use crate::data::Reply;
use crate::data::interpreter::Stop;
use crate::types::limits::MAX_SCRIPT_REPLY_BYTES;

pub fn convert(lua: &Lua, value: &Value, version: Version) -> Result<Reply> {
    Converter { lua, version, weight: 0 }.value(value, 1)
}

struct Converter<'a> {
    lua: &'a Lua,
    version: Version,
    /// Of the reply so far.
    weight: usize,
}

impl Converter<'_> {
    fn value(&mut self, value: &Value, depth: usize) -> Result<Reply> {
        self.weigh(size_of::<Reply>())?;
        Ok(match value {
            Value::String(text) => Reply::Bulk(self.bytes(text)?),
            Value::Boolean(flag) if self.version == Version::Three => Reply::Boolean(*flag),
            Value::Boolean(true) => Reply::Integer(1),
            Value::Table(_) if depth >= MAX_REPLY_DEPTH => {
                Reply::Error(self.line(b"ERR reached lua stack limit")?)
            }
            Value::Table(table) => self.table(table, depth)?,
            other => native::number(other).map_or(Reply::Null, |it| Reply::Integer(it as i64)),
        })
    }

    /// A table is an array unless it has one of these fields, of the right type. The first wins.
    fn table(&mut self, table: &Table, depth: usize) -> Result<Reply> {
        watchdog::check(self.lua)?;
        if let Value::String(text) = table.raw_get("err")? {
            return Ok(Reply::Error(self.line(&text.as_bytes())?));
        }
        if let Value::String(text) = table.raw_get("ok")? {
            return Ok(Reply::Status(self.line(&text.as_bytes())?.into()));
        }
        if let Some(number) = native::number(&table.raw_get("double")?) {
            return Ok(Reply::double(number));
        }
        if let Value::String(digits) = table.raw_get("big_number")? {
            return Ok(Reply::BigNumber(self.line(&digits.as_bytes())?));
        }
        if let Value::Table(verbatim) = table.raw_get("verbatim_string")?
            && let Value::String(format) = verbatim.raw_get("format")?
            && let Value::String(text) = verbatim.raw_get("string")?
        {
            let format = format.as_bytes();
            let format = std::array::from_fn(|index| *format.get(index).unwrap_or(&b' '));
            return Ok(Reply::Verbatim(format, self.bytes(&text)?));
        }
        if let Value::Table(map) = table.raw_get("map")? {
            let mut pairs = Vec::new();
            map.for_each(|key: Value, value: Value| {
                pairs.push((self.value(&key, depth + 1)?, self.value(&value, depth + 1)?));
                Ok(())
            })?;
            return Ok(Reply::Map(pairs));
        }
        if let Value::Table(set) = table.raw_get("set")? {
            let mut members = Vec::new();
            set.for_each(|member: Value, _: Value| {
                members.push(self.value(&member, depth + 1)?);
                Ok(())
            })?;
            return Ok(Reply::Set(members));
        }
        let items = table.sequence_values().map(|item| self.value(&item?, depth + 1));
        items.collect::<Result<_>>().map(Reply::Array)
    }

    fn bytes(&mut self, text: &LuaString) -> Result<Bytes> {
        let bytes = text.as_bytes();
        self.weigh(bytes.len())?;
        Ok(Bytes::copy_from_slice(&bytes))
    }

    /// Text that the protocol ends with a line break. A break inside it would forge another reply.
    fn line(&mut self, bytes: &[u8]) -> Result<String> {
        self.weigh(bytes.len())?;
        let line = String::from_utf8_lossy(bytes).replace(['\r', '\n'], " ");
        // A replacement character is longer than the invalid bytes that it stands for.
        self.weigh(line.len().saturating_sub(bytes.len()))?;
        Ok(line)
    }

    fn weigh(&mut self, bytes: usize) -> Result<()> {
        self.weight += bytes;
        if self.weight > MAX_SCRIPT_REPLY_BYTES {
            return Err(watchdog::stop(self.lua, Stop::ReplyTooLarge));
        }
        Ok(())
    }
}
