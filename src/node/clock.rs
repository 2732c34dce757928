//! The clock on which leases run, and the wall clock, on which nothing safe depends.

use std::time::{Duration, SystemTime};

use rustix::time::{ClockId, clock_gettime};

use crate::cad::{Time, Timestamp};

// `Instant` stands still while the machine is suspended, which would extend every lease.
#[cfg(target_os = "linux")]
const CLOCK: ClockId = ClockId::Boottime;
#[cfg(not(target_os = "linux"))]
const CLOCK: ClockId = ClockId::Monotonic;

pub fn now() -> Time {
    let reading = clock_gettime(CLOCK);
    Time::ZERO + Duration::new(reading.tv_sec as u64, reading.tv_nsec as u32)
}

pub fn wall() -> Timestamp {
    Timestamp(0) + SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}
