//! What the clients count.

use std::mem;
use std::time::Duration;

use parking_lot::Mutex;

/// Failures that are printed in each interval. The rest are only counted.
const FAILURES_SHOWN: u64 = 3;

#[derive(Clone, Copy)]
pub enum Access {
    Read,
    Write,
}

#[derive(Default)]
pub struct Tally {
    pub served: u64,
    pub failed: u64,
    read_micros: Vec<u32>,
    write_micros: Vec<u32>,
}

impl Tally {
    pub fn add(&mut self, other: &Self) {
        self.served += other.served;
        self.failed += other.failed;
        self.read_micros.extend(&other.read_micros);
        self.write_micros.extend(&other.write_micros);
    }

    /// The latency that 99.9% of the requests stayed within, or `None` if there were none.
    pub fn p999(&self, access: Access) -> Option<Duration> {
        let mut micros = match access {
            Access::Read => self.read_micros.clone(),
            Access::Write => self.write_micros.clone(),
        };
        let rank = (micros.len() * 999).div_ceil(1000).checked_sub(1)?;
        Some(Duration::from_micros((*micros.select_nth_unstable(rank).1).into()))
    }
}

#[derive(Default)]
pub struct SharedTally(Mutex<Tally>);

impl SharedTally {
    /// `outcome` has the number of requests that were served together, or what went wrong.
    pub fn record(&self, access: Access, latency: Duration, outcome: Result<u64, String>) {
        let (mut tally, micros) = (self.0.lock(), latency.as_micros().try_into());
        match access {
            Access::Read => tally.read_micros.push(micros.unwrap_or(u32::MAX)),
            Access::Write => tally.write_micros.push(micros.unwrap_or(u32::MAX)),
        }
        match outcome {
            Ok(requests) => tally.served += requests,
            Err(failure) => {
                tally.failed += 1;
                if tally.failed <= FAILURES_SHOWN {
                    eprintln!("{failure:.300}");
                }
            }
        }
    }

    pub fn take(&self) -> Tally {
        mem::take(&mut self.0.lock())
    }
}
