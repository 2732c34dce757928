//! The tables, and the verdict.

use std::array;
use std::time::Duration;

use ratchet_harness::testbed::NODES;

use crate::tally::{Access, Tally};

/// Use is level if the last third's mean exceeds the first third's by no more than this share, plus
/// [`LEVEL_ALLOWANCE_BYTES`]. Both rise and fall as the log and the tables are compacted.
const LEVEL_GROWTH_PERCENT: u64 = 20;
const LEVEL_ALLOWANCE_BYTES: u64 = 32 << 20;
/// With less of the load served, the run would not show what it claims to.
const LEAST_SHARE_OF_RATE: f64 = 0.95;

#[derive(Default)]
pub struct Interval {
    pub length: Duration,
    pub tally: Tally,
    pub elections: u64,
    pub lapses: u64,
    pub removals: u64,
    pub memory_bytes: [u64; NODES],
    pub disk_bytes: [u64; NODES],
}

impl Interval {
    /// Adds up the counts, and takes the mean of memory and disk use.
    fn merge(intervals: &[Self]) -> Self {
        let sum = |of: &dyn Fn(&Self) -> u64| intervals.iter().map(of).sum::<u64>();
        let count = intervals.len() as u64;
        let mut tally = Tally::default();
        intervals.iter().for_each(|interval| tally.add(&interval.tally));
        Self {
            length: intervals.iter().map(|interval| interval.length).sum(),
            tally,
            elections: sum(&|interval| interval.elections),
            lapses: sum(&|interval| interval.lapses),
            removals: sum(&|interval| interval.removals),
            memory_bytes: array::from_fn(|at| sum(&|interval| interval.memory_bytes[at]) / count),
            disk_bytes: array::from_fn(|at| sum(&|interval| interval.disk_bytes[at]) / count),
        }
    }

    fn rate(&self) -> f64 {
        self.tally.served as f64 / self.length.as_secs_f64()
    }

    pub fn print(&self, label: &str) {
        let latency = |access| match self.tally.p999(access) {
            Some(latency) => format!("{:.1} ms", latency.as_secs_f64() * 1000.0),
            None => "-".into(),
        };
        let mebibytes =
            |use_: [u64; NODES]| use_.map(|bytes| format!("{:5}", bytes >> 20)).concat();
        print_row([
            label,
            &format!("{:.0}", self.rate()),
            &self.tally.failed.to_string(),
            &latency(Access::Write),
            &latency(Access::Read),
            &self.elections.to_string(),
            &self.lapses.to_string(),
            &self.removals.to_string(),
            &mebibytes(self.memory_bytes),
            &mebibytes(self.disk_bytes),
        ]);
    }
}

fn print_row(cells: [&str; 10]) {
    let widths = [11, 11, 7, 12, 11, 10, 7, 9, 17, 17];
    let cells = cells.iter().zip(widths).map(|(cell, width)| format!("{cell:>width$}"));
    println!("{}", cells.collect::<String>());
}

pub fn print_heading() {
    print_row([
        "",
        "requests/s",
        "errors",
        "write p99.9",
        "read p99.9",
        "elections",
        "lapses",
        "removals",
        "memory, MiB",
        "disk, MiB",
    ]);
}

fn first_and_last_third(intervals: &[Interval]) -> [Interval; 2] {
    let third = intervals.len() / 3;
    [&intervals[..third], &intervals[intervals.len() - third..]].map(Interval::merge)
}

pub fn print_summary(loading: &[Interval], steady: &[Interval]) {
    println!("\nSummary. Memory and disk use are means.");
    print_heading();
    let [first, last] = first_and_last_third(steady);
    Interval::merge(loading).print("loading");
    Interval::merge(steady).print("steady load");
    first.print("first third");
    last.print("last third");
}

/// Every reason for which the run fails.
pub fn failures(loading: &[Interval], steady: &[Interval], rate: u32) -> Vec<String> {
    let (mut failures, whole) = (Vec::new(), Interval::merge(steady));
    for (phase, sum) in [("while loading", &Interval::merge(loading)), ("under the load", &whole)] {
        let counts = [
            ("elections", sum.elections),
            ("leases that lapsed", sum.lapses),
            ("removals from the active set", sum.removals),
            ("failed requests", sum.tally.failed),
        ];
        let events = counts.into_iter().filter(|&(_, count)| count > 0);
        failures.extend(events.map(|(what, count)| format!("{what} {phase}: {count}")));
    }
    if whole.rate() < LEAST_SHARE_OF_RATE * f64::from(rate) {
        failures.push(format!("only {:.0} of {rate} requests a second were served", whole.rate()));
    }
    let [first, last] = first_and_last_third(steady);
    for (what, first, last) in [
        ("memory", first.memory_bytes, last.memory_bytes),
        ("disk", first.disk_bytes, last.disk_bytes),
    ] {
        for (id, (first, last)) in (1..).zip(first.into_iter().zip(last)) {
            if last > first + first * LEVEL_GROWTH_PERCENT / 100 + LEVEL_ALLOWANCE_BYTES {
                let (first, last) = (first >> 20, last >> 20);
                failures.push(format!("node {id}'s {what} use grew from {first} to {last} MiB"));
            }
        }
    }
    failures
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A second in which 100 requests are served.
    fn quiet(disk_mebibytes: u64) -> Interval {
        let mut interval = Interval { length: Duration::from_secs(1), ..Interval::default() };
        interval.tally.served = 100;
        interval.disk_bytes[1] = disk_mebibytes << 20;
        interval
    }

    #[test]
    fn use_may_rise_and_fall_but_not_grow() {
        let verdict = |disk: [u64; 6]| failures(&[quiet(0)], &disk.map(quiet), 100);
        assert_eq!(verdict([400, 600, 900, 400, 700, 500]), [""; 0]);
        let grown = verdict([450, 550, 600, 600, 600, 700]);
        assert_eq!(grown, ["node 2's disk use grew from 500 to 650 MiB"]);
    }

    #[test]
    fn one_event_in_either_phase_fails_the_run_and_so_does_a_missed_rate() {
        let loading = [Interval { lapses: 1, ..quiet(0) }];
        let steady = [quiet(0), Interval { elections: 1, ..quiet(0) }, quiet(0)];
        let expected = [
            "leases that lapsed while loading: 1",
            "elections under the load: 1",
            "only 100 of 200 requests a second were served",
        ];
        assert_eq!(failures(&loading, &steady, 200), expected);
    }
}
