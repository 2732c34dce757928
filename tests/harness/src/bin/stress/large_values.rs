//! Writers that go as fast as they can, beside one client that asks for little.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use ratchet_harness::testbed::Testbed;
use ratchet_harness::{Node, RedisConnection, Stop};

use crate::{noise, pipeline, time};

const WRITERS: usize = 10;
/// Small values go in pipelines of about this size, or they would be no load.
const PIPELINE_BYTES: usize = 8 << 10;

pub fn run(duration: Duration, sizes: &[usize]) {
    println!("| Value | MB/s | Refused | p99 of a small write and read | Times idle | Trouble |");
    println!("|--:|--:|--:|--:|--:|---|");
    for &size in sizes {
        let nodes = Testbed::start();
        let (leader, before, over) = (nodes.leader(), nodes.counters(), &AtomicBool::new(false));
        let idle = small_p99(leader, Duration::from_secs(1));
        let (loaded, counts) = thread::scope(|scope| {
            let stop = Stop(over);
            let writers = [(); WRITERS].map(|()| scope.spawn(|| write(leader, size, over)));
            let loaded = small_p99(leader, duration);
            drop(stop);
            (loaded, writers.map(|writer| writer.join().unwrap()))
        });
        let refused: usize = counts.iter().map(|(_, refused)| refused).sum();
        let stored = counts.iter().map(|(sent, _)| sent).sum::<usize>() - refused;
        println!(
            "| {size} | {:.0} | {refused} | {loaded:.0?} | {:.0} | {} |",
            (stored * size) as f64 / 1e6 / duration.as_secs_f64(),
            loaded.div_duration_f64(idle),
            nodes.counters().since(before),
        );
    }
}

/// Every key is new, so that RocksDB has to store and compact it all. Returns how many writes were
/// sent, and how many refused.
fn write(leader: &Node, size: usize, over: &AtomicBool) -> (usize, usize) {
    let (mut connection, depth) = (leader.redis(), (PIPELINE_BYTES / size).max(1));
    let (pool, mut sent, mut refused) = (noise(size + (1 << 20)), 0, 0);
    let set = |_| {
        let (key, start) = (format!("large/{}", fastrand::u64(..)), fastrand::usize(..1 << 20));
        RedisConnection::encode(&[b"SET", key.as_bytes(), &pool[start..start + size]])
    };
    while !over.load(Relaxed) {
        refused += pipeline(&mut connection, (0..depth).map(set));
        sent += depth;
    }
    (sent, refused)
}

fn small_p99(leader: &Node, duration: Duration) -> Duration {
    let (start, mut times) = (Instant::now(), Vec::new());
    while start.elapsed() < duration {
        times.push(time(|| {
            leader.put("small", "value").acknowledged();
            leader.get("small").assert_value("value");
        }));
        sleep(Duration::from_millis(5));
    }
    times.sort_unstable();
    times[times.len() * 99 / 100]
}
