//! One virtual machine: it loads chunks, keeps them by digest, and runs one at a time.

use std::collections::HashMap;

use bytes::Bytes;
use mlua::{Either, Error, Function, Lua, LuaOptions, LuaString, StdLib, Table, Value};

use super::bridge::Bridge;
use super::native::{self, Budget};
use super::prelude::Prelude;
use super::{MAX_LOAD_TIME, MAX_MEMORY_BYTES, compiler, libraries, to_reply, watchdog};
use crate::data::Reply;
use crate::data::interpreter::{Code, Host, Invocation, Limits, Registered, Stop};

/// A machine that holds more than this after a run is dropped, which gives its memory back.
const MAX_IDLE_BYTES: usize = 16 << 20;
/// The most scripts, and the most libraries, that a machine keeps loaded.
const MAX_LOADED_CHUNKS: usize = 1024;

pub struct Vm {
    scripts: Chunks,
    libraries: Chunks,
    prelude: Prelude,
    /// Whether a run was cut short, which may have left the prelude's own state half changed.
    is_spoilt: bool,
    lua: Lua,
}

impl Vm {
    pub fn new() -> mlua::Result<Self> {
        // Only the prelude sees these. It chooses what scripts get.
        let standard = StdLib::COROUTINE
            | StdLib::DEBUG
            | StdLib::MATH
            | StdLib::OS
            | StdLib::STRING
            | StdLib::TABLE;
        let lua = Lua::new_with(standard, LuaOptions::new())?;
        let prelude = Prelude::install(&lua)?;
        lua.set_memory_limit(MAX_MEMORY_BYTES)?;
        watchdog::install(&lua);
        Ok(Self {
            scripts: Chunks::new("user_script", &prelude.script_globals),
            libraries: Chunks::new("user_function", &prelude.library_globals),
            prelude,
            is_spoilt: false,
            lua,
        })
    }

    pub fn is_reusable(&self) -> bool {
        !self.is_spoilt && self.lua.used_memory() <= MAX_IDLE_BYTES
    }

    pub fn compile(&mut self, script: &Code) -> Result<(), Reply> {
        self.script(script).map(drop)
    }

    pub fn run(
        &mut self,
        script: &Code,
        invocation: Invocation,
        limits: Limits,
        host: &mut dyn Host,
    ) -> Result<Reply, Stop> {
        let chunk = match self.script(script) {
            Ok(chunk) => chunk,
            Err(reply) => return Ok(reply),
        };
        self.invoke(invocation, limits, host, |prelude, host, keys, arguments| {
            prelude.set_script_inputs(keys, arguments)?;
            prelude.run_script.call((host, chunk, script.sha.as_str()))
        })
    }

    pub fn load(&mut self, library: &Code) -> Result<Vec<Registered>, Reply> {
        let body = self.library(library)?;
        let limits = Limits { time: MAX_LOAD_TIME, killed: Default::default() };
        let outcome = self.supervise(limits, |vm| {
            match vm.prelude.load_library.call::<Either<Table, LuaString>>(body)? {
                Either::Left(functions) => registrations(&functions),
                Either::Right(message) => Err(Error::runtime(message.display())),
            }
        });
        let error = match outcome {
            Ok(Ok(functions)) if !functions.is_empty() => return Ok(functions),
            Ok(Ok(_)) => return Err(Reply::error("ERR No functions registered")),
            Ok(Err(error)) => native::error_text(&error),
            Err(Stop::OutOfTime) => "ERR FUNCTION LOAD timeout".into(),
            Err(Stop::TooDeep) => "ERR stack overflow".into(),
            Err(_) => "ERR not enough memory".into(),
        };
        Err(Reply::error(format_args!("ERR Error registering functions: {error}")))
    }

    pub fn call(
        &mut self,
        library: &Code,
        function: &str,
        invocation: Invocation,
        limits: Limits,
        host: &mut dyn Host,
    ) -> Result<Reply, Stop> {
        let body = match self.library(library) {
            Ok(body) => body,
            Err(reply) => return Ok(reply),
        };
        self.invoke(invocation, limits, host, |prelude, host, keys, arguments| {
            prelude.call_function.call((host, body, function, keys, arguments))
        })
    }

    fn script(&mut self, script: &Code) -> Result<Function, Reply> {
        self.scripts.get(&self.lua, script).map_err(|error| {
            let error = native::error_text(&error);
            Reply::error(format_args!("ERR Error compiling script (new function): {error}"))
        })
    }

    fn library(&mut self, library: &Code) -> Result<Function, Reply> {
        self.libraries.get(&self.lua, library).map_err(|error| {
            let error = native::error_text(&error);
            Reply::error(format_args!("ERR Error compiling function: {error}"))
        })
    }

    /// Gives `enter` the host, the keys and the arguments as Lua values, and converts its result.
    fn invoke(
        &mut self,
        invocation: Invocation,
        limits: Limits,
        host: &mut dyn Host,
        enter: impl FnOnce(&Prelude, Function, Table, Table) -> mlua::Result<Value>,
    ) -> Result<Reply, Stop> {
        let outcome = self.supervise(limits, |Self { lua, prelude, .. }| {
            libraries::reset(lua, invocation.seed);
            let keys = strings(lua, invocation.keys)?;
            let arguments = strings(lua, invocation.arguments)?;
            let mut bridge = Bridge::new(host);
            let value = lua.scope(|scope| {
                let host = scope.create_function_mut(|lua, (request, values)| {
                    bridge.serve(lua, request, values)
                })?;
                enter(prelude, host, keys, arguments)
            })?;
            to_reply::convert(lua, &value, bridge.version())
        })?;
        Ok(outcome.unwrap_or_else(|error| {
            Reply::error(format_args!("ERR {}", native::error_text(&error)))
        }))
    }

    /// Does the work under the watchdog, whose verdict overrides whatever the work returns.
    fn supervise<T>(
        &mut self,
        limits: Limits,
        work: impl FnOnce(&Self) -> mlua::Result<T>,
    ) -> Result<mlua::Result<T>, Stop> {
        watchdog::arm(&self.lua, limits);
        let result = work(self).inspect_err(|error| watchdog::notice(&self.lua, error));
        let stop = watchdog::disarm(&self.lua);
        self.is_spoilt |= stop.is_some() || result.is_err();
        stop.map_or(Ok(result), Err)
    }
}

/// The loaded chunks of one kind, by digest.
struct Chunks {
    /// What error messages call these chunks.
    name: &'static str,
    globals: Table,
    loaded: HashMap<String, Function>,
}

impl Chunks {
    fn new(name: &'static str, globals: &Table) -> Self {
        Self { name, globals: globals.clone(), loaded: HashMap::new() }
    }

    fn get(&mut self, lua: &Lua, code: &Code) -> mlua::Result<Function> {
        if let Some(chunk) = self.loaded.get(&code.sha) {
            return Ok(chunk.clone());
        }
        let chunk = compiler::load(lua, &code.text, self.name, self.globals.clone())?;
        // Only a client that generates scripts gets this far, and few of its scripts run twice.
        if self.loaded.len() >= MAX_LOADED_CHUNKS {
            self.loaded.clear();
        }
        self.loaded.insert(code.sha.clone(), chunk.clone());
        Ok(chunk)
    }
}

fn strings(lua: &Lua, items: &[Bytes]) -> mlua::Result<Table> {
    lua.create_sequence_from(items.iter().map(LuaString::wrap))
}

/// Copies out the list that `prelude/library.lua` makes.
fn registrations(functions: &Table) -> mlua::Result<Vec<Registered>> {
    let mut budget = Budget::default();
    let read = |function: mlua::Result<Table>| {
        let function = function?;
        let name: LuaString = function.raw_get("name")?;
        let description: Option<LuaString> = function.raw_get("description")?;
        budget.spend(size_of::<Registered>() + name.as_bytes().len())?;
        Ok(Registered {
            name: name.to_string_lossy(),
            description: description.map(|text| budget.copy(&text.as_bytes())).transpose()?,
            flags: function.raw_get("flags")?,
        })
    };
    functions.sequence_values().map(read).collect()
}
