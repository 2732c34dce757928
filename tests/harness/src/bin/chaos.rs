//! A random mix of faults on five real nodes, for as long as asked.

use std::collections::BTreeMap;
use std::iter;
use std::time::{Duration, Instant, SystemTime};

use clap::Parser;
use ratchet_harness::nemesis::{Fault, eventual_reads_went_backward, judge, torment, victim};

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
}

fn main() {
    let flags = Flags::parse();
    let first_seed =
        flags.seed.unwrap_or_else(|| SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs());
    let disks = ratchet_harness::disks_are_available();
    let possible: Vec<_> = Fault::ALL.into_iter().filter(|it| disks || !it.needs_disks()).collect();

    let end = Instant::now() + flags.duration;
    let (mut counts, mut served, mut lost, mut backward) = (BTreeMap::new(), 0, 0, 0);
    for seed in (first_seed..).take_while(|_| Instant::now() < end) {
        eprint!("seed {seed}:");
        let cluster = victim(disks).default_timeouts().start();
        let (mut random, round_end) =
            (fastrand::Rng::with_seed(seed), end.min(Instant::now() + ROUND));
        let faults = iter::from_fn(|| random.choice(&possible).copied());
        let faults = faults.take_while(|_| Instant::now() < round_end).inspect(|&fault| {
            eprint!(" {fault:?}");
            *counts.entry(fault).or_insert(0) += 1;
        });
        let history = torment(&cluster, seed, faults);
        eprintln!();
        judge(&history).unwrap();
        served += history.iter().filter(|operation| operation.succeeded()).count();
        lost += ratchet_checker::lost_writes(&history);
        backward += usize::from(eventual_reads_went_backward(&history));
    }
    println!("\nno violation in {} faults: {counts:?}", counts.values().sum::<u32>());
    println!("{served} requests were served, and {lost} unread writes lost");
    println!("eventual reads went backward in {backward} rounds");
}
