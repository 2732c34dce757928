//! The keys that the load works on, and how they are first written.

use std::io;
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::Instant;

use fastrand::Rng;
use ratchet_harness::{Node, RedisConnection};

use crate::tally::{Access, SharedTally};

pub const SIZES: RangeInclusive<u64> = 1000..=1_000_000_000;
const VALUE_BYTES: usize = 100;
const HOT_KEYS: u64 = 1000;
/// One key in this many may be deleted. A read of any other must find it.
const DELETABLE_EVERY: u64 = 10;
/// A prime above any number of keys, so that multiplying by it shuffles them.
const SHUFFLER: u64 = 2_654_435_761;
const PIPELINE: u64 = 1000;

/// Keys with the numbers `0..keys`.
#[derive(Clone, Copy)]
pub struct DataSet {
    pub keys: u64,
}

pub fn key(number: u64) -> String {
    format!("key/{number:010}")
}

/// A value starts with its key, so that a read can be checked. The rest does not compress.
pub fn value(key: &str, random: &mut Rng) -> Vec<u8> {
    let filler = (key.len()..VALUE_BYTES).map(|_| random.alphanumeric() as u8);
    key.bytes().chain(filler).collect()
}

pub fn is_deletable(number: u64) -> bool {
    number.is_multiple_of(DELETABLE_EVERY)
}

impl DataSet {
    pub fn any(self, random: &mut Rng) -> u64 {
        random.u64(..self.keys)
    }

    pub fn hot(self, random: &mut Rng) -> u64 {
        self.shuffled(random.u64(..HOT_KEYS))
    }

    pub fn deletable(self, random: &mut Rng) -> u64 {
        self.any(random) / DELETABLE_EVERY * DELETABLE_EVERY
    }

    fn shuffled(self, place: u64) -> u64 {
        place * SHUFFLER % self.keys
    }

    /// Writes every key, as fast as the nodes take them. The order is shuffled, since RocksDB would
    /// have nothing to compact if it were sorted.
    pub fn load(self, nodes: &[Node], tally: &SharedTally, over: &AtomicBool) {
        let next = &AtomicU64::new(0);
        thread::scope(|scope| {
            for node in nodes {
                scope.spawn(move || self.load_through(node, next, tally, over));
            }
        });
    }

    fn load_through(self, node: &Node, next: &AtomicU64, tally: &SharedTally, over: &AtomicBool) {
        let (mut connection, mut random) = (node.redis(), Rng::with_seed(node.id));
        while let first = next.fetch_add(PIPELINE, Relaxed)
            && first < self.keys
        {
            let places = first..self.keys.min(first + PIPELINE);
            let (count, mut commands) = (places.end - first, Vec::new());
            for key in places.map(|place| key(self.shuffled(place))) {
                let words: [&[u8]; _] = [b"SET", key.as_bytes(), &value(&key, &mut random)];
                commands.extend(RedisConnection::encode(&words));
            }
            // A failure is counted, and so fails the run. The keys are still needed for the rest.
            while !over.load(Relaxed) {
                let began = Instant::now();
                let outcome = send_pipeline(&mut connection, &commands, count);
                let outcome = outcome.map_err(|error| format!("node {}: SET: {error}", node.id));
                tally.record(Access::Write, began.elapsed(), outcome.clone());
                if outcome.is_ok() {
                    break;
                }
                connection = node.redis();
            }
        }
        // Until a write is durable, another node may not show it.
        let (began, reply) = (Instant::now(), connection.call("WAIT 1 0"));
        let outcome = if reply.starts_with(':') { Ok(0) } else { Err(format!("WAIT: {reply}")) };
        tally.record(Access::Write, began.elapsed(), outcome);
    }
}

fn send_pipeline(connection: &mut RedisConnection, commands: &[u8], count: u64) -> io::Result<u64> {
    connection.send(commands)?;
    for _ in 0..count {
        let reply = connection.reply()?;
        if reply != "+OK" {
            return Err(io::Error::other(reply));
        }
    }
    Ok(count)
}
