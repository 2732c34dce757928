//! Turns a client's source text into a function.
//!
//! Luau's compiler cannot be interrupted, so its work is bounded by its input: the text is short,
//! its nesting is limited, and the optimiser is off. Luau also trusts bytecode blindly, so
//! the only bytecode that is ever loaded comes straight from the compiler.

use mlua::chunk::{ChunkMode, Compiler};
use mlua::{Error, Function, Lua, Result, Table};

use super::{MAX_SOURCE_BYTES, nesting};

/// Luau obeys a comment such as `--!optimize 2` only if no statement comes before it.
const EMPTY_STATEMENT: &[u8] = b"do end ";

/// Compiles a chunk that will see `globals`. Error messages call it `name`.
pub fn load(lua: &Lua, source: &[u8], name: &str, globals: Table) -> Result<Function> {
    if source.len() > MAX_SOURCE_BYTES {
        return Err(Error::runtime(format!("{name}: longer than {MAX_SOURCE_BYTES} bytes")));
    }
    // Luau would take it for the end of the text, and run only what comes before.
    if source.contains(&0) {
        return Err(Error::runtime(format!("{name}: contains a zero byte; write it as \\0")));
    }
    nesting::check(source).map_err(|fault| Error::runtime(format!("{name}: {fault}")))?;
    let compiler = Compiler::new().set_optimization_level(0);
    let compiled = compiler.compile([EMPTY_STATEMENT, source].concat());
    let bytecode = compiled.map_err(|error| match error {
        Error::SyntaxError { message, .. } => Error::runtime(format!("{name}:{message}")),
        other => other,
    })?;
    let chunk = lua.load(bytecode).set_mode(ChunkMode::Binary);
    chunk.set_name(format!("@{name}")).set_environment(globals).into_function()
}
