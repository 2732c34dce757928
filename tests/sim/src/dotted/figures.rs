//! The measurements of the paper's section V, in simulated time. Five nodes keep three replicas, and
//! each update reads its key and writes it back.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;

use super::world::{STEP, World, encoded_length};
use crate::cad::NodeId;
use crate::causal::{Standing, partition_of};
use crate::types::Key;

const STEPS_PER_SECOND: u64 = 100;
const REPLICAS: usize = 3;

struct Bench {
    world: World,
    keys: Vec<Key>,
    live: Vec<bool>,
}

impl Bench {
    fn loaded(keys: usize, replication_loss: f64) -> Self {
        let name = |number| Key::try_from(Bytes::from(format!("user{number:08}"))).unwrap();
        let mut bench = Self {
            world: World::new(1, 5, REPLICAS),
            keys: (0..keys).map(name).collect(),
            live: vec![false; keys],
        };
        for number in 0..keys {
            bench.update(number, true);
            if number % 200 == 0 {
                bench.world.step();
            }
        }
        bench.settle();
        bench.world.weather.replication_loss = replication_loss;
        bench.world.nodes.values_mut().map(|it| &mut it.keyspace.storage).for_each(|disk| {
            (disk.reads, disk.object_writes, disk.context_entries_written) = Default::default();
        });
        bench
    }

    fn settle(&mut self) {
        self.world.run(Duration::from_secs(5));
        assert!(self.world.is_settled());
    }

    fn holders(&self, key: &Key) -> Vec<NodeId> {
        let holders =
            self.world.nodes.iter().filter(|it| it.1.keyspace.standing(key) == Standing::Holder);
        holders.map(|it| *it.0).collect()
    }

    fn update(&mut self, number: usize, put: bool) {
        let key = self.keys[number].clone();
        let holders = self.holders(&key);
        let id = self.world.random.choice(holders).unwrap();
        let seen = self.world.nodes[&id].keyspace.get(&key).0.context;
        self.world.put(id, &key, put.then(|| Bytes::from_static(&[7; 100])), &seen).unwrap();
        self.live[number] = put;
    }

    /// Calls `observe` after each step, with the keys that were updated in it.
    fn drive(
        &mut self,
        seconds: u64,
        rate: u64,
        deletes: f64,
        mut observe: impl FnMut(&mut Self, Vec<usize>),
    ) {
        for step in 0..seconds * STEPS_PER_SECOND {
            let due = (step + 1) * rate / STEPS_PER_SECOND - step * rate / STEPS_PER_SECOND;
            let numbers: Vec<_> =
                (0..due).map(|_| self.world.random.usize(..self.keys.len())).collect();
            for &number in &numbers {
                let put = self.world.random.f64() >= deletes;
                self.update(number, put);
            }
            self.world.step();
            observe(self, numbers);
        }
    }

    fn stored(&self) -> usize {
        self.world
            .nodes
            .values()
            .flat_map(|it| it.keyspace.storage.objects.values())
            .map(BTreeMap::len)
            .sum()
    }

    fn metadata_bytes(&self) -> impl Iterator<Item = usize> {
        self.world.nodes.values().map(|node| encoded_length(&node.keyspace.metadata()))
    }
}

pub struct Churn {
    /// The mean over all writes to storage, in each half of the run.
    pub context_entries: [f64; 2],
    /// The mean for a node, at the end of each half.
    pub metadata_bytes: [usize; 2],
    pub replaced: u64,
}

/// Figure 1: 150 updates a second to 5,000 keys, while a node dies and is replaced every 4 s.
pub fn churn(seconds: u64) -> Churn {
    let (mut bench, mut replaced) = (Bench::loaded(5000, 0.1), 0);
    let halves = [(); 2].map(|()| {
        let (mut writes, mut entries) = (0, 0);
        for _ in 0..seconds / 8 {
            let world = &mut bench.world;
            let victim = *world.random.choice(&world.members.members).unwrap();
            world.nodes.remove(&victim);
            world.remove(victim);
            world.add();
            world.members.members.clone().into_iter().for_each(|id| world.announce(id));
            replaced += 1;
            bench.drive(4, 150, 0.0, |_, _| ());
            for disk in bench.world.nodes.values_mut().map(|it| &mut it.keyspace.storage) {
                writes += std::mem::take(&mut disk.object_writes);
                entries += std::mem::take(&mut disk.context_entries_written);
            }
        }
        (entries as f64 / writes as f64, bench.metadata_bytes().sum::<usize>() / 5)
    });
    Churn {
        context_entries: halves.map(|it| it.0),
        metadata_bytes: halves.map(|it| it.1),
        replaced,
    }
}

/// Figure 2: by when 90% of updates are on every replica with no context left.
pub fn strip_latency(seconds: u64, replication_loss: f64) -> Duration {
    let (mut bench, mut open, mut latencies) =
        (Bench::loaded(5000, replication_loss), Vec::new(), Vec::new());
    let mut observe = |bench: &mut Bench, updated: Vec<usize>| {
        let now = bench.world.steps;
        open.extend(updated.into_iter().map(|number| (bench.keys[number].clone(), now - 1)));
        open.retain(|(key, since)| {
            let copy = |id: &NodeId| {
                &bench.world.nodes[id].keyspace.storage.objects[&partition_of(key)][key]
            };
            let holders = bench.holders(key);
            let done = holders
                .iter()
                .map(copy)
                .all(|it| it.context.entries() == 0 && it == copy(&holders[0]));
            latencies.extend(done.then_some(now - since));
            !done
        });
    };
    bench.drive(seconds, 150, 0.0, &mut observe);
    bench.drive(10, 0, 0.0, &mut observe);
    latencies.extend(open.iter().map(|_| u64::from(u32::MAX)));
    latencies.sort_unstable();
    STEP * latencies[latencies.len() * 9 / 10] as u32
}

pub struct Deletes {
    pub live_at_the_end: usize,
    /// The most by which the objects per replica ever differed from the live keys.
    pub largest_gap: f64,
    /// Once it has settled: stored objects beyond the live ones, and entries that name any key.
    pub traces: usize,
}

/// Figure 3: 100 operations a second, half of them deletes.
pub fn deletes(keys: usize, seconds: u64) -> Deletes {
    let (mut bench, mut largest_gap) = (Bench::loaded(keys, 0.1), 0.0_f64);
    let live = |bench: &Bench| bench.live.iter().filter(|&&it| it).count();
    bench.drive(seconds, 100, 0.5, |bench, _| {
        if bench.world.steps % 7 == 0 {
            largest_gap = largest_gap
                .max((bench.stored() as f64 / REPLICAS as f64 - live(bench) as f64).abs());
        }
    });
    bench.settle();
    let disks = bench.world.nodes.values().map(|node| &node.keyspace.storage);
    let dot_keys: usize =
        disks.flat_map(|disk| disk.saved.partitions.values()).map(|it| it.1.len()).sum();
    // A delete that missed a concurrent put leaves the key alive, so the replicas have the last word.
    let has_value = |key: &&Key| {
        !bench.world.nodes[&bench.holders(key)[0]].keyspace.get(key).0.versions.is_empty()
    };
    let live_at_the_end = bench.keys.iter().filter(has_value).count();
    Deletes {
        live_at_the_end,
        largest_gap,
        traces: bench.stored() - REPLICAS * live_at_the_end + dot_keys,
    }
}

pub struct AntiEntropy {
    pub mean_metadata_bytes: usize,
    pub most_metadata_bytes: usize,
    /// For each node and second.
    pub bytes_sent: usize,
    pub objects_read: u64,
}

/// Figures 4 and 5.
pub fn anti_entropy(keys: usize, seconds: u64, rate: u64, replication_loss: f64) -> AntiEntropy {
    let (mut bench, mut samples) = (Bench::loaded(keys, replication_loss), Vec::new());
    bench.world.counts_bytes = true;
    bench.drive(seconds, rate, 0.0, |bench, _| {
        if bench.world.steps % 7 == 0 {
            samples.extend(bench.metadata_bytes());
        }
    });
    let reads: u64 = bench.world.nodes.values().map(|node| node.keyspace.storage.reads.get()).sum();
    AntiEntropy {
        mean_metadata_bytes: samples.iter().sum::<usize>() / samples.len(),
        most_metadata_bytes: samples.into_iter().max().unwrap(),
        bytes_sent: bench.world.anti_entropy_bytes / 5 / seconds as usize,
        objects_read: reads / 5 / seconds,
    }
}
