//! `cmsgpack`: converts Lua values to MessagePack, and back.
//!
//! It refuses the format's binary and extension types, as Redis's library does.

use mlua::{Error, Lua, LuaString, MultiValue, Result, Table, Value};
use rmp::{Marker, encode};

use super::{MAX_NESTING, MAX_RESULTS, Shape};
use crate::script::native::{self, Arguments, Output, define};
use crate::script::watchdog;

/// A table inside this many others is packed as nil, which is how a cycle ends.
const MAX_PACKED_DEPTH: usize = 16;

pub fn create(lua: &Lua) -> Result<Table> {
    let table = lua.create_table()?;
    define(lua, &table, "pack", pack)?;
    define(lua, &table, "unpack", |lua, arguments| {
        Decoder { lua, rest: &arguments.string(1)?.as_bytes() }.values(usize::MAX)
    })?;
    define(lua, &table, "unpack_one", |lua, arguments| {
        unpack_from(lua, &arguments.string(1)?.as_bytes(), 1, arguments.integer_or(2, 0)?)
    })?;
    define(lua, &table, "unpack_limit", |lua, arguments| {
        let input = arguments.string(1)?;
        unpack_from(lua, &input.as_bytes(), arguments.integer(2)?, arguments.integer_or(3, 0)?)
    })?;
    Ok(table)
}

fn pack(lua: &Lua, arguments: Arguments) -> Result<LuaString> {
    if arguments.count() == 0 {
        return Err(arguments.invalid(0, "MessagePack pack needs input."));
    }
    let mut encoder = Encoder { lua, output: Output::default() };
    for position in 1..=arguments.count() {
        encoder.value(arguments.value(position), 0)?;
    }
    lua.create_string(encoder.output.bytes())
}

/// Returns the offset at which to go on, or -1 at the end, and then up to `limit` values.
fn unpack_from(lua: &Lua, input: &[u8], limit: i64, offset: i64) -> Result<(f64, MultiValue)> {
    let (Ok(limit), Ok(offset)) = (usize::try_from(limit), usize::try_from(offset)) else {
        return Err(Error::runtime(format!(
            "Invalid request to unpack with offset of {offset} and limit of {limit}."
        )));
    };
    let length = input.len();
    let rest = input.get(offset..).ok_or_else(|| {
        Error::runtime(format!("Start offset {offset} greater than input length {length}."))
    })?;
    let mut decoder = Decoder { lua, rest };
    let values = decoder.values(limit)?;
    let next = if decoder.rest.is_empty() { -1.0 } else { (length - decoder.rest.len()) as f64 };
    Ok((next, values))
}

struct Encoder<'a> {
    lua: &'a Lua,
    output: Output,
}

impl Encoder<'_> {
    fn value(&mut self, value: &Value, depth: usize) -> Result<()> {
        let output = &mut self.output;
        match *value {
            Value::Boolean(flag) => written(encode::write_bool(output, flag)),
            Value::Integer(number) => written(encode::write_sint(output, number)),
            // Negative zero, which mlua does not count as an integer.
            Value::Number(0.0) => written(encode::write_sint(output, 0)),
            Value::Number(number) if f64::from(number as f32) == number => {
                written(encode::write_f32(output, number as f32))
            }
            Value::Number(number) => written(encode::write_f64(output, number)),
            Value::String(ref text) => {
                let bytes = text.as_bytes();
                written(encode::write_str_len(output, bytes.len() as u32))?;
                output.push(&bytes)
            }
            Value::Table(ref table) if depth < MAX_PACKED_DEPTH => self.table(table, depth + 1),
            _ => written(encode::write_nil(output)),
        }
    }

    /// A table is an array if its keys are exactly 1 to N, and otherwise a map.
    fn table(&mut self, table: &Table, depth: usize) -> Result<()> {
        let shape = Shape::of(self.lua, table)?;
        if shape.last_index == Some(shape.entries) {
            written(encode::write_array_len(&mut self.output, shape.entries as u32))?;
            (1..=shape.entries).try_for_each(|index| self.value(&table.raw_get(index)?, depth))
        } else {
            written(encode::write_map_len(&mut self.output, shape.entries as u32))?;
            table.for_each(|key: Value, value: Value| {
                self.value(&key, depth)?;
                self.value(&value, depth)
            })
        }
    }
}

/// A write fails only when the output is full.
fn written<T, E>(result: std::result::Result<T, E>) -> Result<()> {
    result.map(drop).map_err(|_| native::too_large())
}

struct Decoder<'a> {
    lua: &'a Lua,
    rest: &'a [u8],
}

impl<'a> Decoder<'a> {
    fn values(&mut self, limit: usize) -> Result<MultiValue> {
        let mut values = MultiValue::new();
        while !self.rest.is_empty() && values.len() < limit {
            if values.len() == MAX_RESULTS {
                return Err(Error::runtime(
                    "too many return values at once; use unpack_one or unpack_limit instead.",
                ));
            }
            values.push_back(self.value(0)?);
        }
        Ok(values)
    }

    fn value(&mut self, depth: usize) -> Result<Value> {
        watchdog::check(self.lua)?;
        if depth > MAX_NESTING {
            return Err(Error::runtime("Too many nested data structures in input."));
        }
        let [marker] = self.take_array()?;
        let marker = Marker::from_u8(marker);
        match marker {
            Marker::Null => Ok(Value::Nil),
            Marker::True | Marker::False => Ok(Value::Boolean(marker == Marker::True)),
            Marker::FixStr(_) | Marker::Str8 | Marker::Str16 | Marker::Str32 => {
                let length = self.length(marker)?;
                self.lua.create_string(self.take(length)?).map(Value::String)
            }
            Marker::FixArray(_) | Marker::Array16 | Marker::Array32 => {
                self.array(marker, depth + 1)
            }
            Marker::FixMap(_) | Marker::Map16 | Marker::Map32 => self.map(marker, depth + 1),
            _ => self.number(marker).map(Value::Number),
        }
    }

    fn array(&mut self, marker: Marker, depth: usize) -> Result<Value> {
        // The length is only the input's claim, so no room is reserved for it.
        let table = self.lua.create_table()?;
        for index in 1..=self.length(marker)? {
            table.raw_seti(index, self.value(depth)?)?;
        }
        Ok(Value::Table(table))
    }

    fn map(&mut self, marker: Marker, depth: usize) -> Result<Value> {
        let table = self.lua.create_table()?;
        for _ in 0..self.length(marker)? {
            match (self.value(depth)?, self.value(depth)?) {
                (Value::Nil, _) => return Err(Error::runtime("table index is nil")),
                (Value::Number(key), _) if key.is_nan() => {
                    return Err(Error::runtime("table index is NaN"));
                }
                (key, value) => table.raw_set(key, value)?,
            }
        }
        Ok(Value::Table(table))
    }

    fn number(&mut self, marker: Marker) -> Result<f64> {
        Ok(match marker {
            Marker::FixPos(number) => number.into(),
            Marker::FixNeg(number) => number.into(),
            Marker::U8 => u8::from_be_bytes(self.take_array()?).into(),
            Marker::U16 => u16::from_be_bytes(self.take_array()?).into(),
            Marker::U32 => u32::from_be_bytes(self.take_array()?).into(),
            Marker::U64 => u64::from_be_bytes(self.take_array()?) as f64,
            Marker::I8 => i8::from_be_bytes(self.take_array()?).into(),
            Marker::I16 => i16::from_be_bytes(self.take_array()?).into(),
            Marker::I32 => i32::from_be_bytes(self.take_array()?).into(),
            Marker::I64 => i64::from_be_bytes(self.take_array()?) as f64,
            Marker::F32 => f32::from_be_bytes(self.take_array()?).into(),
            Marker::F64 => f64::from_be_bytes(self.take_array()?),
            _ => return Err(Error::runtime("Bad data format in input.")),
        })
    }

    /// The length of a string, an array or a map.
    fn length(&mut self, marker: Marker) -> Result<usize> {
        Ok(match marker {
            Marker::FixStr(length) | Marker::FixArray(length) | Marker::FixMap(length) => {
                length.into()
            }
            Marker::Str8 => u8::from_be_bytes(self.take_array()?).into(),
            Marker::Str16 | Marker::Array16 | Marker::Map16 => {
                u16::from_be_bytes(self.take_array()?).into()
            }
            _ => u32::from_be_bytes(self.take_array()?) as usize,
        })
    }

    fn take(&mut self, length: usize) -> Result<&'a [u8]> {
        self.rest.split_off(..length).ok_or_else(|| Error::runtime("Missing bytes in input."))
    }

    fn take_array<const N: usize>(&mut self) -> Result<[u8; N]> {
        Ok(self.take(N)?.try_into().expect("take returns the length that it is asked for"))
    }
}
