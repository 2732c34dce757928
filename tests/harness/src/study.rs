//! Runs a small application in each mode, and counts the states that its users saw: table 4 of
//! "Strong and Efficient Consistency with Consistency-Aware Durability".

use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use fastrand::Rng;

use super::{Client, Cluster, Mode};

pub const USERS: usize = 8;
const STEPS_PER_USER: usize = 1000;
const LINK_DELAY: Duration = Duration::from_millis(1);

/// Worst last.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Outcome {
    Latest,
    Old,
    /// Older than what somebody had already seen.
    Inconsistent,
}

/// What is known, outside the store, of a number that only grows.
#[derive(Default)]
pub struct Counter {
    written: AtomicU64,
    seen: AtomicU64,
}

impl Counter {
    /// For its one writer.
    pub fn advance(&self, write: impl FnOnce(u64)) {
        write(self.written.load(SeqCst) + 1);
        self.written.fetch_add(1, SeqCst);
    }

    pub fn observe(&self, read: impl FnOnce() -> u64) -> (u64, Outcome) {
        let (written, seen) = (self.written.load(SeqCst), self.seen.load(SeqCst));
        let number = read();
        self.seen.fetch_max(number, SeqCst);
        match number {
            _ if number < seen => (number, Outcome::Inconsistent),
            _ if number < written => (number, Outcome::Old),
            _ => (number, Outcome::Latest),
        }
    }
}

/// One action of one user, who connects to a random node each time.
pub struct Step<'a> {
    pub user: usize,
    pub mode: Mode,
    pub node: &'a Client,
    pub random: &'a mut Rng,
    /// One for each user.
    pub counters: &'a [Counter; USERS],
}

/// Prints the table. Fails if a mode that promises monotonic reads shows an inconsistent state.
pub fn compare(application: fn(Step) -> Option<Outcome>) -> ExitCode {
    println!("| Mode | Inconsistent | Consistent, old | Consistent, latest | Views |");
    println!("|---|--:|--:|--:|--:|");
    let mut sound = true;
    for mode in [Mode::WEAK, Mode::STRONG, Mode::RATCHET] {
        let outcomes = run(mode, application);
        let [inconsistent, old, latest] = [Outcome::Inconsistent, Outcome::Old, Outcome::Latest]
            .map(|kind| outcomes.iter().filter(|&&outcome| outcome == kind).count());
        let views = outcomes.len();
        let share = |count| format!("{count} ({:.1}%)", 100.0 * count as f64 / views as f64);
        println!(
            "| {} | {} | {} | {} | {views} |",
            mode.name,
            share(inconsistent),
            share(old),
            share(latest)
        );
        sound &= inconsistent == 0 || mode == Mode::WEAK;
    }
    if sound { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn run(mode: Mode, application: fn(Step) -> Option<Outcome>) -> Vec<Outcome> {
    let cluster = Cluster::of(5).start();
    cluster.delay_all(LINK_DELAY);
    let counters = &std::array::from_fn(|_| Counter::default());
    let act = |user: usize| {
        let nodes: Vec<_> = cluster.nodes().iter().map(|node| Client::new(node.address)).collect();
        let random = &mut Rng::with_seed(user as u64);
        let step = |_| {
            let node = &nodes[random.usize(..nodes.len())];
            application(Step { user, mode, node, random, counters })
        };
        (0..STEPS_PER_USER).filter_map(step).collect::<Vec<_>>()
    };
    thread::scope(|scope| {
        let users: Vec<_> = (0..USERS).map(|user| scope.spawn(move || act(user))).collect();
        users.into_iter().flat_map(|user| user.join().unwrap()).collect()
    })
}
