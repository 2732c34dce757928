//! Ends a run that has passed a limit.
//!
//! Luau calls [`check`] at every call, return and turn of a loop, and at each step of a pattern
//! match. Rust code that walks a script's values calls it too. A script can catch the error that
//! results, but to no purpose: the reason is kept here, and every later check fails as well.

use std::sync::atomic::Ordering;
use std::time::Instant;

use mlua::{Error, Lua, Result, VmState};

use crate::data::interpreter::{Limits, Stop};

/// The state of the current run. It is kept in the machine's application data.
struct Watchdog {
    started_at: Instant,
    limits: Limits,
    /// The first reason to stop.
    stop: Option<Stop>,
}

pub fn install(lua: &Lua) {
    lua.set_interrupt(|lua| check(lua).map(|()| VmState::Continue));
}

/// Starts a run.
pub fn arm(lua: &Lua, limits: Limits) {
    lua.set_app_data(Watchdog { started_at: Instant::now(), limits, stop: None });
}

/// Ends a run, and returns the reason why it was stopped, if it was.
pub fn disarm(lua: &Lua) -> Option<Stop> {
    lua.remove_app_data::<Watchdog>()?.stop
}

/// Fails if the run must stop.
///
/// It reads the clock every time. Counting steps would be cheaper, but one step may be a library
/// call on a string of many megabytes.
pub fn check(lua: &Lua) -> Result<()> {
    let Some(mut watchdog) = lua.app_data_mut::<Watchdog>() else { return Ok(()) };
    if watchdog.stop.is_none() {
        if watchdog.limits.killed.load(Ordering::Relaxed) {
            watchdog.stop = Some(Stop::Killed);
        } else if watchdog.started_at.elapsed() >= watchdog.limits.time {
            watchdog.stop = Some(Stop::OutOfTime);
        } else {
            return Ok(());
        }
    }
    Err(stopped())
}

/// Stops the run. Returns the error with which the caller starts to unwind it.
pub fn stop(lua: &Lua, reason: Stop) -> Error {
    if let Some(mut watchdog) = lua.app_data_mut::<Watchdog>() {
        watchdog.stop.get_or_insert(reason);
    }
    stopped()
}

/// Stops the run if the error means that an allocation failed.
pub fn notice(lua: &Lua, error: &Error) {
    if let Error::MemoryError(_) = error {
        stop(lua, Stop::OutOfMemory);
    }
}

fn stopped() -> Error {
    Error::runtime("the script was stopped")
}
