//! A rolling upgrade from the first release, whose real binary `scripts/build-first-release` builds.

mod absences;
mod afterwards;
// Compiled here only so that it is linted, and so that the client's interface stays compatible.
#[allow(dead_code)]
mod client_program;
mod mixed;
mod under_load;

use ratchet_harness::{Builder, Cluster, Node, Release, wait_until};
use serde_json::{Value, json};

use crate::members::order;

fn three_nodes() -> Builder {
    Cluster::of(3).redis()
}

/// Founds the cluster on the first release. Any spares have that release too, and are not started.
#[track_caller]
fn start_on_the_first_release(builder: Builder) -> Cluster {
    let cluster = builder.build();
    cluster.nodes().iter().for_each(|node| node.install(Release::First));
    cluster.start_these(&[1, 2, 3].map(|id| cluster.node(id)));
    cluster.settle();
    cluster
}

/// Restarts a node on the current release with a planned stop, and waits until it has a lease.
#[track_caller]
fn upgrade(cluster: &Cluster, node: &Node) {
    node.terminate();
    node.install(Release::Current);
    node.start();
    cluster.settle();
}

#[track_caller]
fn make_leader(cluster: &Cluster, node: &Node) {
    let reply = order(node, "PUT", "/v1/leader", json!({ "leader": node.id }));
    assert_eq!(reply.status, 200, "{reply:?}");
    assert_eq!(cluster.settle().0.id, node.id);
}

/// `None` from a node of the first release.
#[track_caller]
fn cluster_version(node: &Node) -> Option<u64> {
    node.request("GET", "/v1/status", &[], ()).json::<Value>()["cluster_version"].as_u64()
}

/// While any node runs the first release, the others must write nothing that it cannot read.
#[track_caller]
fn assert_new_features_are_off(cluster: &Cluster) {
    for node in cluster.started() {
        let expected = (node.release() == Release::Current).then_some(1);
        assert_eq!(cluster_version(node), expected, "node {}", node.id);
        let reply = node.redis().call("SELECT 1");
        assert!(reply.starts_with("-ERR"), "node {}: {reply}", node.id);
    }
}

#[track_caller]
fn wait_for_version_2(cluster: &Cluster) {
    wait_until("every node has the cluster version 2", || {
        cluster.started().into_iter().all(|node| cluster_version(node) == Some(2))
    });
}
