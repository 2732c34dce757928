//! Much data that is deleted again.

use std::thread::sleep;
use std::time::{Duration, Instant};

use ratchet_harness::RedisConnection;
use ratchet_harness::testbed::Testbed;

use crate::{noise, pipeline, scan_slowdown};

const VALUE_BYTES: usize = 10_000;
const PIPELINE: usize = 100;

pub fn run(keys: usize) {
    let nodes = Testbed::start();
    let (leader, before) = (nodes.leader(), nodes.counters());
    let largest_megabytes = || nodes.disk_bytes().into_iter().max().unwrap() / 1_000_000;
    let mut connection = leader.redis();
    let mut for_each_key = |command: fn(&[u8]) -> Vec<u8>| {
        for first in (0..keys).step_by(PIPELINE) {
            let names = (first..keys.min(first + PIPELINE)).map(|it| format!("doomed/{it}"));
            assert_eq!(pipeline(&mut connection, names.map(|it| command(it.as_bytes()))), 0);
        }
    };

    for_each_key(|key| RedisConnection::encode(&[b"SET", key, &noise(VALUE_BYTES)]));
    println!("with {keys} values of {VALUE_BYTES} bytes, a node takes {} MB", largest_megabytes());
    for_each_key(|key| RedisConnection::encode(&[b"DEL", key]));
    let deleted = Instant::now();
    for seconds in [0, 5, 15, 30, 60] {
        sleep(Duration::from_secs(seconds).saturating_sub(deleted.elapsed()));
        println!(
            "{seconds} s after they were deleted: {} MB, the log included; a scan takes {:.1} times \
             that of an unused range",
            largest_megabytes(),
            scan_slowdown(leader, "doomed/")
        );
    }
    println!("{}", nodes.counters().since(before));
}
