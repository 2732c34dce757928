//! `cjson.encode`.

use mlua::{Error, Lua, LuaString, Result, Table, Value};

use super::{InvalidNumbers, Settings};
use crate::data::Double;
use crate::script::libraries::{MAX_NESTING, Shape};
use crate::script::native::{self, Output};
use crate::script::watchdog;

pub fn encode(lua: &Lua, value: &Value, settings: Settings) -> Result<LuaString> {
    let mut encoder = Encoder { lua, settings, output: Output::default() };
    encoder.value(value, 0)?;
    lua.create_string(encoder.output.bytes())
}

struct Encoder<'a> {
    lua: &'a Lua,
    settings: Settings,
    output: Output,
}

impl Encoder<'_> {
    fn value(&mut self, value: &Value, depth: usize) -> Result<()> {
        watchdog::check(self.lua)?;
        match value {
            Value::Boolean(true) => self.output.push(b"true"),
            Value::Boolean(false) => self.output.push(b"false"),
            Value::Integer(number) => self.number(*number as f64),
            Value::Number(number) => self.number(*number),
            Value::String(text) => self.string(&text.as_bytes()),
            Value::Table(table) => self.table(table, depth + 1),
            _ if value.is_nil() || value.is_null() => self.output.push(b"null"),
            _ => Err(refusal(native::type_name(value), "type not supported")),
        }
    }

    fn number(&mut self, number: f64) -> Result<()> {
        match (number.is_finite(), self.settings.encode_invalid_numbers) {
            (false, InvalidNumbers::Refuse) => Err(refusal("number", "must not be NaN or Inf")),
            (false, InvalidNumbers::Null) => self.output.push(b"null"),
            _ => self
                .output
                .push(Double(number).with_digits(self.settings.digits).to_string().as_bytes()),
        }
    }

    fn string(&mut self, mut rest: &[u8]) -> Result<()> {
        let needs_escape = |byte: &u8| byte.is_ascii_control() || br#""\/"#.contains(byte);
        self.output.push(b"\"")?;
        while let Some(index) = rest.iter().position(needs_escape) {
            self.output.push(&rest[..index])?;
            match rest[index] {
                0x08 => self.output.push(br"\b"),
                0x0C => self.output.push(br"\f"),
                b'\n' => self.output.push(br"\n"),
                b'\r' => self.output.push(br"\r"),
                b'\t' => self.output.push(br"\t"),
                byte @ (b'"' | b'\\' | b'/') => self.output.push(&[b'\\', byte]),
                byte => self.output.push(format!("\\u{byte:04x}").as_bytes()),
            }?;
            rest = &rest[index + 1..];
        }
        self.output.push(rest)?;
        self.output.push(b"\"")
    }

    fn table(&mut self, table: &Table, depth: usize) -> Result<()> {
        if depth > self.settings.encode_max_depth.min(MAX_NESTING) {
            return Err(Error::runtime(format!("Cannot serialise, excessive nesting ({depth})")));
        }
        match self.array_length(table)? {
            Some(length) => self.array(table, length, depth),
            None => self.object(table, depth),
        }
    }

    /// None if the table is to be an object, as an empty one is.
    fn array_length(&self, table: &Table) -> Result<Option<usize>> {
        let Shape { entries, last_index } = Shape::of(self.lua, table)?;
        let Some(length @ 1..) = last_index else { return Ok(None) };
        let Settings { sparse_ratio, sparse_safe, sparse_convert, .. } = self.settings;
        if sparse_ratio == 0 || length <= sparse_safe.max(entries.saturating_mul(sparse_ratio)) {
            Ok(Some(length))
        } else if sparse_convert {
            Ok(None)
        } else {
            Err(refusal("table", "excessively sparse array"))
        }
    }

    fn array(&mut self, table: &Table, length: usize, depth: usize) -> Result<()> {
        for index in 1..=length {
            self.output.push(if index == 1 { b"[" } else { b"," })?;
            self.value(&table.raw_get(index)?, depth)?;
        }
        self.output.push(b"]")
    }

    fn object(&mut self, table: &Table, depth: usize) -> Result<()> {
        self.output.push(b"{")?;
        let mut separator: &[u8] = b"";
        table.for_each(|key: Value, value: Value| {
            self.output.push(std::mem::replace(&mut separator, b","))?;
            self.key(&key)?;
            self.value(&value, depth)
        })?;
        self.output.push(b"}")
    }

    fn key(&mut self, key: &Value) -> Result<()> {
        if let Value::String(text) = key {
            self.string(&text.as_bytes())?;
        } else if let Some(number) = native::number(key) {
            self.output.push(b"\"")?;
            self.number(number)?;
            self.output.push(b"\"")?;
        } else {
            return Err(refusal(native::type_name(key), "table key must be a number or string"));
        }
        self.output.push(b":")
    }
}

fn refusal(type_name: &str, reason: &str) -> Error {
    Error::runtime(format!("Cannot serialise {type_name}: {reason}"))
}
