//! YCSB's workloads: which operation comes next, on which key, with which value.

use std::fmt;
use std::hash::Hasher;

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
}

impl Workload {
    fn read_share(self) -> f64 {
        match self {
            Self::WriteOnly => 0.0,
            Self::A => 0.5,
            Self::B => 0.95,
            Self::C => 1.0,
        }
    }
}

impl fmt::Display for Workload {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::WriteOnly => "write-only",
            Self::A => "A",
            Self::B => "B",
            Self::C => "C",
        })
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
    Write(Key, Bytes),
}

/// One client's endless sequence of operations.
pub struct Generator {
    random: SmallRng,
    ranks: Zipf<f64>,
    read_share: f64,
    keys: u64,
    /// Values are slices of this: free to make, and random, so that compression helps no store.
    noise: Bytes,
    value_size: usize,
}

impl Generator {
    pub fn new(workload: Workload, keys: u64, value_size: usize, seed: u64) -> Self {
        let mut random = SmallRng::seed_from_u64(seed);
        let mut noise = vec![0; VALUE_OFFSETS + value_size];
        random.fill(&mut noise[..]);
        Self {
            random,
            ranks: Zipf::new(ZIPFIAN_RANKS, ZIPFIAN_CONSTANT).expect("both are positive"),
            read_share: workload.read_share(),
            keys,
            noise: noise.into(),
            value_size,
        }
    }

    pub fn operation(&mut self) -> Operation {
        let key = self.key();
        if self.random.random_bool(self.read_share) {
            Operation::Read(key)
        } else {
            Operation::Write(key, self.value())
        }
    }

    pub fn value(&mut self) -> Bytes {
        let offset = self.random.random_range(0..VALUE_OFFSETS);
        self.noise.slice(offset..offset + self.value_size)
    }

    fn key(&mut self) -> Key {
        let rank = self.random.sample(self.ranks) as u64 - 1;
        Key(hash(&[rank]).cast_signed().unsigned_abs() % self.keys)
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
        let mut generator = Generator::new(workload, 10_000, 100, seed);
        (0..SAMPLES).map(move |_| generator.operation())
    }

    #[test]
    fn keys_follow_the_scrambled_zipfian() {
        let mut generator = Generator::new(Workload::C, 10_000, 100, 1);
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
        ] {
            let reads = operations(workload, 1)
                .filter(|operation| matches!(operation, Operation::Read(_)))
                .count();
            let share = reads as f64 / SAMPLES as f64;
            assert!((share - expected).abs() <= tolerance, "{workload}: {share}");
        }
    }

    #[test]
    fn the_seed_decides_the_sequence() {
        assert!(operations(Workload::A, 7).eq(operations(Workload::A, 7)));
        assert!(operations(Workload::A, 7).ne(operations(Workload::A, 8)));
    }
}
