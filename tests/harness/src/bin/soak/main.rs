//! A long, steady load on a large data set, with no faults. Nothing should happen: no election, no
//! lost lease, no failed request, and no growth of memory or disk use.

mod data_set;
mod load;
mod report;
mod tally;

use std::process::ExitCode;
use std::sync::atomic::AtomicBool;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use clap::{Parser, value_parser};
use ratchet_harness::Stop;
use ratchet_harness::testbed::{Counters, Testbed};

use data_set::DataSet;
use report::Interval;
use tally::SharedTally;

/// Loads three nodes with keys, runs a steady mixed load on them, and reports how they fare.
///
/// It fails on any election, lost lease or failed request, also while the keys are loaded; if less
/// than 95% of the rate is served; or if a node's memory or disk use is not level. Level means
/// that the mean over the last third of the run is at most 20% and 32 MiB above that over the first.
#[derive(Parser)]
#[command(name = "scripts/soak")]
struct Flags {
    /// How long the steady load lasts
    #[arg(default_value = "30m", value_parser = humantime::parse_duration)]
    duration: Duration,

    /// How many keys to load, with 100 bytes each
    #[arg(long, default_value_t = 5_000_000, value_parser = value_parser!(u64).range(data_set::SIZES))]
    keys: u64,

    /// Requests a second, of all clients together
    #[arg(long, default_value_t = 4000, value_parser = value_parser!(u32).range(1..))]
    rate: u32,

    /// How often to measure, and print a row
    #[arg(long, default_value = "20s", value_parser = humantime::parse_duration)]
    interval: Duration,
}

fn main() -> ExitCode {
    let flags = Flags::parse();
    if flags.interval.is_zero() || flags.duration / 3 < flags.interval {
        eprintln!("the run must last three intervals or more, and an interval cannot be zero");
        return ExitCode::from(2);
    }
    let (nodes, data_set) = (Testbed::start(), DataSet { keys: flags.keys });
    let (tally, over) = (&SharedTally::default(), &AtomicBool::new(false));
    let mut meter = Meter::new(&nodes, tally);

    println!("Loading {} keys. A latency here is that of a whole pipeline.", flags.keys);
    let loading = thread::scope(|scope| {
        let _stop = Stop(over);
        let loader = scope.spawn(|| data_set.load(nodes.all(), tally, over));
        meter.record(flags.interval, |_| loader.is_finished())
    });

    println!("\nSending {} requests a second: {}.", flags.rate, load::describe_mix());
    let over = &AtomicBool::new(false);
    let intervals = flags.duration.div_duration_f64(flags.interval) as usize;
    let steady = thread::scope(|scope| {
        let _stop = Stop(over);
        for client in load::clients(nodes.all(), data_set, flags.rate) {
            scope.spawn(move || client.run(tally, over));
        }
        meter.record(flags.interval, |recorded| recorded == intervals)
    });

    report::print_summary(&loading, &steady);
    let failures = report::failures(&loading, &steady, flags.rate);
    if failures.is_empty() {
        println!("\nPassed: no election, lost lease or failed request; memory and disk are level.");
        return ExitCode::SUCCESS;
    }
    nodes.print_logs();
    println!();
    failures.iter().for_each(|failure| println!("FAILED: {failure}"));
    ExitCode::FAILURE
}

/// Cuts the run into intervals. Each begins where the last ended, so that no event is missed.
struct Meter<'a> {
    nodes: &'a Testbed,
    tally: &'a SharedTally,
    last_time: Instant,
    last_counters: Counters,
}

impl<'a> Meter<'a> {
    fn new(nodes: &'a Testbed, tally: &'a SharedTally) -> Self {
        Self { nodes, tally, last_time: Instant::now(), last_counters: nodes.counters() }
    }

    /// Prints a table, a row at a time. `is_done` is given the number of rows so far.
    fn record(&mut self, length: Duration, is_done: impl Fn(usize) -> bool) -> Vec<Interval> {
        report::print_heading();
        let (began, mut intervals) = (self.last_time, Vec::new());
        loop {
            while self.last_time.elapsed() < length && !is_done(intervals.len()) {
                sleep(Duration::from_millis(50));
            }
            // Asked before the tally is taken, so that the last row has a phase's last requests.
            let is_last = is_done(intervals.len() + 1);
            let interval = self.end_interval();
            interval.print(&format!("{}s", began.elapsed().as_secs()));
            intervals.push(interval);
            if is_last {
                return intervals;
            }
        }
    }

    fn end_interval(&mut self) -> Interval {
        let (tally, now, counters) = (self.tally.take(), Instant::now(), self.nodes.counters());
        let interval = Interval {
            length: now - self.last_time,
            tally,
            elections: counters.epoch - self.last_counters.epoch,
            lapses: counters.lapses - self.last_counters.lapses,
            removals: counters.removals - self.last_counters.removals,
            memory_bytes: self.nodes.memory_bytes(),
            disk_bytes: self.nodes.disk_bytes(),
        };
        (self.last_time, self.last_counters) = (now, counters);
        interval
    }
}
