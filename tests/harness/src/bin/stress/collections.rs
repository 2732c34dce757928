//! What the size and the age of a collection cost.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, sleep};
use std::time::Duration;

use ratchet_harness::testbed::Testbed;
use ratchet_harness::{Node, RedisConnection, Stop};

use crate::{pipeline, time};

const SMALL: usize = 1000;
const ROUNDS: usize = 5;
const BACKLOG: usize = 1000;

/// In these, `#` is the size of the collection, and `?` one of its elements. They keep the size.
const FILLS: [&str; 4] = ["HSET hash#| ? ?", "SADD set#| ?", "RPUSH list#| ?", "ZADD zset#| ? ?"];
const OPERATIONS: [&str; 10] = [
    "HGET hash# ?",
    "HSET hash# ? new",
    "SISMEMBER set# ?",
    "LINDEX list# ?",
    "RPUSH list# ?",
    "LPOP list#",
    "ZSCORE zset# ?",
    "ZRANK zset# ?",
    "ZINCRBY zset# 7 ?",
    "ZPOPMIN zset#; ZADD zset# ? new?",
];
/// A push and a pop, where `#` is the queue's age and `?` a new number.
const QUEUES: [(&str, &str); 3] = [
    ("list", "RPUSH list-# job-?; LPOP list-#"),
    ("sorted set", "ZADD zset-# ? job-?; ZPOPMIN zset-#"),
    ("stream", "XADD stream-# * job ?; XTRIM stream-# MAXLEN 1000"),
];

fn send(connection: &mut RedisConnection, commands: impl Iterator<Item = String>) {
    let lines = commands.flat_map(|it| {
        it.split("; ").map(|line| format!("{line}\r\n").into_bytes()).collect::<Vec<_>>()
    });
    assert_eq!(pipeline(connection, lines), 0, "some were refused");
}

/// Runs `work` for each of two cases by turns, and returns the median times.
fn compare<T: Copy>(cases: [T; 2], mut work: impl FnMut(T)) -> [Duration; 2] {
    let rounds = [(); ROUNDS].map(|()| cases.map(|case| time(|| work(case))));
    [0, 1].map(|case| {
        let mut times = rounds.map(|round| round[case]);
        times.sort_unstable();
        times[ROUNDS / 2]
    })
}

/// Also returns the longest that another client's write and read took meanwhile.
fn beside_a_bystander(node: &Node, work: impl FnOnce()) -> (Duration, Duration) {
    let (over, mut connection) = (&AtomicBool::new(false), node.redis());
    thread::scope(|scope| {
        let (stop, probe) = (Stop(over), move |_| time(|| drop(connection.call("INCR bystander"))));
        let longest =
            scope.spawn(move || (0..).take_while(|_| !over.load(Relaxed)).map(probe).max());
        let took = time(work);
        // Dropping the parts comes later.
        sleep(Duration::from_secs(3));
        drop(stop);
        (took, longest.join().unwrap().unwrap())
    })
}

pub fn sizes(large: usize) {
    let nodes = Testbed::start();
    let (leader, before) = (nodes.leader(), nodes.counters());
    let connection = &mut leader.redis();
    for (fill, size) in FILLS.iter().flat_map(|fill| [(fill, SMALL), (fill, large)]) {
        let (start, element) = fill.split_once('|').unwrap();
        for first in (0..size).step_by(SMALL) {
            let elements = (first..first + SMALL).map(|it| element.replace('?', &it.to_string()));
            send(
                connection,
                [start.replace('#', &size.to_string()) + &elements.collect::<String>()].into_iter(),
            );
        }
    }
    println!("While filling: {}\n", nodes.counters().since(before));

    let before = nodes.counters();
    println!(
        "| One client | with {SMALL} elements | with {large} | ratio | ratio in pipelines of 16 |"
    );
    for operation in OPERATIONS {
        let [[small, large], [piped_small, piped_large]] = [1, 16].map(|depth| {
            compare([SMALL, large], |size| {
                let command = |_| {
                    operation
                        .replace('#', &size.to_string())
                        .replace('?', &fastrand::usize(..size).to_string())
                };
                (0..1600 / depth).for_each(|_| send(connection, (0..depth).map(command)));
            })
        });
        let (ratio, piped) =
            (large.div_duration_f64(small), piped_large.div_duration_f64(piped_small));
        println!(
            "| {operation} | {:.0?} | {:.0?} | {ratio:.2} | {piped:.2} |",
            small / 1600,
            large / 1600
        );
    }

    println!("{}", nodes.counters().since(before));

    let before = nodes.counters();
    println!("\n| Command | took | another client's slowest INCR | the leader's peak memory |");
    let whole = [
        "PING",
        "LRANGE list# 0 -1",
        "SMEMBERS set#",
        "HGETALL hash#",
        "ZRANGE zset# 0 -1 WITHSCORES",
    ];
    for command in whole.iter().chain(&["RENAME hash# renamed", "DEL renamed", "DEL zset#"]) {
        let command = command.replace('#', &large.to_string());
        let (took, longest) =
            beside_a_bystander(leader, || send(connection, [command.clone()].into_iter()));
        println!(
            "| {command} | {took:.1?} | {longest:.1?} | {} MB |",
            leader.peak_memory_bytes() / 1_000_000
        );
    }
    println!("{}", nodes.counters().since(before));
}

pub fn queues(jobs: usize) {
    let nodes = Testbed::start();
    let (leader, before) = (nodes.leader(), nodes.counters());
    let (connection, mut numbers) = (&mut leader.redis(), 0..);
    for (name, turn) in QUEUES {
        let mut work = |commands: &str, age: &str, count: usize| {
            let commands = commands.replace('#', age);
            send(
                connection,
                numbers.by_ref().take(count).map(|it: u64| commands.replace('?', &it.to_string())),
            );
        };
        let push = turn.split_once("; ").unwrap().0;
        ["old", "new"].into_iter().for_each(|age| work(push, age, BACKLOG));
        let took = time(|| (0..jobs / 250).for_each(|_| work(turn, "old", 250)));
        let [new, old] = compare(["new", "old"], |age| (0..200).for_each(|_| work(turn, age, 8)));
        println!(
            "{name}: after {jobs} jobs in {took:.0?}, it takes {:.2} times as long as a new one",
            old.div_duration_f64(new)
        );
    }
    for seconds in [0, 30] {
        sleep(Duration::from_secs(seconds));
        let (all, log) = (nodes.disk_bytes()[0], nodes.log_bytes()[0]);
        println!(
            "{seconds} s later, a node has {} MB of log and {} MB else",
            log / 1_000_000,
            all.saturating_sub(log) / 1_000_000
        );
    }
    println!("{}", nodes.counters().since(before));
}
