//! The causal keyspace.

mod faults;
mod interface;
mod moves;

use ratchet_harness::{Node, Reply, wait_until};
use serde_json::Value;

/// `target` is a key, and maybe a query.
pub fn send(node: &Node, method: &str, target: &str, context: Option<&str>, body: &[u8]) -> Reply {
    let headers = Vec::from_iter(context.map(|context| ("Ratchet-Context", context)));
    node.request(method, &format!("/v1/causal/{target}"), &headers, body)
}

#[track_caller]
pub fn succeed(reply: Reply) -> Value {
    assert_eq!(reply.status, 200, "{reply:?}");
    reply.json()
}

/// The values, and their context.
#[track_caller]
pub fn read(node: &Node, target: &str) -> (Vec<String>, String) {
    let found = succeed(send(node, "GET", target, None, b""));
    let text = |value: &Value| value.as_str().unwrap().to_owned();
    let values = found["values"].as_array().unwrap().iter().map(|it| text(&it["value"]));
    (values.collect(), text(&found["context"]))
}

/// Returns how many siblings the key then has.
#[track_caller]
pub fn put(node: &Node, key: &str, value: &str, context: Option<&str>) -> u64 {
    succeed(send(node, "PUT", key, context, value.as_bytes()))["siblings"].as_u64().unwrap()
}

#[track_caller]
fn delete(node: &Node, key: &str, context: &str) -> u64 {
    succeed(send(node, "DELETE", key, Some(context), b""))["siblings"].as_u64().unwrap()
}

#[track_caller]
fn converge<'a>(nodes: impl IntoIterator<Item = &'a Node>, key: &str, values: &[&str]) {
    for node in nodes {
        let what = format!("node {} has {values:?} under {key}", node.id);
        wait_until(&what, || read(node, key).0 == values);
    }
}

/// Waits until these nodes store so many objects in all, and have nothing left to pass on.
#[track_caller]
pub fn come_to_rest(nodes: &[&Node], objects: u64) {
    wait_until(&format!("{objects} objects are stored, and all is at rest"), || {
        let status = |node: &&Node| node.request("GET", "/v1/status", &[], ()).json::<Value>();
        let shares: Vec<_> = nodes.iter().map(status).collect();
        let sum = |name| shares.iter().map(|it| it["causal"][name].as_u64().unwrap()).sum::<u64>();
        ["objects", "moving_partitions", "unsynced_writes"].map(sum) == [objects, 0, 0]
    });
}
