//! Nodes join, get and lose votes, and leave, by an operator's commands.

use std::fs;
use std::time::Duration;

use ratchet_harness::{Cluster, Fsync, Node, Reply, Role, Shell, holds_for, wait_until};
use serde_json::{Value, json};

use crate::assert_mentions;

/// The ids of the voters and of the learners.
pub fn roll(node: &Node) -> (Vec<u64>, Vec<u64>) {
    let roll: Value = node.request("GET", "/v1/members", &[], ()).json();
    let with = |voter: bool| {
        let members = roll["members"].as_array().unwrap().iter();
        members.filter(|it| it["voter"] == voter).map(|it| it["id"].as_u64().unwrap()).collect()
    };
    (with(true), with(false))
}

pub fn order(node: &Node, method: &str, path: &str, body: Value) -> Reply {
    node.request(method, path, &[], body.to_string())
}

#[test]
fn a_learner_serves_reads_from_its_own_state_and_has_no_vote() {
    let cluster = Cluster::of(3).spares(2).flag("--request-timeout", "1s").start();
    cluster.node(1).put("key?durability=disk", "before").acknowledged();
    let learners = [cluster.node(4), cluster.node(5)];
    cluster.start_these(&learners);
    let (leader, followers) = cluster.settle();
    assert_eq!(roll(learners[0]), (vec![1, 2, 3], vec![4, 5]));

    for learner in learners {
        assert_eq!(learner.status().role, Role::Learner);
        let value = learner.id.to_string();
        learner.put("key?durability=disk", &value).acknowledged();
        leader.get("key").assert_value(&value);
        assert_eq!(learner.get("key").assert_value(&value).answered_by(), learner.id);
    }

    // A learner that is cut off is waited for until its lease is over, like any follower.
    cluster.isolate(learners[0]);
    leader.put("key", "after").acknowledged();
    wait_until("the write is read", || leader.get("key").status == 200);
    learners[0].get("key").assert_unavailable();
    cluster.heal_all();

    // Three of five nodes are left, and only one of three voters.
    followers.iter().filter(|it| it.id <= 3).for_each(|voter| voter.kill());
    wait_until("the leader gives up", || leader.status().leader.is_none());
    leader.put("key", "never").assert_unavailable();
}

#[test]
fn a_lone_node_grows_into_a_cluster_that_outlives_it() {
    let cluster = Cluster::of(1)
        .spares(2)
        .flag("--log-retention", "8KiB")
        .flag("--log-level", "debug")
        .start();
    let (first, shell) = (cluster.node(1), Shell::new(&cluster));
    wait_until("the log is compacted", || {
        first.put("key?durability=disk", [7; 4096]).acknowledged();
        first.log().contains("compacted the log")
    });
    cluster.start_all();
    cluster.settle();
    let table = shell.run("ratchet members promote 2 >/dev/null; ratchet members promote 3");
    assert_mentions(&table, &["leader", "voter", "held"]);

    // They know each other only from what they were told, and no longer need node 1 to join.
    cluster.kill_all();
    cluster.start_these(&[cluster.node(2), cluster.node(3)]);
    let (leader, _) = cluster.settle();
    leader.get("key").assert_value([7; 4096]);
    assert_eq!(roll(leader), (vec![1, 2, 3], vec![]));
}

#[test]
fn a_node_that_lost_its_disk_is_replaced_under_a_new_id() {
    let cluster = Cluster::of(3).spares(2).start();
    let (shell, lost) = (Shell::new(&cluster), cluster.node(3));
    lost.put("key?durability=disk", "value").acknowledged();
    lost.kill();
    fs::remove_dir_all(&lost.data_dir).unwrap();
    cluster.settle();
    let joining = [("--join", &*cluster.node(1).peer_address.to_string())];
    assert_mentions(&lost.refusal(&joining), &["new id", "members replace"]);

    cluster.node(4).start();
    cluster.settle();
    let swapped = order(cluster.node(4), "PATCH", "/v1/members/3", json!({ "replaces": 4 }));
    swapped.assert_problem(503, "member_behind");
    for _ in 0..2 {
        shell.run("ratchet members replace 3 4");
        assert_eq!(roll(cluster.node(4)), (vec![1, 2, 4], vec![]));
    }
    assert_mentions(&shell.fail(2, "ratchet members add 3=127.0.0.1:1"), &["choose a new one"]);

    cluster.node(1).kill();
    let (leader, _) = cluster.settle();
    leader.get("key").assert_value("value");
    leader.put("key?durability=disk", "later").acknowledged();
}

#[test]
fn a_removed_node_stops_even_if_it_leads_or_was_away() {
    let cluster = Cluster::of(5).flag("--flush-interval", "5s").start();
    let (leader, followers) = cluster.settle();
    let (away, remove) =
        (followers[0], |node: &Node| format!("ratchet members remove {}", node.id));
    let shell = Shell::new(&cluster);

    leader.put("unread", "value").acknowledged();
    shell.run(&remove(leader));
    leader.wait_for_clean_exit();
    cluster.settle().0.get("unread").assert_value("value");

    away.terminate();
    cluster.settle();
    shell.run(&remove(away));
    away.launch(away.command(&[]));
    wait_until("it says why", || away.log().contains("has removed this node"));
    away.wait_for_clean_exit();
    assert_eq!(roll(cluster.settle().0).0.len(), 3);
}

#[test]
fn a_change_that_would_lose_the_quorum_is_refused() {
    let cluster = Cluster::of(3).spares(1).start();
    let (leader, followers) = cluster.settle();
    let (dead, live, absent) = (followers[0], followers[1], cluster.node(4));
    let path = |node: &Node| format!("/v1/members/{}", node.id);
    // At once, while the dead node's last answer is still fresh.
    dead.kill();
    for node in [live, leader] {
        live.request("DELETE", &path(node), &[], ()).assert_problem(409, "no_majority");
        order(live, "PATCH", &path(node), json!({ "voter": false }))
            .assert_problem(409, "no_majority");
    }
    order(live, "PUT", "/v1/leader", json!({ "leader": dead.id }))
        .assert_problem(503, "member_behind");

    let newcomer = json!({ "id": 4, "address": absent.peer_address });
    assert_eq!(order(live, "POST", "/v1/members", newcomer).status, 200);
    order(live, "PATCH", &path(absent), json!({ "voter": true }))
        .assert_problem(503, "member_behind");
    assert_eq!(roll(live), (vec![1, 2, 3], vec![4]));

    for node in [dead, live] {
        assert_eq!(leader.request("DELETE", &path(node), &[], ()).status, 200);
    }
    live.wait_for_clean_exit();
    leader.request("DELETE", &path(leader), &[], ()).assert_problem(409, "no_majority");
    leader.put("key?durability=disk", "value").acknowledged();
}

#[test]
fn orders_that_make_no_sense_change_nothing() {
    let cluster = Cluster::of(3).start();
    let node = cluster.node(2);
    for (method, path, body, status, code) in [
        ("DELETE", "/v1/members/9", json!(null), 404, "no_such_member"),
        ("DELETE", "/v1/members/two", json!(null), 400, "invalid_parameter"),
        ("DELETE", "/v1/members/", json!(null), 400, "invalid_parameter"),
        ("PATCH", "/v1/members/9", json!({ "voter": true }), 404, "no_such_member"),
        ("PATCH", "/v1/members/1", json!({ "replaces": 9 }), 404, "no_such_member"),
        ("PATCH", "/v1/members/1", json!({ "replaces": 1 }), 409, "change_refused"),
        ("PATCH", "/v1/members/1", json!({}), 400, "invalid_body"),
        ("PATCH", "/v1/members/1", json!({ "votre": false }), 400, "invalid_body"),
        ("POST", "/v1/members", json!({ "id": 4, "address": "a\nb:1" }), 400, "invalid_body"),
        ("PUT", "/v1/leader", json!({ "leader": 9 }), 404, "no_such_member"),
        ("PUT", "/v1/leader", json!([1]), 400, "invalid_body"),
    ] {
        order(node, method, path, body).assert_problem(status, code);
    }
    assert_eq!(roll(node), (vec![1, 2, 3], vec![]));
}

#[test]
fn leadership_moves_by_command_and_takes_the_unread_tail_along() {
    let cluster = crate::lazy_cluster(3);
    let shell = Shell::new(&cluster);
    for id in [1, 2, 3, 3] {
        cluster.settle().0.put("key", id.to_string()).acknowledged();
        shell.run(&format!("ratchet members transfer {id}"));
        let leader: Value = cluster.node(1).request("GET", "/v1/leader", &[], ()).json();
        assert_eq!(leader, json!({ "leader": id }));
        cluster.node(id).get("key?consistency=linearizable").assert_value(id.to_string());
    }
}

#[test]
fn a_node_that_moves_is_found_at_its_new_address() {
    let cluster = Cluster::of(3).spares(1).start();
    let learner = cluster.node(4);
    learner.start();
    cluster.settle();
    learner.terminate();

    let moved = cluster.sandbox.ports.peer(9).to_string();
    learner.launch(learner.command(&[("--peer-listen", &moved), ("--advertise", &moved)]));
    cluster.settle();
    wait_until("node 2 has the new address", || {
        cluster.node(2).status().members[3].address.as_ref() == Some(&moved)
    });
}

#[test]
fn a_newcomer_waits_for_its_cluster_and_never_founds_one() {
    let cluster = Cluster::of(1).spares(1).build();
    let (founder, newcomer) = (cluster.node(1), cluster.node(2));
    newcomer.start();
    wait_until("it says why", || newcomer.log().contains("cannot join through"));
    holds_for(Duration::from_secs(2), "it does not lead", || newcomer.status().leader.is_none());
    newcomer.terminate();

    let mut alone = ratchet_harness::ratchet("serve");
    alone.args(["--id=2", "--listen=127.0.0.1:0", "--data-dir"]).arg(&newcomer.data_dir);
    newcomer.launch(alone);
    newcomer.assert_halts("--join again");

    cluster.start_all();
    cluster.settle();
    founder.terminate();
    let joining = [("--join", &*newcomer.peer_address.to_string())];
    assert_mentions(&founder.refusal(&joining), &["founded a cluster"]);
}

#[test]
fn of_newcomers_that_claim_one_id_only_one_is_admitted() {
    let cluster = Cluster::of(3).spares(3).start();
    let claimants = &cluster.nodes()[3..];
    for (claimant, member) in claimants.iter().zip(cluster.nodes()) {
        claimant.launch(
            claimant.command(&[("--id", "4"), ("--join", &member.peer_address.to_string())]),
        );
    }
    wait_until("two give up", || claimants.iter().filter(|it| it.has_exited()).count() == 2);
    claimants.iter().filter(|it| it.has_exited()).for_each(|it| it.assert_halts("node 4"));
    claimants.iter().filter(|it| it.is_started()).for_each(|it| it.kill());

    cluster.kill_all();
    cluster.start_these(&[1, 2, 3].map(|id| cluster.node(id)));
    assert_eq!(roll(cluster.settle().0), (vec![1, 2, 3], vec![4]));
}

#[test]
fn adding_a_node_of_another_cluster_does_not_stop_a_lone_node() {
    let (other, lone) = (Cluster::of(3).start(), Cluster::of(1).start());
    let (node, stranger) =
        (lone.node(1), json!({ "id": 2, "address": other.node(2).peer_address }));
    assert_eq!(order(node, "POST", "/v1/members", stranger).status, 200);
    wait_until("it says why", || node.log().contains("refusing node 2"));
    node.put("key?durability=disk", "value").acknowledged();
}

/// On slow disks, so that no random pause lets one order finish before the other comes back.
#[test]
fn two_nodes_that_each_ask_to_leave_both_do() {
    let cluster = Cluster::of(3).shim().start();
    let shell = Shell::new(&cluster);
    shell.run("ratchet members transfer 1");
    cluster.nodes().iter().for_each(|it| it.shim().delay_fsync(Duration::from_millis(130)));
    let leaving = [1, 2].map(|id| cluster.node(id));
    // A node that is removed may stop before it can say so.
    let _orders = leaving
        .map(|it| shell.spawn(&format!("ratchet -e {} members remove {}", it.address, it.id)));
    leaving.iter().for_each(|node| node.wait_for_clean_exit());
    assert_eq!(roll(cluster.settle().0), (vec![3], vec![]));
}

#[test]
fn a_node_that_cannot_dial_the_leader_gets_no_vote() {
    let cluster = Cluster::of(1).spares(1).build();
    let (founder, nowhere) = (cluster.node(1), cluster.sandbox.ports.peer(9).to_string());
    founder.launch(founder.command(&[("--advertise", &nowhere)]));
    cluster.start_all();
    wait_until("it has the log", || cluster.node(2).status().members.len() == 2);
    order(founder, "PATCH", "/v1/members/2", json!({ "voter": true }))
        .assert_problem(503, "member_behind");
}

/// The old leader never serves again in its epoch, and will not vote for a shorter log.
#[test]
fn a_voter_that_lags_takes_over_when_the_successor_dies_in_a_transfer() {
    let cluster = Cluster::of(3).shim().flag("--request-timeout", "1s").start();
    let (leader, followers) = cluster.settle();
    let (successor, laggard) = (followers[0], followers[1]);
    cluster.isolate(laggard);
    leader.put("key?durability=disk", "value").acknowledged();

    // Its next fsync is that of the vote for itself.
    successor.shim().set_fsync(Fsync::Fails);
    let reply = order(leader, "PUT", "/v1/leader", json!({ "leader": successor.id }));
    assert_eq!(reply.status, 504, "{reply:?}");
    successor.assert_halts("Input/output error");

    cluster.heal_all();
    cluster.settle();
    laggard.get("key").assert_value("value");
    laggard.put("key?durability=disk", "next").acknowledged();
}

#[test]
fn a_learner_gets_nothing_of_a_new_epoch_before_a_majority_has() {
    let cluster = Cluster::of(3).spares(1).shim().start();
    cluster.start_all();
    let (leader, mut voters) = cluster.settle();
    let (learner, epoch) = (cluster.node(4), leader.status().epoch);
    voters.retain(|it| it.id != learner.id);
    voters.iter().for_each(|it| it.shim().delay_fsync(Duration::from_millis(150)));
    leader.kill();

    let has_moved_on = |node: &Node| node.status().persisted_index.epoch > epoch;
    wait_until("the learner follows the next leader", || has_moved_on(learner));
    assert!(voters.into_iter().all(has_moved_on));
}

#[test]
fn a_newcomer_with_a_used_id_is_told_whether_that_node_was_removed() {
    let cluster = Cluster::of(1).spares(2).start();
    let (learner, newcomer) = (cluster.node(2), cluster.node(3));
    learner.start();
    cluster.settle();
    assert_mentions(&newcomer.refusal(&[("--id", "2")]), &["has a node 2 already", "new id"]);

    Shell::new(&cluster).run("ratchet members remove 2");
    learner.wait_for_clean_exit();
    let reason = newcomer.refusal(&[("--id", "2")]);
    assert_mentions(&reason, &["was removed", "new id"]);
    assert!(!reason.contains("wiped"), "{reason}");
}
