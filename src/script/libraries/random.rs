//! `math.random` and `math.randomseed`.
//!
//! The generator is POSIX's `lrand48`, as in Redis, so a script that sets its own seed draws the
//! same numbers here as there.

use mlua::{Error, Lua, Result, Table};

use crate::script::native::{Arguments, define};

pub struct Generator {
    /// Only the low 48 bits count.
    state: u64,
}

impl Generator {
    pub fn new(state: u64) -> Self {
        Self { state }
    }

    /// A number that is at least 0, and less than 1.
    fn draw(&mut self) -> f64 {
        const RANGE: u64 = i32::MAX as u64;
        self.state = self.state.wrapping_mul(0x5_DEEC_E66D).wrapping_add(0xB) % (1 << 48);
        ((self.state >> 17) % RANGE) as f64 / RANGE as f64
    }
}

pub fn create(lua: &Lua) -> Result<Table> {
    let table = lua.create_table()?;
    define(lua, &table, "random", random)?;
    define(lua, &table, "randomseed", |lua, arguments| {
        let seed = arguments.integer(1)? as u32;
        lua.set_app_data(Generator::new(u64::from(seed) << 16 | 0x330E));
        Ok(())
    })?;
    Ok(table)
}

fn random(lua: &Lua, arguments: Arguments) -> Result<f64> {
    let fraction = lua.app_data_mut::<Generator>().map_or(0.0, |mut generator| generator.draw());
    let (least, most) = match arguments.count() {
        0 => return Ok(fraction),
        1 => (1.0, arguments.integer(1)? as f64),
        2 => (arguments.integer(1)? as f64, arguments.integer(2)? as f64),
        _ => return Err(Error::runtime("wrong number of arguments")),
    };
    if least > most {
        return Err(arguments.invalid(arguments.count(), "interval is empty"));
    }
    Ok((fraction * (most - least + 1.0)).floor() + least)
}
