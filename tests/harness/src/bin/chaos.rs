//! A random mix of faults on five real nodes, for as long as asked.

use std::collections::BTreeMap;
use std::time::{Duration, Instant, SystemTime};
use std::{fmt, iter};

use clap::Parser;
use ratchet_harness::nemesis::{Fault, Round, eventual_reads_went_backward};

const ROUND: Duration = Duration::from_secs(60);

/// Runs random faults against five nodes under load, and checks what the clients saw.
#[derive(Parser)]
#[command(name = "scripts/chaos")]
struct Flags {
    /// For how long, in rounds of a minute on a new cluster each
    #[arg(default_value = "30m", value_parser = humantime::parse_duration)]
    duration: Duration,

    /// Decides the faults and the requests, but cannot replay their timing
    #[arg(long)]
    seed: Option<u64>,

    /// The size of the data set, in the rounds that have one. A node's disk has 256 MiB.
    #[arg(long, default_value_t = 500_000)]
    keys: u64,

    /// Keys with a deadline that are written each second, in the rounds that have them
    #[arg(long, default_value_t = 5000)]
    deadlines: u64,
}

impl Flags {
    /// Twelve seeds in a row have every combination.
    fn round(&self, seed: u64, disks: bool) -> Round {
        // The other rounds have a short log, and so snapshots.
        let applications = seed % 2 == 1;
        Round {
            seed,
            disks,
            applications,
            large_values: seed % 6 == 2,
            collections: seed % 3 != 2,
            data_set_keys: if seed % 6 == 4 { self.keys } else { 0 },
            deadlines_per_second: if seed % 4 >= 2 { self.deadlines } else { 0 },
        }
    }
}

#[derive(Default)]
struct Totals {
    faults: BTreeMap<Fault, u64>,
    rounds: u64,
    served: usize,
    lost: usize,
    backward: usize,
    served_to_applications: usize,
    expired: u64,
    large_values: Load,
    collections: Load,
    deadlines: Load,
    data_set: Load,
}

/// How much a load that only some rounds have was tried.
#[derive(Default)]
struct Load {
    rounds: u64,
    faults: u64,
    checks: u64,
}

impl Load {
    fn add(&mut self, is_present: bool, faults: u64, checks: u64) {
        if is_present {
            self.rounds += 1;
            self.faults += faults;
            self.checks += checks;
        }
    }
}

impl fmt::Display for Load {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} rounds with {} faults, and {}", self.rounds, self.faults, self.checks)
    }
}

impl Totals {
    fn play(&mut self, round: Round, end: Instant) {
        let cluster = round.cluster().default_timeouts().start();
        let possible: Vec<_> = Fault::ALL.into_iter().filter(|&it| round.allows(it)).collect();
        let (mut random, mut round_end, mut count) =
            (fastrand::Rng::with_seed(round.seed), None, 0);
        // The minute starts with the first fault, since loading a data set comes before it.
        let faults = iter::from_fn(|| {
            if round_end.is_some_and(|round_end| Instant::now() >= round_end) {
                return None;
            }
            round_end.get_or_insert(end.min(Instant::now() + ROUND));
            let fault = *random.choice(&possible)?;
            eprint!(" {fault:?}");
            *self.faults.entry(fault).or_default() += 1;
            count += 1;
            Some(fault)
        });
        let outcome = round.play(&cluster, faults);
        self.rounds += 1;
        self.served += outcome.served();
        self.lost += ratchet_checker::lost_writes(&outcome.history);
        self.backward += usize::from(eventual_reads_went_backward(&outcome.history));
        self.served_to_applications += outcome.served_to_applications;
        self.expired += outcome.expired;
        self.large_values.add(round.large_values, count, outcome.large_values_read);
        self.collections.add(round.collections, count, outcome.elements_popped);
        self.deadlines.add(round.deadlines_per_second > 0, count, outcome.deadlines_met);
        self.data_set.add(round.data_set_keys > 0, count, outcome.data_set_reads);
    }

    fn print(&self) {
        let Self { rounds, served, lost, backward, served_to_applications, expired, .. } = self;
        println!(
            "\nno violation in {rounds} rounds and {} faults:",
            self.faults.values().sum::<u64>()
        );
        for fault in Fault::ALL {
            println!("{:6} {fault:?}", self.faults.get(&fault).unwrap_or(&0));
        }
        println!("{served} requests were served, and {lost} unread writes lost");
        println!(
            "so were {served_to_applications} of the whole interface, and {expired} keys expired"
        );
        println!("large values: {} reads of one", self.large_values);
        println!("collections: {} elements popped", self.collections);
        println!("many deadlines: {} keys gone in time", self.deadlines);
        println!("a large data set: {} reads of it", self.data_set);
        println!("eventual reads went backward in {backward} rounds");
    }
}

fn main() {
    let flags = Flags::parse();
    let first_seed =
        flags.seed.unwrap_or_else(|| SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs());
    let disks = ratchet_harness::disks_are_available();

    let (end, mut totals) = (Instant::now() + flags.duration, Totals::default());
    for seed in (first_seed..).take_while(|_| Instant::now() < end) {
        let round = flags.round(seed, disks);
        eprint!("{round}:");
        totals.play(round, end);
        eprintln!();
    }
    totals.print();
}
