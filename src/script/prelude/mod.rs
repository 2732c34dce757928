//! Loads the Lua files beside this one, which build the world that scripts see.
//!
//! These files run with Luau's real globals, which scripts never get. Each is given one table,
//! `modules`, that holds the functions written in Rust and what the earlier files returned.

use mlua::chunk::Compiler;
use mlua::{Error, Function, Lua, Result, Table};

use super::native::{self, define};
use super::{compiler, libraries, watchdog};
use crate::data::interpreter::{Stop, sha1_hex};

const FILES: [(&str, &str); 5] = [
    ("errors", include_str!("errors.lua")),
    ("standard", include_str!("standard.lua")),
    ("redis", include_str!("redis.lua")),
    ("library", include_str!("library.lua")),
    ("runner", include_str!("runner.lua")),
];

/// The most of a chunk's name that error messages repeat.
const MAX_NAME_BYTES: usize = 60;

/// What `runner.lua` returns, and describes.
pub struct Prelude {
    pub script_globals: Table,
    pub library_globals: Table,
    pub run_script: Function,
    pub load_library: Function,
    pub call_function: Function,
}

impl Prelude {
    pub fn install(lua: &Lua) -> Result<Self> {
        let modules = lua.create_table()?;
        modules.raw_set("native", helpers(lua)?)?;
        modules.raw_set("libraries", libraries::create(lua)?)?;
        for (name, source) in FILES {
            // Without line numbers, errors are blamed on the script's lines and not on these.
            let compiler = Compiler::new().set_debug_level(0);
            let chunk = lua.load(source).set_name("=prelude").set_compiler(compiler);
            modules.raw_set(name, chunk.call::<Table>(&modules)?)?;
        }
        let runner: Table = modules.raw_get("runner")?;
        Ok(Self {
            script_globals: runner.raw_get("script_globals")?,
            library_globals: runner.raw_get("library_globals")?,
            run_script: runner.raw_get("run_script")?,
            load_library: runner.raw_get("load_library")?,
            call_function: runner.raw_get("call_function")?,
        })
    }

    /// Sets `KEYS` and `ARGV`. Lua code cannot, because it has no way to thaw a frozen table.
    pub fn set_script_inputs(&self, keys: Table, arguments: Table) -> Result<()> {
        let globals = &self.script_globals;
        globals.set_readonly(false);
        let result = globals.raw_set("KEYS", keys).and(globals.raw_set("ARGV", arguments));
        globals.set_readonly(true);
        result
    }
}

/// The functions that the Lua files call as `native`.
fn helpers(lua: &Lua) -> Result<Table> {
    let table = lua.create_table()?;
    define(lua, &table, "sha1hex", |_, arguments| Ok(sha1_hex(&arguments.string(1)?.as_bytes())))?;
    define(lua, &table, "stop_out_of_memory", |lua, _| {
        Err::<(), _>(watchdog::stop(lua, Stop::OutOfMemory))
    })?;
    define(lua, &table, "stop_too_deep", |lua, _| {
        Err::<(), _>(watchdog::stop(lua, Stop::TooDeep))
    })?;
    define(lua, &table, "error_text", |_, arguments| {
        Ok(arguments.value(1).as_error().map(native::error_text))
    })?;
    define(lua, &table, "loadstring", |lua, arguments| {
        let (source, name) = (arguments.string(1)?, arguments.string(2)?);
        let name = name.as_bytes();
        let name = String::from_utf8_lossy(&name[..name.len().min(MAX_NAME_BYTES)]);
        let globals = lua.unpack(arguments.value(3).clone())?;
        match compiler::load(lua, &source.as_bytes(), &name, globals) {
            // mlua returns the inner error as Lua expects: nil, and then the message.
            Err(Error::RuntimeError(message)) => Ok(Err(message)),
            loaded => loaded.map(Ok),
        }
    })?;
    Ok(table)
}
