//! `cjson`: converts Lua values to JSON, and back.
//!
//! It does not use `serde_json`, because scripts rely on what cjson does beyond the standard.
//! Strings need not be UTF-8, numbers may be infinite or hexadecimal, and `/` is escaped.

mod decode;
mod encode;
mod scan;

use std::ops::RangeInclusive;

use mlua::{IntoLua, IntoLuaMulti, Lua, Result, Table, Value};

use super::MAX_NESTING;
use crate::script::native::{Arguments, LUA_DIGITS, define};

const MAX_SETTING: usize = i32::MAX as usize;

/// What a script can change with `cjson.encode_max_depth` and the like, until its run ends.
#[derive(Clone, Copy)]
pub struct Settings {
    encode_max_depth: usize,
    decode_max_depth: usize,
    digits: usize,
    encode_invalid_numbers: InvalidNumbers,
    decode_invalid_numbers: bool,
    /// An array is too sparse if its last index is above `sparse_safe`, and more than this many
    /// times its count of elements. 0 means that none is.
    sparse_ratio: usize,
    sparse_safe: usize,
    /// Whether an array that is too sparse becomes an object, rather than an error.
    sparse_convert: bool,
    /// Has no effect here.
    keep_buffer: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            encode_max_depth: MAX_NESTING,
            decode_max_depth: MAX_NESTING,
            digits: LUA_DIGITS,
            encode_invalid_numbers: InvalidNumbers::Refuse,
            decode_invalid_numbers: true,
            sparse_ratio: 2,
            sparse_safe: 10,
            sparse_convert: false,
            keep_buffer: true,
        }
    }
}

impl Settings {
    fn of(lua: &Lua) -> Self {
        lua.app_data_ref().map_or_else(Self::default, |settings| *settings)
    }
}

/// What to encode for infinity and NaN, which JSON lacks.
#[derive(Clone, Copy, PartialEq, Eq)]
enum InvalidNumbers {
    Refuse,
    Spell,
    Null,
}

pub fn create(lua: &Lua) -> Result<Table> {
    let table = lua.create_table()?;
    table.raw_set("null", Value::NULL)?;
    table.raw_set("_NAME", "cjson")?;
    table.raw_set("_VERSION", "2.1.0")?;
    define(lua, &table, "encode", |lua, arguments| {
        expect_one(&arguments)?;
        encode::encode(lua, arguments.value(1), Settings::of(lua))
    })?;
    define(lua, &table, "decode", |lua, arguments| {
        expect_one(&arguments)?;
        decode::decode(lua, &arguments.string(1)?.as_bytes(), Settings::of(lua))
    })?;
    define_settings(lua, &table)?;
    Ok(table)
}

fn expect_one(arguments: &Arguments) -> Result<()> {
    if arguments.count() == 1 { Ok(()) } else { Err(arguments.invalid(1, "expected 1 argument")) }
}

/// Each of these functions sets what it is given, leaves the rest, and returns the values in force.
fn define_settings(lua: &Lua, table: &Table) -> Result<()> {
    define_setting(lua, table, "encode_max_depth", |_, arguments, settings| {
        set_integer(arguments, 1, &mut settings.encode_max_depth, 1..=MAX_SETTING)
    })?;
    define_setting(lua, table, "decode_max_depth", |_, arguments, settings| {
        set_integer(arguments, 1, &mut settings.decode_max_depth, 1..=MAX_SETTING)
    })?;
    define_setting(lua, table, "encode_number_precision", |_, arguments, settings| {
        set_integer(arguments, 1, &mut settings.digits, 1..=LUA_DIGITS)
    })?;
    define_setting(lua, table, "encode_keep_buffer", |_, arguments, settings| {
        set_switch(arguments, &mut settings.keep_buffer)
    })?;
    define_setting(lua, table, "decode_invalid_numbers", |_, arguments, settings| {
        set_switch(arguments, &mut settings.decode_invalid_numbers)
    })?;
    define_setting(lua, table, "encode_sparse_array", |_, arguments, settings| {
        Ok((
            set_switch(arguments, &mut settings.sparse_convert)?,
            set_integer(arguments, 2, &mut settings.sparse_ratio, 0..=MAX_SETTING)?,
            set_integer(arguments, 3, &mut settings.sparse_safe, 0..=MAX_SETTING)?,
        ))
    })?;
    define_setting(lua, table, "encode_invalid_numbers", |lua, arguments, settings| {
        let setting = &mut settings.encode_invalid_numbers;
        if arguments.value(1).as_string().is_some_and(|word| word == "null") {
            *setting = InvalidNumbers::Null;
        } else if let Some(is_on) = switch(arguments)? {
            *setting = if is_on { InvalidNumbers::Spell } else { InvalidNumbers::Refuse };
        }
        match *setting {
            InvalidNumbers::Null => "null".into_lua(lua),
            other => Ok(Value::Boolean(other == InvalidNumbers::Spell)),
        }
    })
}

fn define_setting<R: IntoLuaMulti + 'static>(
    lua: &Lua,
    table: &Table,
    name: &'static str,
    change: fn(&Lua, &Arguments, &mut Settings) -> Result<R>,
) -> Result<()> {
    define(lua, table, name, move |lua, arguments| {
        let mut settings = Settings::of(lua);
        let in_force = change(lua, &arguments, &mut settings)?;
        lua.set_app_data(settings);
        Ok(in_force)
    })
}

fn set_integer(
    arguments: &Arguments,
    position: usize,
    setting: &mut usize,
    range: RangeInclusive<usize>,
) -> Result<usize> {
    let given = usize::try_from(arguments.integer_or(position, *setting as i64)?).ok();
    *setting = given.filter(|given| range.contains(given)).ok_or_else(|| {
        let (least, most) = range.into_inner();
        arguments.invalid(position, format_args!("expected integer between {least} and {most}"))
    })?;
    Ok(*setting)
}

fn set_switch(arguments: &Arguments, setting: &mut bool) -> Result<bool> {
    *setting = switch(arguments)?.unwrap_or(*setting);
    Ok(*setting)
}

/// Reads the first argument, if there is one, as a boolean, `"on"` or `"off"`.
fn switch(arguments: &Arguments) -> Result<Option<bool>> {
    match arguments.value(1) {
        Value::Nil => Ok(None),
        Value::Boolean(is_on) => Ok(Some(*is_on)),
        Value::String(word) if word == "on" || word == "off" => Ok(Some(word == "on")),
        _ => Err(arguments.invalid(1, "invalid option")),
    }
}
