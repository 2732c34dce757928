//! Converts a command's reply to the value that `redis.call` returns.
//!
//! Redis spells the reply in the script's version of the protocol, and parses that into Lua. So a
//! map, for example, is a flat array in version 2, and `{map = {...}}` in version 3.

use mlua::{IntoLua, Lua, LuaString, Result, Value};

use super::bridge::Version::{self, Three, Two};
use crate::data::{Double, Reply};

pub fn convert(lua: &Lua, reply: Reply, version: Version) -> Result<Value> {
    let string = |bytes: &[u8]| lua.create_string(bytes).map(Value::String);
    match (reply, version) {
        (Reply::Status(text), _) => tagged(lua, "ok", &*text),
        (Reply::Error(text), _) => tagged(lua, "err", text),
        (Reply::Integer(number), _) => Ok(Value::Number(number as f64)),
        (Reply::Bulk(bytes), _) | (Reply::Verbatim(_, bytes), Two) => string(&bytes),
        (Reply::Array(items) | Reply::Push(items), _) | (Reply::Set(items), Two) => {
            array(lua, items, version)
        }

        (Reply::Null | Reply::NullArray | Reply::NotYet(_), Two) => Ok(Value::Boolean(false)),
        (Reply::Boolean(flag), Two) => Ok(Value::Number(flag.into())),
        (Reply::Double(number), Two) => string(number.to_string().as_bytes()),
        (Reply::Text(text) | Reply::Decimal(text) | Reply::BigNumber(text), Two) => {
            string(text.as_bytes())
        }
        (Reply::Map(pairs) | Reply::Pairs(pairs), Two) => {
            array(lua, pairs.into_iter().flat_map(<[_; 2]>::from), version)
        }
        (Reply::Keyed(pairs), Two) | (Reply::Pairs(pairs), Three) => {
            array(lua, pairs.into_iter().map(|pair| Reply::array(<[_; 2]>::from(pair))), version)
        }

        (Reply::Null | Reply::NullArray | Reply::NotYet(_), Three) => Ok(Value::Nil),
        (Reply::Boolean(flag), Three) => Ok(Value::Boolean(flag)),
        (Reply::Double(Double(number)), Three) => tagged(lua, "double", number),
        (Reply::Decimal(text), Three) => tagged(lua, "double", text.parse().unwrap_or(f64::NAN)),
        (Reply::BigNumber(text), Three) => tagged(lua, "big_number", text),
        (Reply::Text(text), Three) => verbatim(lua, b"txt", text.as_bytes()),
        (Reply::Verbatim(format, bytes), Three) => verbatim(lua, &format, &bytes),
        (Reply::Map(pairs) | Reply::Keyed(pairs), Three) => keyed(lua, "map", pairs),
        (Reply::Set(members), Three) => {
            keyed(lua, "set", members.into_iter().map(|member| (member, Reply::Boolean(true))))
        }
    }
}

/// A table with one field, whose name says what kind of reply it is.
fn tagged(lua: &Lua, tag: &str, value: impl IntoLua) -> Result<Value> {
    lua.create_table_from([(tag, value)]).map(Value::Table)
}

fn array(lua: &Lua, items: impl IntoIterator<Item = Reply>, version: Version) -> Result<Value> {
    let items = items.into_iter();
    let table = lua.create_table_with_capacity(items.size_hint().0, 0)?;
    for (index, item) in (1..).zip(items) {
        table.raw_seti(index, convert(lua, item, version)?)?;
    }
    Ok(Value::Table(table))
}

fn keyed(lua: &Lua, tag: &str, pairs: impl IntoIterator<Item = (Reply, Reply)>) -> Result<Value> {
    let table = lua.create_table()?;
    for (key, value) in pairs {
        table.raw_set(convert(lua, key, Three)?, convert(lua, value, Three)?)?;
    }
    tagged(lua, tag, table)
}

fn verbatim(lua: &Lua, format: &[u8], text: &[u8]) -> Result<Value> {
    let fields = [("format", LuaString::wrap(format)), ("string", LuaString::wrap(text))];
    tagged(lua, "verbatim_string", lua.create_table_from(fields)?)
}
