//! Many keys that are written before the faults, and must be there throughout. They make restarts
//! and snapshots take long enough for other faults to hit them, and send reads to the disk.

use std::thread::sleep;
use std::time::Duration;

use fastrand::Rng;
use serde::Deserialize;

use crate::{Client, Cluster, Node, RedisConnection, wait_for, wait_until};

const PREFIX: &str = "data/";
const PIPELINE: u64 = 1000;
const READ_PAUSE: Duration = Duration::from_millis(20);

fn key(number: u64) -> String {
    format!("{PREFIX}{number:08}")
}

fn value(number: u64) -> String {
    format!("{:032x}", Rng::with_seed(number).u128(..))
}

/// Writes the keys, reads them at random during `faults`, and then has every node list them all.
/// Also returns how many of the random reads were served.
pub fn with_data_set<T>(cluster: &Cluster, keys: u64, faults: impl FnOnce() -> T) -> (T, u64) {
    if keys == 0 {
        return (faults(), 0);
    }
    for first in (0..keys).step_by(PIPELINE as usize) {
        let pairs = (first..keys.min(first + PIPELINE)).flat_map(|it| [key(it), value(it)]);
        let words: Vec<_> = ["MSET".into()].into_iter().chain(pairs).collect();
        wait_until("the keys are durable", || write_durably(cluster.node(1), &words));
    }
    let reader = |node: &Node| {
        let (client, mut random) = (Client::new(node.address), Rng::with_seed(node.id));
        move || read(&client, random.u64(..keys))
    };
    let outcome = super::beside(cluster, reader, faults);
    cluster.nodes().iter().for_each(|node| assert_has_all(node, keys));
    outcome
}

fn write_durably(node: &Node, command: &[String]) -> bool {
    let mut connection = node.redis();
    connection.send(RedisConnection::encode(command)).unwrap();
    connection.reply().unwrap() == "+OK" && connection.call("WAIT 1 0").starts_with(':')
}

/// Returns 1 if the read was served.
fn read(node: &Client, number: u64) -> u64 {
    sleep(READ_PAUSE);
    match node.try_request("GET", &format!("/v1/kv/{}", key(number)), &[], ()) {
        Ok(reply) if reply.status != 503 => {
            reply.assert_value(value(number));
            1
        }
        _ => 0,
    }
}

#[derive(Deserialize)]
struct Page {
    items: Vec<Item>,
    cursor: Option<String>,
}

#[derive(Debug, Deserialize, PartialEq)]
struct Item {
    key: String,
    value: String,
}

fn assert_has_all(node: &Node, keys: u64) {
    // An `eventual` scan is never forwarded, so it shows this node's own copy.
    let first_page = format!("prefix={PREFIX}&limit=10000&consistency=eventual");
    let mut expected = (0..keys).map(|it| Item { key: key(it), value: value(it) });
    let mut query = Some(first_page.clone());
    // The node may still be fetching a snapshot, and have others answer for it.
    wait_until("the node holds a lease", || node.status().active);
    while let Some(current) = query {
        let reply = wait_for("a page", || Some(node.scan(&current)).filter(|it| it.status != 503));
        let page: Page = reply.json();
        for item in page.items {
            assert_eq!(Some(item), expected.next(), "on node {}", node.id);
        }
        query = page.cursor.map(|cursor| format!("{first_page}&cursor={cursor}"));
    }
    assert_eq!(expected.next(), None, "node {} lacks keys", node.id);
}
