//! Backups, restores, and the way back after the loss of a majority.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use ratchet_harness::{Cluster, Index, Node, RawConnection, Shell, wait_until};
use serde_json::{Value, json};

use crate::{assert_mentions, is_durable, lazy_cluster};

/// A cluster whose first node is to start on restored data, and whose others join it.
fn successor() -> Cluster {
    Cluster::of(1).spares(2).build()
}

fn restore(source: &std::path::Path, onto: &Cluster) -> String {
    Shell::new(onto).run(&format!("ratchet restore {source:?} --data-dir node-1"))
}

fn write_state(node: &Node, index: Index) -> Value {
    node.request("GET", &format!("/v1/writes/{index}"), &[], ()).json::<Value>()["state"].take()
}

#[test]
fn a_restored_cluster_has_the_data_and_never_repeats_an_index() {
    let old = lazy_cluster(3);
    let (leader, followers) = old.settle();
    leader.put("%FF%00", [0, 255]).acknowledged();
    leader.put("large", vec![7; 4 << 20]).acknowledged();
    leader.put("timed?ttl=1h", "").acknowledged();
    // It must outlast the backup.
    leader.put("brief?ttl=10s", "").acknowledged();
    let unread = leader.put("unread", "value").acknowledged();
    let said =
        Shell::new(&old).run(&format!("ratchet -e {} backup file --json", followers[0].address));
    assert_eq!(serde_json::from_str::<Value>(&said).unwrap()["keys"], 5);
    assert!(is_durable(leader, unread));
    let later = leader.put("later?durability=disk", "value").acknowledged();
    old.terminate_all();

    let new = successor();
    assert_mentions(&restore(&old.sandbox.path("file"), &new), &["restored 5 keys", "--join"]);
    new.start_all();
    new.settle();
    for node in new.nodes() {
        assert_eq!(node.get("%FF%00").assert_value([0, 255]).answered_by(), node.id);
        node.get("large").assert_value(vec![7; 4 << 20]);
        assert_eq!(node.get("unread").update_index(), unread);
        assert_mentions(node.get("timed").header("ratchet-ttl"), &["s"]);
        node.get("later").assert_not_found();
        assert_eq!([unread, later].map(|it| write_state(node, it)), ["durable", "lost"]);
    }
    assert!(new.node(3).put("key", "value").acknowledged().epoch > later.epoch + 1_000_000);
    wait_until("the key expires", || new.node(2).get("brief").status == 404);
}

#[test]
fn a_backup_under_load_is_of_one_instant() {
    let old = Cluster::of(3).start();
    let (leader, _) = old.settle();
    // Enough between the two counters for many writes to pass while it is sent.
    for number in 0..12 {
        leader.put(&format!("middle/{number}"), vec![number; 1 << 20]).acknowledged();
    }
    let both = json!({ "then": [{ "op": "incr", "key": "a" }, { "op": "incr", "key": "z" }] });
    leader.txn(both.clone()).acknowledged();
    let over = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            while !over.load(Ordering::Relaxed) {
                leader.txn(both.clone()).acknowledged();
            }
        });
        let shell = Shell::new(&old);
        let mut backup = shell.spawn("curl -sSf --limit-rate 8M $NODE/v1/backup -o file");
        let status = backup.0.wait();
        over.store(true, Ordering::Relaxed);
        assert!(status.success());
    });

    let new = successor();
    restore(&old.sandbox.path("file"), &new);
    new.node(1).start();
    let count = |node: &Node, key| node.get(key).json::<u64>();
    let (node, _) = new.settle();
    assert_eq!(count(node, "a"), count(node, "z"));
    assert!(count(node, "a") < count(leader, "a"));
}

#[test]
fn a_damaged_backup_is_refused_and_nothing_is_overwritten() {
    let cluster = Cluster::of(1).start();
    let (node, shell) = (cluster.node(1), Shell::new(&cluster));
    node.put("key", vec![7; 3 << 20]).acknowledged();
    shell.run("ratchet backup - >whole");
    let said = shell.run("ratchet restore --check - <whole");
    let id = shell.run("ratchet status --json | jq -j .cluster_id");
    assert_mentions(&said, &["holds 1 key as of", &format!("of cluster {id}.")]);
    let taken_at = humantime::parse_rfc3339(
        said.split(['\n', ',']).find_map(|it| it.strip_prefix("It was taken at ")).unwrap(),
    );
    assert!(taken_at.unwrap().elapsed().unwrap().as_secs() < 600, "{said}");

    let whole = fs::read(cluster.sandbox.path("whole")).unwrap();
    let changed = |at: usize| [&whole[..at], &[whole[at] ^ 1], &whole[at + 1..]].concat();
    for (bytes, cause) in [
        (Vec::new(), "cut short"),
        (whole[..whole.len() - 1].to_vec(), "cut short"),
        (changed(2 << 20), "damaged"),
        (changed(17), "format 258"),
        (b"{\"key\":\"a\"}\n".to_vec(), "not a Ratchet backup"),
    ] {
        fs::write(cluster.sandbox.path("bad"), bytes).unwrap();
        for command in ["ratchet restore bad --check", "ratchet restore bad --data-dir new"] {
            assert_mentions(&shell.fail(1, command), &[cause]);
        }
        assert_eq!(shell.run("ls -A new"), "");
    }

    assert_mentions(&shell.fail(1, "ratchet restore whole --data-dir node-1"), &["in use"]);
    assert_mentions(&shell.fail(1, "ratchet restore node-1 --data-dir new"), &["in use"]);
    node.terminate();
    assert_mentions(
        &shell.fail(1, "ratchet restore whole --data-dir node-1"),
        &["never overwrites"],
    );
    shell.fail(4, "ratchet backup whole");
    assert!(fs::read(cluster.sandbox.path("whole")).unwrap() == whole);
}

#[test]
fn a_stalled_backup_holds_up_only_other_backups_and_a_broken_one_shows() {
    let cluster = Cluster::of(1).start();
    let node = cluster.node(1);
    for number in 0..8 {
        node.put(&number.to_string(), vec![0; 4 << 20]).acknowledged();
    }
    let mut stalled = RawConnection::begin(node.address, "GET", "/v1/backup", &[]);
    assert_eq!(stalled.reply().status, 200);
    node.request("GET", "/v1/backup", &[], ()).assert_problem(503, "overloaded");
    node.put("key?durability=disk", "value").acknowledged();
    drop(stalled);

    let shell = Shell::new(&cluster);
    let mut slow = shell.spawn("curl -sSf --retry 9 --limit-rate 4M $NODE/v1/backup -o file");
    wait_until("it has begun", || {
        fs::metadata(cluster.sandbox.path("file")).is_ok_and(|it| it.len() > 4096)
    });
    node.terminate();
    assert!(!slow.0.wait().success());
}

#[test]
fn a_survivor_of_a_lost_majority_founds_a_cluster_with_all_that_was_read() {
    let old = Cluster::of(3).start();
    let (leader, followers) = old.settle();
    leader.put("checkpointed", "value").acknowledged();
    old.terminate_all();
    old.start_all();
    old.settle().0.put("only-in-the-log", "value").acknowledged();
    let index = leader.get("only-in-the-log?consistency=linearizable").update_index();
    old.kill_all();

    let (new, survivor) = (successor(), &followers[0].data_dir);
    let shell = Shell::new(&new);
    let said = shell.run(&format!("ratchet restore --check {survivor:?}"));
    assert_mentions(&said, &["2 keys of cluster", &format!("up to {index}")]);
    let onto_itself = format!("ratchet restore {survivor:?} --data-dir {survivor:?}");
    assert_mentions(&shell.fail(1, &onto_itself), &["a new directory"]);
    restore(survivor, &new);
    let stale_peers = [("--peers", &*leader.flags["--peers"])];
    assert_mentions(&new.node(1).refusal(&stale_peers), &["--join"]);
    new.start_all();
    new.settle();
    for key in ["checkpointed", "only-in-the-log"] {
        new.node(3).get(key).assert_value("value");
    }
}

#[test]
fn a_backup_that_may_be_of_another_cluster_is_set_aside_and_never_overwritten() {
    let cluster = Cluster::of(1).start();
    let shell = Shell::new(&cluster);
    let format_1 = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/format-1/backup");
    for kept in ["file.cluster-unknown", "file.cluster-unknown.2"] {
        let said = shell.run(&format!("cat {format_1:?} >file; ratchet backup file 2>&1"));
        assert_mentions(&said, &["may be of another cluster", kept]);
        shell.run(&format!("cmp {format_1:?} {kept}"));
    }

    // The cluster's own is replaced.
    cluster.node(1).put("key", "value").acknowledged();
    let said: Value = serde_json::from_str(&shell.run("ratchet backup file --json")).unwrap();
    assert_eq!(said["cluster_id"], cluster.node(1).status().cluster_id.unwrap());
    assert_eq!((&said["keys"], &said["set_aside"]), (&json!(1), &Value::Null));
    assert_eq!(shell.run("ls file*").lines().count(), 3);
}
