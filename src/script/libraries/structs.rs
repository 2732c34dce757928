//! `struct`: packs values into C's binary layouts, and unpacks them.
//!
//! | In a format | Meaning |
//! |---|---|
//! | `<`, `>` | what follows is little-endian (the default), or big-endian |
//! | `!N` | align what follows to at most N bytes |
//! | `b`, `h`, `l`, `iN` | a signed integer of 1, 2, 8 or N bytes; in capitals, unsigned |
//! | `T` | the same as `L` |
//! | `f`, `d` | a float of 4 or 8 bytes |
//! | `cN` | N bytes. `c0` packs a whole string, and unpacks as many bytes as the last value says |
//! | `s` | a string that ends with a zero byte |
//! | `x` | a byte of padding |

use mlua::{Error, Lua, LuaString, MultiValue, Result, Table, Value};

use super::MAX_RESULTS;
use crate::script::native::{Arguments, Output, define};
use crate::script::watchdog;

const MAX_INTEGER_BYTES: usize = 32;

pub fn create(lua: &Lua) -> Result<Table> {
    let table = lua.create_table()?;
    define(lua, &table, "pack", pack)?;
    define(lua, &table, "unpack", unpack)?;
    define(lua, &table, "size", size)?;
    Ok(table)
}

fn pack(lua: &Lua, arguments: Arguments) -> Result<LuaString> {
    let text = arguments.string(1)?.as_bytes();
    let mut format = Format::new(lua, &arguments, &text);
    let mut output = Output::default();
    let mut position = 1;
    while let Some(field) = format.next_field()? {
        output.push(&[0; MAX_INTEGER_BYTES][..format.padding(field, output.bytes().len())])?;
        if field.kind != Kind::Padding {
            position += 1;
        }
        match field.kind {
            Kind::Padding => output.push(&[0])?,
            Kind::Signed | Kind::Unsigned | Kind::Float => {
                let bits = field.bits_of(arguments.number(position)?);
                let mut bytes = [0; MAX_INTEGER_BYTES];
                bytes[..8].copy_from_slice(&bits.to_le_bytes());
                let bytes = &mut bytes[..field.size];
                if format.is_big_endian {
                    bytes.reverse();
                }
                output.push(bytes)?;
            }
            Kind::Bytes => {
                let bytes = arguments.string(position)?.as_bytes();
                let size = if field.size == 0 { bytes.len() } else { field.size };
                let too_short = || arguments.invalid(position, "string too short");
                output.push(bytes.get(..size).ok_or_else(too_short)?)?;
            }
            Kind::Terminated => {
                output.push(&arguments.string(position)?.as_bytes())?;
                output.push(&[0])?;
            }
        }
    }
    lua.create_string(output.bytes())
}

/// Returns the values, and then the position of the first byte that was not read.
fn unpack(lua: &Lua, arguments: Arguments) -> Result<MultiValue> {
    let (text, data) = (arguments.string(1)?.as_bytes(), arguments.string(2)?.as_bytes());
    let mut offset = match arguments.integer_or(3, 1)? {
        position @ 1.. => position as usize - 1,
        _ => return Err(arguments.invalid(3, "offset must be 1 or greater")),
    };
    let too_short = || arguments.invalid(2, "data string too short");
    let mut format = Format::new(lua, &arguments, &text);
    let mut values = MultiValue::new();
    while let Some(field) = format.next_field()? {
        if values.len() == MAX_RESULTS {
            return Err(Error::runtime("stack overflow (too many results)"));
        }
        offset += format.padding(field, offset);
        let rest = data.get(offset..).ok_or_else(too_short)?;
        let size = match field.kind {
            Kind::Bytes if field.size == 0 => {
                let last = lua.coerce_number(values.pop_back().unwrap_or(Value::Nil))?;
                let size =
                    last.ok_or_else(|| Error::runtime("format 'c0' needs a previous size"))?;
                usize::try_from(size as i64).map_err(|_| too_short())?
            }
            Kind::Terminated => {
                let end = rest.iter().position(|&byte| byte == 0);
                end.ok_or_else(|| Error::runtime("unfinished string in data"))? + 1
            }
            _ => field.size,
        };
        let bytes = rest.get(..size).ok_or_else(too_short)?;
        offset += size;
        values.push_back(match field.kind {
            Kind::Padding => continue,
            Kind::Bytes => Value::String(lua.create_string(bytes)?),
            Kind::Terminated => Value::String(lua.create_string(&bytes[..size - 1])?),
            Kind::Signed | Kind::Unsigned | Kind::Float => {
                let shift_in = |bits: u64, byte: &u8| bits << 8 | u64::from(*byte);
                let bits = match format.is_big_endian {
                    true => bytes.iter().fold(0, shift_in),
                    false => bytes.iter().rfold(0, shift_in),
                };
                Value::Number(field.number_of(bits))
            }
        });
    }
    values.push_back(Value::Number((offset + 1) as f64));
    Ok(values)
}

fn size(lua: &Lua, arguments: Arguments) -> Result<f64> {
    let text = arguments.string(1)?.as_bytes();
    let mut format = Format::new(lua, &arguments, &text);
    let mut total = 0;
    while let Some(field) = format.next_field()? {
        match (field.kind, field.size) {
            (Kind::Terminated, _) => {
                return Err(arguments.invalid(1, "option 's' has no fixed size"));
            }
            (Kind::Bytes, 0) => return Err(arguments.invalid(1, "option 'c0' has no fixed size")),
            (_, size) => total += format.padding(field, total) + size,
        }
    }
    Ok(total as f64)
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Signed,
    Unsigned,
    Float,
    Bytes,
    Terminated,
    Padding,
}

#[derive(Clone, Copy)]
struct Field {
    kind: Kind,
    /// In bytes. For a string, 0 means that the data decides.
    size: usize,
}

impl Field {
    fn bits_of(self, number: f64) -> u64 {
        match (self.kind, self.size) {
            (Kind::Float, 4) => (number as f32).to_bits().into(),
            (Kind::Float, _) => number.to_bits(),
            _ if number < 0.0 => number as i64 as u64,
            _ => number as u64,
        }
    }

    fn number_of(self, bits: u64) -> f64 {
        match (self.kind, self.size) {
            (Kind::Float, 4) => f32::from_bits(bits as u32).into(),
            (Kind::Float, _) => f64::from_bits(bits),
            (Kind::Signed, size) => {
                let unused_bits = 64 - 8 * size.clamp(1, 8);
                ((bits << unused_bits) as i64 >> unused_bits) as f64
            }
            _ => bits as f64,
        }
    }
}

/// Reads a format, one field at a time.
struct Format<'a> {
    lua: &'a Lua,
    arguments: &'a Arguments<'a>,
    rest: &'a [u8],
    is_big_endian: bool,
    max_alignment: usize,
}

impl<'a> Format<'a> {
    fn new(lua: &'a Lua, arguments: &'a Arguments, text: &'a [u8]) -> Self {
        Self { lua, arguments, rest: text, is_big_endian: false, max_alignment: 1 }
    }

    /// Obeys the options that come before the next field, and returns that field.
    fn next_field(&mut self) -> Result<Option<Field>> {
        while let Some(&option) = self.rest.split_off_first() {
            watchdog::check(self.lua)?;
            let integer = if option.is_ascii_lowercase() { Kind::Signed } else { Kind::Unsigned };
            let (kind, size) = match option {
                b'b' | b'B' => (integer, 1),
                b'h' | b'H' => (integer, 2),
                b'l' | b'L' | b'T' => (integer, 8),
                b'i' | b'I' => (integer, self.integer_size()?),
                b'f' => (Kind::Float, 4),
                b'd' => (Kind::Float, 8),
                b'c' => (Kind::Bytes, self.number_or(1)?),
                b's' => (Kind::Terminated, 0),
                b'x' => (Kind::Padding, 1),
                _ => {
                    self.obey(option)?;
                    continue;
                }
            };
            return Ok(Some(Field { kind, size }));
        }
        Ok(None)
    }

    fn obey(&mut self, option: u8) -> Result<()> {
        match option {
            b' ' => {}
            b'<' | b'>' => self.is_big_endian = option == b'>',
            b'!' => match self.number_or(8)? {
                bytes if bytes.is_power_of_two() => self.max_alignment = bytes,
                bytes => {
                    return Err(Error::runtime(format!("alignment {bytes} is not a power of 2")));
                }
            },
            _ => {
                let reason = format!("invalid format option '{}'", char::from(option));
                return Err(self.arguments.invalid(1, reason));
            }
        }
        Ok(())
    }

    fn integer_size(&mut self) -> Result<usize> {
        match self.number_or(4)? {
            size @ ..=MAX_INTEGER_BYTES => Ok(size),
            size => Err(Error::runtime(format!(
                "integral size {size} is larger than limit of {MAX_INTEGER_BYTES}"
            ))),
        }
    }

    fn number_or(&mut self, default: usize) -> Result<usize> {
        let length = self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
        if length == 0 {
            return Ok(default);
        }
        let (digits, rest) = self.rest.split_at(length);
        self.rest = rest;
        let number = str::from_utf8(digits).ok().and_then(|digits| digits.parse::<i32>().ok());
        number.map(|number| number as usize).ok_or_else(|| Error::runtime("integral size overflow"))
    }

    /// The bytes to skip before a field that would otherwise start at `offset`.
    fn padding(&self, field: Field, offset: usize) -> usize {
        if field.size == 0 || field.kind == Kind::Bytes {
            return 0;
        }
        let alignment = field.size.min(self.max_alignment);
        (alignment - (offset & (alignment - 1))) & (alignment - 1)
    }
}
