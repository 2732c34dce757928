//! A random mix of faults on five real nodes, for as long as asked.

use std::collections::BTreeMap;
use std::iter;
use std::time::{Duration, Instant, SystemTime};

use clap::Parser;
use ratchet_harness::Applications;
use ratchet_harness::nemesis::{
    Fault, eventual_reads_went_backward, judge, torment, victim, victim_with_history,
};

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

    let end = Instant::now() + flags.duration;
    let (mut counts, mut served, mut lost, mut backward) = (BTreeMap::new(), 0, 0, 0);
    let (mut served_to_applications, mut expired) = (0, 0);
    for seed in (first_seed..).take_while(|_| Instant::now() < end) {
        eprint!("seed {seed}:");
        // The other rounds have a short log, and so snapshots.
        let with_applications = seed % 2 == 1;
        let cluster = if with_applications { victim_with_history(disks) } else { victim(disks) };
        let cluster = cluster.default_timeouts().start();
        let mut possible = Fault::ALL.to_vec();
        possible.retain(|it| disks || !it.needs_disks());
        possible.retain(|&it| !with_applications || it != Fault::FullDisk);
        let (mut random, round_end) =
            (fastrand::Rng::with_seed(seed), end.min(Instant::now() + ROUND));
        let faults = iter::from_fn(|| random.choice(&possible).copied());
        let faults = faults.take_while(|_| Instant::now() < round_end).inspect(|&fault| {
            eprint!(" {fault:?}");
            *counts.entry(fault).or_insert(0) += 1;
        });
        let history = if with_applications {
            let run = || torment(&cluster, seed, faults);
            let (history, record) = Applications::record(&cluster, seed, run);
            expired += record.judge().unwrap();
            served_to_applications += record.served();
            history
        } else {
            torment(&cluster, seed, faults)
        };
        eprintln!();
        judge(&history).unwrap();
        served += history.iter().filter(|operation| operation.succeeded()).count();
        lost += ratchet_checker::lost_writes(&history);
        backward += usize::from(eventual_reads_went_backward(&history));
    }
    println!("\nno violation in {} faults: {counts:?}", counts.values().sum::<u32>());
    println!("{served} requests were served, and {lost} unread writes lost");
    println!("so were {served_to_applications} of the whole interface, and {expired} keys expired");
    println!("eventual reads went backward in {backward} rounds");
}
