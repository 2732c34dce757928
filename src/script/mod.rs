//! Runs Lua scripts and function libraries. This is the only module that names the interpreter.
//!
//! The interpreter is Luau, a descendant of Lua 5.1 that is made for untrusted code. A prelude,
//! written in Lua, dresses it as the Lua of Redis 7.0.
//!
//! # Guarantees
//!
//! - **A script reaches the world only through its [`Host`].** It has no files and no network, and
//!   cannot load bytecode.
//! - **Nothing passes from one run to the next.** Virtual machines are reused, but every table that
//!   two runs share is read-only, and a library's body is run afresh for each call.
//! - **A [`Stop`] cannot be caught.** Once a run has passed a limit, every call, return and turn of
//!   a loop raises an error, so the script unwinds without reaching its host again.
//!
//! The clock is read only at those same points. A run may therefore overstay its time by one call
//! to a library, or by one stretch of code that has no call or loop in it. Either is brief, unless
//! it is written to compare or convert strings of many megabytes over and over.
//!
//! Luau raises errors as C++ exceptions, which pass through Rust frames. A binary that contains
//! this module must be built with `panic = "unwind"`.
//!
//! # Map
//!
//! | Part | Job |
//! |---|---|
//! | `vm` | one virtual machine, and the chunks that it has loaded |
//! | `compiler`, `nesting` | turn source text into a function, in bounded time |
//! | `watchdog` | ends a run that has passed a limit |
//! | `bridge` | carries `redis.call` and its relatives to the host |
//! | `to_lua`, `to_reply` | convert replies to Lua values, and back |
//! | `prelude` | the globals that scripts see, and the Lua half of each run |
//! | `libraries`, `native` | `cjson`, `cmsgpack`, `struct` and `bit`, and what they share |

mod bridge;
mod compiler;
#[cfg(any(test, feature = "fuzzing"))]
mod fuzz;
mod libraries;
mod native;
mod nesting;
mod prelude;
#[cfg(test)]
mod tests;
mod to_lua;
mod to_reply;
mod vm;
mod watchdog;

use std::time::Duration;

use parking_lot::Mutex;

#[cfg(any(test, feature = "fuzzing"))]
pub use self::fuzz::fuzz_decoders;
use self::vm::Vm;
use crate::data::Reply;
use crate::data::interpreter::{Code, Host, Interpreter, Invocation, Limits, Registered, Stop};

#[cfg(panic = "abort")]
compile_error!("with panic = \"abort\", an error in a Lua script would abort the process");

/// The longest text of a script, a library or an argument to `loadstring`.
pub const MAX_SOURCE_BYTES: usize = 1 << 20;
/// The most that a virtual machine may hold, counting garbage that has yet to be collected.
pub const MAX_MEMORY_BYTES: usize = 128 << 20;
/// The most that one call may copy out of Lua: the words of a command, or an encoder's output.
pub const MAX_COPIED_BYTES: usize = 8 << 20;
/// The most levels in a script's reply, counting its innermost element.
pub const MAX_REPLY_DEPTH: usize = 100;
/// How long a library's body may run when it is loaded.
pub const MAX_LOAD_TIME: Duration = Duration::from_millis(500);
/// The stack that a thread needs to run any script, in a debug build as well as a release build.
pub const THREAD_STACK_BYTES: usize = 8 << 20;

const MAX_IDLE_VMS: usize = 8;

/// A pool of virtual machines. It makes none until a script needs one.
#[derive(Default)]
pub struct Engine {
    idle: Mutex<Vec<Vm>>,
}

impl Engine {
    /// Lends out the machine that was used last, which is the likeliest to have the script loaded.
    fn with_vm<T>(&self, work: impl FnOnce(&mut Vm) -> T) -> T {
        let idle = self.idle.lock().pop();
        let mut vm = idle.unwrap_or_else(|| Vm::new().expect("the prelude is valid Lua"));
        let result = work(&mut vm);
        if vm.is_reusable() {
            let mut idle = self.idle.lock();
            if idle.len() < MAX_IDLE_VMS {
                idle.push(vm);
            }
        }
        result
    }
}

impl Interpreter for Engine {
    fn compile(&self, script: &Code) -> Result<(), Reply> {
        self.with_vm(|vm| vm.compile(script))
    }

    fn run(
        &self,
        script: &Code,
        invocation: Invocation,
        limits: Limits,
        host: &mut dyn Host,
    ) -> Result<Reply, Stop> {
        self.with_vm(|vm| vm.run(script, invocation, limits, host))
    }

    fn load(&self, library: &Code) -> Result<Vec<Registered>, Reply> {
        self.with_vm(|vm| vm.load(library))
    }

    fn call(
        &self,
        library: &Code,
        function: &str,
        invocation: Invocation,
        limits: Limits,
        host: &mut dyn Host,
    ) -> Result<Reply, Stop> {
        self.with_vm(|vm| vm.call(library, function, invocation, limits, host))
    }
}
