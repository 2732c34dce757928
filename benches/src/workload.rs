//! YCSB's workloads: which operation comes next, on which key, with which value.

use std::fmt;
use std::hash::Hasher;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use clap::ValueEnum;
use fnv::FnvHasher;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use rand_distr::Zipf;

pub const ZIPFIAN_CONSTANT: f64 = 0.99;

/// YCSB's scrambled zipfian draws from this many ranks, however few keys there are, and hashes the
/// rank to a key. The hottest key so gets about 3.8% of the operations.
const ZIPFIAN_RANKS: f64 = 1e10;

/// How many different values a client writes.
const VALUE_OFFSETS: usize = 64 * 1024;
const LONGEST_SCAN: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum Workload {
    /// Only writes
    WriteOnly,
    /// 50% reads, 50% writes
    A,
    /// 95% reads, 5% writes
    B,
    /// Only reads
    C,
    /// 95% reads of the latest keys, 5% inserts
    D,
    /// 95% scans of 1 to 100 keys, 5% inserts
    E,
    /// 50% reads, 50% reads that are followed by a write of the same key
    F,
}

impl Workload {
    fn read_share(self) -> f64 {
        match self {
            Self::WriteOnly => 0.0,
            Self::A | Self::F => 0.5,
            Self::B | Self::D | Self::E => 0.95,
            Self::C => 1.0,
        }
    }
}

impl fmt::Display for Workload {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::WriteOnly => formatter.write_str("write-only"),
            letter => write!(formatter, "{letter:?}"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Key(pub u64);

impl fmt::Display for Key {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "user{:010}", self.0)
    }
}

#[derive(Debug, PartialEq)]
pub enum Operation {
    Read(Key),
    Scan(Key, usize),
    Write(Key, Bytes),
    Insert(Key, Bytes),
    ReadThenWrite(Key, Bytes),
}

/// The keys that all clients share.
pub struct Keyspace {
    /// Those below this were there from the start.
    pub loaded: u64,
    next: AtomicU64,
    latest: AtomicU64,
}

impl Keyspace {
    pub fn new(loaded: u64) -> Arc<Self> {
        Arc::new(Self { loaded, next: loaded.into(), latest: (loaded - 1).into() })
    }

    pub fn on_inserted(&self, key: Key) {
        self.latest.fetch_max(key.0, Relaxed);
    }
}

/// One client's endless sequence of operations.
pub struct Generator {
    random: SmallRng,
    ranks: Zipf<f64>,
    workload: Workload,
    pub keyspace: Arc<Keyspace>,
    /// Values are slices of this: free to make, and random, so that compression helps no store.
    noise: Bytes,
    pub value_size: usize,
}

impl Generator {
    pub fn new(workload: Workload, keyspace: Arc<Keyspace>, value_size: usize, seed: u64) -> Self {
        let mut random = SmallRng::seed_from_u64(seed);
        let mut noise = vec![0; VALUE_OFFSETS + value_size];
        random.fill(&mut noise[..]);
        let ranks = if workload == Workload::D { keyspace.loaded as f64 } else { ZIPFIAN_RANKS };
        Self {
            random,
            ranks: Zipf::new(ranks, ZIPFIAN_CONSTANT).expect("both are positive"),
            workload,
            keyspace,
            noise: noise.into(),
            value_size,
        }
    }

    pub fn operation(&mut self) -> Operation {
        let key = self.key();
        match (self.random.random_bool(self.workload.read_share()), self.workload) {
            (true, Workload::E) => Operation::Scan(key, self.random.random_range(1..=LONGEST_SCAN)),
            (true, _) => Operation::Read(key),
            (false, Workload::D | Workload::E) => {
                Operation::Insert(Key(self.keyspace.next.fetch_add(1, Relaxed)), self.value())
            }
            (false, Workload::F) => Operation::ReadThenWrite(key, self.value()),
            (false, _) => Operation::Write(key, self.value()),
        }
    }

    pub fn value(&mut self) -> Bytes {
        let offset = self.random.random_range(0..VALUE_OFFSETS);
        self.noise.slice(offset..offset + self.value_size)
    }

    fn key(&mut self) -> Key {
        let rank = self.random.sample(self.ranks) as u64 - 1;
        Key(match self.workload {
            Workload::D => self.keyspace.latest.load(Relaxed) - rank,
            _ => hash(&[rank]).cast_signed().unsigned_abs() % self.keyspace.loaded,
        })
    }
}

/// FNV-1a, as in YCSB.
pub fn hash(numbers: &[u64]) -> u64 {
    let mut hasher = FnvHasher::default();
    for number in numbers {
        hasher.write(&number.to_le_bytes());
    }
    hasher.finish()
}

#[cfg(test)]
mod tests {
    use super::*;

    const SAMPLES: usize = 200_000;

    fn operations(workload: Workload, seed: u64) -> impl Iterator<Item = Operation> {
        let mut generator = Generator::new(workload, Keyspace::new(10_000), 100, seed);
        (0..SAMPLES).map(move |_| generator.operation())
    }

    #[test]
    fn keys_follow_the_scrambled_zipfian() {
        let mut generator = Generator::new(Workload::C, Keyspace::new(10_000), 100, 1);
        let mut counts = vec![0_u32; 10_000];
        for _ in 0..SAMPLES {
            counts[generator.key().0 as usize] += 1;
        }
        let mut hottest: Vec<usize> = (0..counts.len()).collect();
        hottest.sort_by_key(|&key| std::cmp::Reverse(counts[key]));

        // The sum of rank^-0.99 over all ranks.
        let zeta = 26.469;
        for rank in [1, 2, 3, 5] {
            let expected = (rank as f64).powf(-0.99) / zeta;
            let share = f64::from(counts[hottest[rank - 1]]) / SAMPLES as f64;
            assert!((share / expected - 1.0).abs() < 0.1, "rank {rank}: {share}, not {expected}");
        }
        assert!(hottest[0].abs_diff(hottest[1]) > 1, "hot keys are neighbours");
        assert!(counts.iter().filter(|&&count| count > 0).count() > 9_900);
    }

    #[test]
    fn each_workload_has_its_share_of_reads() {
        for (workload, expected, tolerance) in [
            (Workload::WriteOnly, 0.0, 0.0),
            (Workload::A, 0.5, 0.005),
            (Workload::B, 0.95, 0.005),
            (Workload::C, 1.0, 0.0),
            (Workload::D, 0.95, 0.005),
            (Workload::E, 0.95, 0.005),
            (Workload::F, 0.5, 0.005),
        ] {
            let reads = operations(workload, 1)
                .filter(|operation| matches!(operation, Operation::Read(_) | Operation::Scan(..)))
                .count();
            let share = reads as f64 / SAMPLES as f64;
            assert!((share - expected).abs() <= tolerance, "{workload}: {share}");
        }
    }

    #[test]
    fn d_reads_the_latest_key_most() {
        let mut generator = Generator::new(Workload::D, Keyspace::new(10_000), 100, 1);
        generator.keyspace.on_inserted(Key(12_345));
        let latest = (0..SAMPLES).filter(|_| generator.key() == Key(12_345)).count();
        // One over the sum of rank^-0.99 for 10,000 ranks.
        assert!((latest as f64 / SAMPLES as f64 - 0.098).abs() < 0.005, "{latest}");
    }

    #[test]
    fn the_seed_decides_the_sequence() {
        assert!(operations(Workload::A, 7).eq(operations(Workload::A, 7)));
        assert!(operations(Workload::A, 7).ne(operations(Workload::A, 8)));
    }
}
