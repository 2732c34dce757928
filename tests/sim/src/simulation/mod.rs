//! A whole cluster on one thread, with every choice drawn from one seed.
//!
//! The rules and the commands are the store's own. Raft, the driver and the disk are small stand-ins that keep to
//! what the rules expect of the real ones. A run has random clients and faults, and may have an
//! operator who changes the members. Then a bare majority is left connected, and must serve; then
//! the checker judges what the clients saw.

mod applications;
mod changes;
mod clients;
mod collections;
mod convert;
mod faults;
mod network;
mod node;
mod operator;
mod raft;
mod requests;
mod world;

use std::fmt;
use std::ops::{AddAssign, Range};
use std::panic::catch_unwind;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;

use ratchet_checker::Operation;
use ratchet_checker::ledger::Request;

use self::world::World;

/// How often each thing happened, which shows that the runs are not idle.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Coverage {
    pub operations: u64,
    pub reads_at_followers: u64,
    pub multi_key_reads_at_followers: u64,
    pub reads_that_waited: u64,
    pub reads_of_overdue_keys: u64,
    pub long_writes: u64,
    pub turns_lost: u64,
    pub lost_writes: u64,
    pub lost_early_replies: u64,
    pub elections: u64,
    pub hand_overs: u64,
    pub crashes: u64,
    pub snapshots: u64,
    pub pages: u64,
    pub failed_conditions: u64,
    pub lost_transactions: u64,
    pub expiries: u64,
    pub events: u64,
    pub pops_that_blocked: u64,
    pub looks_at_large_collections: u64,
    pub reads_at_learners: u64,
    /// This and the next five count orders that changed something, and were seen through.
    pub additions: u64,
    pub promotions: u64,
    pub demotions: u64,
    pub removals: u64,
    pub replacements: u64,
    pub transfers: u64,
    /// Of those six, in the runs that may lose no write.
    pub lossless_changes: u64,
    pub objections: u64,
    pub changes_left_halfway: u64,
    pub changes_truncated: u64,
}

impl AddAssign for Coverage {
    fn add_assign(&mut self, other: Self) {
        self.operations += other.operations;
        self.reads_at_followers += other.reads_at_followers;
        self.reads_that_waited += other.reads_that_waited;
        self.reads_of_overdue_keys += other.reads_of_overdue_keys;
        self.multi_key_reads_at_followers += other.multi_key_reads_at_followers;
        self.long_writes += other.long_writes;
        self.turns_lost += other.turns_lost;
        self.lost_early_replies += other.lost_early_replies;
        self.lost_writes += other.lost_writes;
        self.elections += other.elections;
        self.hand_overs += other.hand_overs;
        self.crashes += other.crashes;
        self.snapshots += other.snapshots;
        self.pages += other.pages;
        self.failed_conditions += other.failed_conditions;
        self.lost_transactions += other.lost_transactions;
        self.expiries += other.expiries;
        self.events += other.events;
        self.pops_that_blocked += other.pops_that_blocked;
        self.looks_at_large_collections += other.looks_at_large_collections;
        self.reads_at_learners += other.reads_at_learners;
        self.additions += other.additions;
        self.promotions += other.promotions;
        self.demotions += other.demotions;
        self.removals += other.removals;
        self.replacements += other.replacements;
        self.transfers += other.transfers;
        self.lossless_changes += other.lossless_changes;
        self.objections += other.objections;
        self.changes_left_halfway += other.changes_left_halfway;
        self.changes_truncated += other.changes_truncated;
    }
}

pub struct Run {
    pub history: Vec<Operation>,
    pub requests: Vec<Request>,
    pub coverage: Coverage,
}

pub struct Failure {
    pub seed: u64,
    pub reason: String,
}

impl fmt::Debug for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { seed, reason } = self;
        write!(f, "seed {seed} fails: {reason}\nreplay it with: scripts/simulate --seed {seed}")
    }
}

/// With `trace`, prints every event.
pub fn run(seed: u64, trace: bool) -> Result<Run, Failure> {
    let outcome = catch_unwind(|| {
        let mut world = World::new(seed, trace);
        world.suffer();
        world.recover()?;
        world.judge()
    });
    let outcome = outcome.unwrap_or_else(|_| Err("it panicked".into()));
    outcome.map_err(|reason| Failure { seed, reason })
}

/// Runs the seeds on all cores, and stops at the first that fails.
pub fn run_all(seeds: Range<u64>) -> Result<Coverage, Failure> {
    let next = AtomicU64::new(seeds.start);
    let work = || {
        let mut coverage = Coverage::default();
        loop {
            let seed = next.fetch_add(1, Ordering::Relaxed);
            if seed >= seeds.end {
                return Ok(coverage);
            }
            let stop = |_: &Failure| next.store(seeds.end, Ordering::Relaxed);
            coverage += run(seed, false).inspect_err(stop)?.coverage;
        }
    };
    thread::scope(|scope| {
        let cores = thread::available_parallelism().map_or(1, usize::from);
        let workers: Vec<_> = (0..cores).map(|_| scope.spawn(work)).collect();
        let mut total = Coverage::default();
        for worker in workers {
            total += worker.join().expect("a run catches its panics")?;
        }
        Ok(total)
    })
}
