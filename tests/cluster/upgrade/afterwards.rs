//! An upgraded cluster turns the new features on, keeps nodes of the first release out, and still
//! serves that release's clients.

use std::time::{Duration, Instant};

use ratchet_harness::{Builder, Cluster, Release, Shell, holds_for, wait_until};

use super::{start_on_the_first_release, three_nodes, upgrade, wait_for_version_2};
use crate::assert_mentions;
use crate::members::roll;

/// The first release has written the key `old`, and this one the key `a` of Redis's database 1.
fn upgraded(builder: Builder) -> Cluster {
    let cluster = start_on_the_first_release(builder);
    cluster.node(1).put("old", "kept").acknowledged();
    cluster.started().into_iter().for_each(|node| upgrade(&cluster, node));
    let upgraded_at = Instant::now();
    wait_for_version_2(&cluster);
    let delay = upgraded_at.elapsed();
    println!("the cluster version rose {delay:.0?} after the last node had its lease");
    assert!(delay < Duration::from_secs(10), "{delay:?}");
    assert_eq!(cluster.node(1).redis().call("SELECT 1;SET a b;GET a"), "+OK; +OK; $1 b");
    cluster
}

#[test]
fn every_node_has_the_new_features_and_keeps_them_through_a_restart() {
    let cluster = upgraded(three_nodes());
    let assert_two_databases = || {
        for node in cluster.nodes() {
            let replies = node.redis().call("MGET old a;SELECT 1;MGET old a");
            assert_eq!(replies, "*2 $4 kept $-1; +OK; *2 $-1 $1 b", "node {}", node.id);
        }
    };
    assert_two_databases();
    cluster.terminate_all();
    cluster.start_all();
    cluster.settle();
    assert_two_databases();
}

#[test]
fn a_node_of_the_first_release_cannot_join_until_it_is_upgraded() {
    let cluster = upgraded(three_nodes().spares(1));
    let (members, newcomer) = (cluster.started(), cluster.node(4));
    newcomer.launch(newcomer.command(&[]));
    wait_until("it is turned away", || newcomer.log().contains("cannot join"));
    holds_for(Duration::from_secs(3), "the members serve, and stay as they are", || {
        members.iter().all(|node| {
            node.put("key?durability=disk", "value").acknowledged();
            roll(node) == (vec![1, 2, 3], vec![])
        })
    });
    assert_mentions(&members[0].log(), &["node 4 runs release 0.1.0", "upgrade that node"]);

    newcomer.kill();
    newcomer.install(Release::Current);
    newcomer.start();
    cluster.settle();
    assert_eq!(newcomer.redis().call("SELECT 1;GET a"), "+OK; $1 b");
}

#[test]
fn the_first_releases_command_line_works() {
    let cluster = upgraded(three_nodes());
    let shell = Shell::of_release(&cluster, Release::First);
    let watch = shell.spawn("ratchet watch in/");
    watch.wait_for("watching after");
    let index = shell.run("ratchet put in/a one");
    watch.wait_for(&format!("{}  put     in/a  one\n", index.trim()));
    let txn =
        r#"{"if": [{"key": "old", "value": "kept"}], "then": [{"op": "incr", "key": "in/n"}]}"#;
    assert_mentions(&shell.run(&format!("ratchet txn '{txn}'")), &["succeeded", "in/n"]);
    shell.fail(3, "ratchet lock mutex -- ratchet lock mutex --no-wait -- true");
    shell.fail(1, "ratchet get a");

    for (script, expected) in [
        ("ratchet get in/a", "one"),
        ("ratchet incr in/n --by 2", "3\n"),
        ("ratchet list --keys", "in/a\nin/n\nold\n"),
        ("ratchet lock mutex --no-wait -- echo held", "held\n"),
        ("ratchet export -o keys; jq -r .value keys", "one\n3\nkept\n"),
        ("ratchet delete --prefix in/ >&2; ratchet list --keys", "old\n"),
        ("ratchet import keys >&2; ratchet export | jq -r .value", "one\n3\nkept\n"),
        ("ratchet members | awk 'NR > 1 { print $3 }' | sort | xargs", "leader voter voter\n"),
        ("ratchet status | awk 'NR > 1 { print $3 }' | sort | xargs", "follower follower leader\n"),
    ] {
        assert_eq!(shell.run(script), expected, "{script}");
    }
}

#[test]
fn the_first_release_takes_a_backup_that_restores_unless_it_would_lack_a_database() {
    let cluster = upgraded(three_nodes());
    let shell = Shell::of_release(&cluster, Release::First);
    assert_mentions(&shell.fail(4, "ratchet backup file"), &["format 2"]);
    // This leaves only database 0 with keys, and those are no longer where format 1 had them.
    let replies = cluster.node(1).redis().call("MOVE old 1;SWAPDB 0 1");
    assert_eq!(replies, ":1; +OK");
    shell.run("ratchet backup file");

    let restored = Cluster::of(1).build();
    let file = cluster.sandbox.path("file");
    Shell::new(&restored).run(&format!("ratchet restore '{}' --data-dir node-1", file.display()));
    restored.start_all();
    restored.settle().0.get("old").assert_value("kept");
    restored.node(1).get("a").assert_value("b");
}

#[test]
fn the_first_releases_rust_client_works() {
    let cluster = upgraded(three_nodes());
    Shell::of_release(&cluster, Release::First).run("client ${RATCHET_ENDPOINTS//,/ }");
    cluster.node(1).get("client-last").assert_value("value");
}
