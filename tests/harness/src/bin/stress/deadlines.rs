//! Many keys with a short time to live.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use ratchet_harness::testbed::Testbed;
use ratchet_harness::{Node, RedisConnection, Stop};

use crate::{pipeline, scan_slowdown, time};

const CLIENTS: usize = 4;
const PIPELINE: usize = 1000;

pub fn run(keys: usize) {
    let nodes = Testbed::start();
    let (leader, before, over) = (nodes.leader(), nodes.counters(), &AtomicBool::new(false));
    let worst_lag = thread::scope(|scope| {
        let stop = Stop(over);
        let watcher = scope.spawn(|| worst_lag(leader, over));
        let took = time(|| write(leader, keys));
        println!("{keys} keys were written at {:.0} a second", keys as f64 / took.as_secs_f64());

        let take_lock =
            || leader.request("PUT", "/v1/kv/lock?ttl=1s", &[("If-None-Match", "*")], "");
        take_lock().acknowledged();
        let held = time(|| {
            while take_lock().status == 412 {
                sleep(Duration::from_millis(5));
            }
        });
        println!("a lock with ttl=1s could be taken again after {held:.2?}");
        sleep(Duration::from_secs(2));
        drop(stop);
        watcher.join().unwrap()
    });
    println!("expiry was at most {worst_lag:.2} s behind; {}", nodes.counters().since(before));

    let emptied = Instant::now();
    loop {
        let slowdown = scan_slowdown(leader, "brief/");
        let waited = emptied.elapsed().as_secs();
        println!("{waited} s later, scanning the range takes {slowdown:.1} times an unused one");
        if slowdown < 2.0 || waited > 120 {
            return;
        }
        sleep(Duration::from_secs(2));
    }
}

fn write(leader: &Node, keys: usize) {
    let set = |number| {
        RedisConnection::encode(&["SET", &format!("brief/{number}"), "value", "PX", "1500"])
    };
    thread::scope(|scope| {
        for client in 0..CLIENTS {
            scope.spawn(move || {
                let mut connection = leader.redis();
                for first in (client * PIPELINE..keys).step_by(CLIENTS * PIPELINE) {
                    let numbers = first..keys.min(first + PIPELINE);
                    assert_eq!(pipeline(&mut connection, numbers.map(set)), 0);
                }
            });
        }
    });
}

fn worst_lag(leader: &Node, over: &AtomicBool) -> f64 {
    let mut worst = 0.0;
    while !over.load(Relaxed) {
        worst = leader.metric("ratchet_expiry_lag_seconds").max(worst);
        sleep(Duration::from_millis(50));
    }
    worst
}
