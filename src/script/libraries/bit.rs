//! `bit`: operations on signed 32-bit integers, as in LuaBitOp.

use mlua::{Lua, Result, Table};

use crate::script::native::{Arguments, define};

pub fn create(lua: &Lua) -> Result<Table> {
    let table = lua.create_table()?;

    let unary = |name, operation: fn(i32) -> i32| {
        define(lua, &table, name, move |_, arguments| Ok(operation(bits(&arguments, 1)?)))
    };
    unary("tobit", |bits| bits)?;
    unary("bnot", |bits| !bits)?;
    unary("bswap", i32::swap_bytes)?;

    let fold = |name, operation: fn(i32, i32) -> i32| {
        define(lua, &table, name, move |_, arguments| {
            (2..=arguments.count()).try_fold(bits(&arguments, 1)?, |result, position| {
                Ok(operation(result, bits(&arguments, position)?))
            })
        })
    };
    fold("band", |left, right| left & right)?;
    fold("bor", |left, right| left | right)?;
    fold("bxor", |left, right| left ^ right)?;

    let shift = |name, operation: fn(i32, u32) -> i32| {
        define(lua, &table, name, move |_, arguments| {
            Ok(operation(bits(&arguments, 1)?, bits(&arguments, 2)? as u32 % 32))
        })
    };
    shift("lshift", |bits, count| bits << count)?;
    shift("rshift", |bits, count| (bits as u32 >> count) as i32)?;
    shift("arshift", |bits, count| bits >> count)?;
    shift("rol", i32::rotate_left)?;
    shift("ror", i32::rotate_right)?;

    define(lua, &table, "tohex", |_, arguments| to_hex(&arguments))?;
    Ok(table)
}

/// The low 32 bits of an argument, once it is rounded to an integer.
fn bits(arguments: &Arguments, position: usize) -> Result<i32> {
    Ok(arguments.number(position)?.round_ties_even() as i64 as i32)
}

/// The last digits of a number, eight by default. A negative count asks for capitals.
fn to_hex(arguments: &Arguments) -> Result<String> {
    let number = bits(arguments, 1)?;
    let count = if arguments.count() < 2 { 8 } else { bits(arguments, 2)? };
    let mut digits = if count < 0 { format!("{number:08X}") } else { format!("{number:08x}") };
    Ok(digits.split_off(8 - count.unsigned_abs().min(8) as usize))
}
