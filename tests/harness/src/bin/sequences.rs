//! Table 3 of "Strong and Efficient Consistency with Consistency-Aware Durability": how many random
//! sequences of crashes and recoveries show a read going backward, in each mode.

use std::process::ExitCode;
use std::thread;
use std::time::Duration;

use clap::Parser;
use fastrand::Rng;
use ratchet_harness::{Cluster, Mode};

const NODES: u64 = 5;
const MODES: [Mode; 6] = [
    Mode::WEAK.replicated(),
    Mode::WEAK,
    Mode::STRONG,
    Mode::SYNC_ALL,
    Mode::RATCHET.replicated(),
    Mode::RATCHET,
];

/// Runs the same random sequences of crashes, recoveries and delays against each mode.
#[derive(Parser)]
#[command(name = "scripts/experiment sequences")]
struct Flags {
    /// How many sequences
    #[arg(default_value_t = 500)]
    count: u64,
}

struct Stage {
    alive: Vec<u64>,
    /// What is sent to this node arrives this much later.
    delayed: Option<(u64, Duration)>,
}

/// All nodes, then two or three random majorities, and then all again.
fn sequence(seed: u64) -> Vec<Stage> {
    let mut random = Rng::with_seed(seed);
    let last = random.usize(3..=4);
    let stage = |at| {
        let mut alive: Vec<_> = (1..=NODES).collect();
        random.shuffle(&mut alive);
        if at != 0 && at != last {
            alive.truncate(random.usize(3..=4));
        }
        // Some delays are long enough to cost the node its place in the active set.
        let delay = Duration::from_millis(random.choice([10, 30, 60, 150]).unwrap());
        Stage { delayed: random.bool().then_some((alive[0], delay)), alive }
    };
    (0..=last).map(stage).collect()
}

fn goes_backward(cluster: &Cluster, mode: Mode, seed: u64) -> bool {
    let (key, mut newest, mut backward) = (seed.to_string(), 0, false);
    let mut read = |id: u64| {
        let number = mode.get(cluster.node(id), &key);
        backward |= number < newest;
        newest = newest.max(number);
    };
    for (number, Stage { alive, delayed }) in (1..).zip(sequence(seed)) {
        cluster.started().iter().filter(|it| !alive.contains(&it.id)).for_each(|it| it.kill());
        cluster.start_these(&alive.iter().map(|&id| cluster.node(id)).collect::<Vec<_>>());
        // A node that is still recovering would give an old eventual read, which proves nothing.
        cluster.settle();
        alive.iter().copied().for_each(&mut read);

        let delay = |delay| {
            if let Some((id, _)) = delayed {
                cluster.nodes().iter().for_each(|it| cluster.delay(it, cluster.node(id), delay));
            }
        };
        delay(delayed.map_or(Duration::ZERO, |(_, delay)| delay));
        mode.put(cluster.node(alive[1]), &key, number);
        // The node that may be delayed is the first, and is read last.
        alive[1..].iter().chain(&alive[..1]).copied().for_each(&mut read);
        delay(Duration::ZERO);
    }
    backward
}

fn run(mode: Mode, count: u64) -> usize {
    let timeouts = [
        ("--election-timeout", "200ms"),
        ("--heartbeat-interval", "50ms"),
        ("--mark-out-timeout", "100ms"),
        ("--removal-timeout", "200ms"),
        ("--log-retention", "64KiB"),
    ];
    let builder = Cluster::of(NODES).beside_any_others();
    let cluster =
        timeouts.into_iter().fold(builder, |it, (name, value)| it.flag(name, value)).start();
    let progress = |&seed: &u64| {
        if mode == Mode::RATCHET && seed % 25 == 0 {
            eprintln!("sequence {seed} of {count}");
        }
    };
    (0..count).inspect(progress).filter(|&seed| goes_backward(&cluster, mode, seed)).count()
}

fn main() -> ExitCode {
    let Flags { count } = Flags::parse();
    let runs = MODES.map(|mode| (mode, thread::spawn(move || run(mode, count))));
    let runs = runs.map(|(mode, run)| (mode, run.join()));

    println!("| Mode | `durability` | `consistency` | Non-monotonic sequences, of {count} |");
    println!("|---|---|---|--:|");
    let mut sound = true;
    for (Mode { name, durability, consistency }, backward) in runs {
        sound &= backward.as_ref().is_ok_and(|&count| count == 0 || consistency == "eventual");
        let backward = backward.map_or("failed to run".into(), |count| count.to_string());
        println!("| {name} | `{durability}` | `{consistency}` | {backward} |");
    }
    if sound { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
