//! The libraries that Redis adds to Lua. Each follows the original's formats and error messages.

mod bit;
mod json;
mod msgpack;
mod random;
mod structs;

use mlua::{Lua, Result, Table, Value};

use super::watchdog;

/// The deepest that a document may nest. The encoders and decoders recurse on the thread's stack.
const MAX_NESTING: usize = 1000;
/// The most values that one call returns, as in Lua 5.1.
const MAX_RESULTS: usize = 8000;

/// Makes the libraries, as a table by name.
pub fn create(lua: &Lua) -> Result<Table> {
    lua.create_table_from([
        ("bit", bit::create(lua)?),
        ("cjson", json::create(lua)?),
        ("cmsgpack", msgpack::create(lua)?),
        ("random", random::create(lua)?),
        ("struct", structs::create(lua)?),
    ])
}

/// Gives the libraries that have state a fresh one, for a new run.
pub fn reset(lua: &Lua, seed: u64) {
    lua.set_app_data(json::Settings::default());
    lua.set_app_data(random::Generator::new(seed));
}

/// What an encoder must know to choose between an array and a map, which Lua does not tell apart.
struct Shape {
    entries: usize,
    /// The greatest key, or 0 for an empty table. None unless every key is a positive integer.
    last_index: Option<usize>,
}

impl Shape {
    fn of(lua: &Lua, table: &Table) -> Result<Self> {
        // An emptied table may be slow to walk and yet add next to nothing to the output.
        watchdog::check(lua)?;
        let mut shape = Self { entries: 0, last_index: Some(0) };
        table.for_each(|key: Value, _: Value| {
            let index = key.as_usize().filter(|&index| index > 0);
            shape.entries += 1;
            shape.last_index = shape.last_index.zip(index).map(|(last, index)| last.max(index));
            watchdog::check(lua)
        })?;
        Ok(shape)
    }
}
