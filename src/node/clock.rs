//! The clock on which leases run.

use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

use crate::cad::Time;

// `Instant` stands still while the machine is suspended, which would extend every lease.
#[cfg(target_os = "linux")]
const CLOCK: ClockId = ClockId::Boottime;
#[cfg(not(target_os = "linux"))]
const CLOCK: ClockId = ClockId::Monotonic;

pub fn now() -> Time {
    let reading = clock_gettime(CLOCK);
    Time::ZERO + Duration::new(reading.tv_sec as u64, reading.tv_nsec as u32)
}
