//! Operators' mistakes do not found a second cluster, and are plain to see where they must.

use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::time::Duration;
use std::{fs, io, thread};

use ratchet_harness::{Cluster, Node, Shell, holds_for, ratchet, wait_for, wait_until};

use crate::assert_mentions;

/// Over twice as long as a majority takes to elect a leader.
const WHILE_IT_COULD_FOUND: Duration = Duration::from_secs(3);

fn wipe(node: &Node) {
    fs::remove_dir_all(&node.data_dir).unwrap();
}

/// Starts a founder without its `--peers`.
fn start_alone(node: &Node) {
    let flags = node.flags.iter().filter(|(name, _)| **name != "--peers");
    let mut command = ratchet("serve");
    command.args(flags.map(|(name, value)| format!("{name}={value}")));
    node.launch(command);
    node.wait_until_listening();
}

#[track_caller]
fn assert_nobody_leads(nodes: &[&Node]) {
    holds_for(WHILE_IT_COULD_FOUND, "no cluster is founded", || {
        let mut statuses = nodes.iter().map(|node| node.status());
        statuses.all(|status| status.epoch == 0 && status.cluster_id.is_none())
    });
}

/// The id of the cluster, once all of these nodes know it.
#[track_caller]
fn shared_id(nodes: &[&Node]) -> String {
    let ids = nodes.iter().map(|node| wait_for("it has an id", || node.status().cluster_id));
    let ids: Vec<_> = ids.collect();
    assert!(ids.iter().all(|id| *id == ids[0]), "{ids:?}");
    ids[0].clone()
}

/// Node 1 runs a cluster of its own, with `key` in it.
fn assert_the_others_refuse_and_can_join(cluster: &Cluster) {
    let [first, second, third] = [1, 2, 3].map(|id| cluster.node(id));
    second.launch(second.command(&[]));
    third.launch(third.command(&[("--found", "all")]));
    [second, third].iter().for_each(|node| node.assert_halts("--join"));

    // A supervisor starts them again, just while the cluster is down.
    first.terminate();
    [second, third].iter().for_each(|node| node.launch(node.command(&[])));
    [second, third].iter().for_each(|node| node.assert_halts("--join"));

    start_alone(first);
    for node in [second, third] {
        node.launch(node.command(&[("--join", &first.peer_address.to_string())]));
    }
    cluster.settle();
    third.get("key").assert_value("value");
    shared_id(&[first, second, third]);
}

#[test]
fn empty_founders_refuse_to_found_beside_a_node_that_was_founded_alone() {
    let cluster = Cluster::of(3).build();
    start_alone(cluster.node(1));
    cluster.settle().0.put("key", "value").acknowledged();
    assert_the_others_refuse_and_can_join(&cluster);
}

#[test]
fn empty_founders_refuse_to_found_beside_a_restored_node() {
    let cluster = Cluster::of(3).start();
    let (leader, shell) = (cluster.settle().0, Shell::new(&cluster));
    leader.put("key", "value").acknowledged();
    let old_id = shared_id(&cluster.started());
    shell.run("ratchet backup file");
    cluster.kill_all();
    cluster.nodes().iter().for_each(wipe);

    shell.run("ratchet restore file --data-dir node-1");
    start_alone(cluster.node(1));
    assert_ne!(cluster.node(1).status().cluster_id.unwrap(), old_id);
    assert_the_others_refuse_and_can_join(&cluster);
}

#[test]
fn a_majority_of_empty_founders_waits_for_a_slow_member_of_an_existing_cluster() {
    let cluster = Cluster::of(3).build();
    let [first, second, third] = [1, 2, 3].map(|id| cluster.node(id));
    start_alone(first);
    first.pause();
    cluster.start_these(&[second, third]);
    // For longer than a founder is waited for that accepts no connection.
    (0..5).for_each(|_| assert_nobody_leads(&[second, third]));
    assert_mentions(&second.log(), &["node 1 (it accepts connections"]);
    first.resume();
    [second, third].iter().for_each(|node| node.assert_halts("--join"));
}

/// Passes a connection on to `target` in the background, until either end closes it.
fn relay(caller: TcpStream, target: SocketAddr) {
    let callee = TcpStream::connect(target).unwrap();
    let outward = (caller.try_clone().unwrap(), callee.try_clone().unwrap());
    for (mut from, mut to) in [outward, (callee, caller)] {
        thread::spawn(move || (io::copy(&mut from, &mut to), to.shutdown(Shutdown::Write)));
    }
}

#[test]
fn a_member_that_comes_back_during_the_last_visit_to_an_empty_founder_is_noticed() {
    let cluster = Cluster::of(3).build();
    let [first, second, third] = [1, 2, 3].map(|id| cluster.node(id));
    start_alone(first);
    first.terminate();
    // Node 3 stays empty: it waits for node 1, and never hears from it.
    cluster.cut(third, first);
    third.start();

    // The test decides when each of node 2's visits to node 3 gets through.
    let gate = TcpListener::bind("127.0.0.1:0").unwrap();
    let (one, two, three) = (first.peer_address, second.peer_address, gate.local_addr().unwrap());
    second.launch(second.command(&[("--peers", &format!("1={one},2={two},3={three}"))]));
    gate.set_nonblocking(true).unwrap();
    let next_visit = || wait_for("node 2 visits node 3", || gate.accept().ok()).0;
    relay(next_visit(), third.peer_address);
    let last_visit = next_visit();
    start_alone(first);
    // Longer than the finding that node 1 is down may stand.
    thread::sleep(Duration::from_millis(1200));
    relay(last_visit, third.peer_address);
    second.assert_halts("refusing to found a second cluster");
}

#[test]
fn founders_whose_visits_take_over_a_second_still_found() {
    let cluster = Cluster::of(2).build();
    cluster.delay_all(Duration::from_millis(600));
    cluster.start_all();
    for node in cluster.nodes() {
        wait_until("it founds", || node.log().contains("the cluster is founded"));
    }
}

#[test]
fn under_found_all_a_cluster_waits_for_every_founder_once() {
    let cluster = Cluster::of(3).flag("--found", "all").build();
    let [first, second, third] = [1, 2, 3].map(|id| cluster.node(id));
    cluster.start_these(&[first, second]);
    assert_nobody_leads(&[first, second]);
    assert_mentions(&first.log(), &["waiting for node 3"]);
    let readiness = first.request("GET", "/readyz", &[], ());
    assert_mentions(&readiness.detail(), &["waiting for other founders"]);

    // Founders that are still waiting have recorded nothing of each other.
    second.kill();
    wipe(second);
    cluster.start_all();
    let id = cluster.settle().0.status().cluster_id.unwrap();
    assert_eq!(shared_id(&[first, second, third]), id);

    cluster.kill_all();
    cluster.start_these(&[second, third]);
    cluster.settle().0.put("key?durability=disk", "value").acknowledged();
    assert_eq!(shared_id(&[second, third]), id);
}

#[test]
fn a_founding_that_only_one_founder_completed_is_finished_by_any_majority_with_it() {
    let cluster = Cluster::of(3).flag("--found", "all").build();
    let [first, second, third] = [1, 2, 3].map(|id| cluster.node(id));
    // Only node 1 ever meets all the founders, and it is given nowhere to be dialled.
    let nowhere = cluster.sandbox.ports.peer(9).to_string();
    cluster.start_these(&[second, third]);
    first.launch(first.command(&[("--peer-listen", &nowhere)]));
    first.wait_until_listening();
    wait_until("node 1 founds", || first.log().contains("the cluster is founded"));
    cluster.kill_all();

    cluster.start_these(&[first, third]);
    cluster.settle().0.put("key?durability=disk", "value").acknowledged();
    second.start();
    cluster.settle();
    shared_id(&[first, second, third]);
}

/// Returns with all three stopped, and only node 1 holding the cluster's data.
fn lose_the_majority(cluster: &Cluster) -> String {
    cluster.settle().0.put("key", "value").acknowledged();
    let id = shared_id(&cluster.started());
    Shell::new(cluster).run("ratchet backup nightly");
    cluster.terminate_all();
    cluster.nodes()[1..].iter().for_each(wipe);
    id
}

#[test]
fn under_found_all_a_wiped_majority_refuses() {
    let cluster = Cluster::of(3).flag("--found", "all").start();
    let [first, second, third] = [1, 2, 3].map(|id| cluster.node(id));
    let id = lose_the_majority(&cluster);
    cluster.start_these(&[second, third]);
    assert_nobody_leads(&[second, third]);

    first.start();
    for node in [second, third] {
        node.assert_halts(&format!("knows node {} by another data directory", node.id));
    }
    assert_eq!(shared_id(&[first]), id);
}

#[test]
fn when_a_wiped_majority_founds_again_everything_says_so_and_the_good_backup_is_kept() {
    let cluster = Cluster::of(3).start();
    let ([first, second, third], shell) =
        ([1, 2, 3].map(|id| cluster.node(id)), Shell::new(&cluster));
    let old_id = lose_the_majority(&cluster);
    cluster.start_these(&[second, third]);
    cluster.settle();
    assert_ne!(shared_id(&[second, third]), old_id);
    let kept = format!("nightly.cluster-{old_id}");
    assert_mentions(&shell.run("ratchet backup nightly 2>&1"), &["another cluster", &kept]);
    assert_mentions(&shell.run(&format!("ratchet restore --check {kept}")), &["holds 1 key"]);

    first.start();
    let finding = "node 1 holds another cluster's data";
    for node in [second, third] {
        wait_until("it logs why", || node.log().contains(finding));
        wait_until("it shows why", || node.status().members[0].other_cluster);
        for command in ["status", "members"] {
            let said = shell.run(&format!("ratchet -e {} {command} 2>&1", node.address));
            assert_mentions(&said, &[finding]);
        }
    }
    for command in ["status", "members", "get key", "lock name -- true", "backup nightly"] {
        let said = shell.fail(2, &format!("ratchet {command}"));
        let stranger = format!("node 1 at {} holds another cluster's data", first.url(""));
        assert_mentions(&said, &["different clusters", &stranger, &old_id]);
    }
    wait_until("node 1 logs why", || first.log().contains("node 2 holds another cluster's data"));
    let said = shell.fail(4, &format!("ratchet -e {} --timeout 1s members", first.address));
    assert_mentions(&said, &["node 2 holds another cluster's data"]);
    let log = first.log();
    assert!(!log.contains("wipe") && !log.contains("empty directory"), "{log}");
}

#[test]
fn a_wiped_founder_can_join_under_a_new_id_from_the_directory_that_refused() {
    let cluster = Cluster::of(3).start();
    let (leader, followers) = cluster.settle();
    let wiped = followers[0];
    wiped.kill();
    wipe(wiped);
    assert_mentions(&wiped.refusal(&[]), &["new id", "--join"]);

    let member = leader.peer_address.to_string();
    wiped.launch(wiped.command(&[("--id", "4"), ("--join", &member)]));
    wait_until("it has joined", || leader.status().members.len() == 4);
}

/// Without its `CLUSTER` file, a directory is as the first release left it.
#[test]
fn a_cluster_without_an_id_agrees_on_one_through_crashes() {
    let cluster = Cluster::of(3).shim().start();
    cluster.kill_all();
    for node in cluster.nodes() {
        fs::remove_file(node.data_dir.join("CLUSTER")).unwrap();
        node.shim().delay_fsync(Duration::from_millis(20));
    }
    let mut shown = Vec::new();
    for (absent, millis) in [(3, 50), (1, 150), (2, 250), (3, 400), (1, 600)] {
        let nodes: Vec<_> = cluster.nodes().iter().filter(|node| node.id != absent).collect();
        cluster.start_these(&nodes);
        std::thread::sleep(Duration::from_millis(millis));
        shown.extend(nodes.iter().filter_map(|node| node.status().cluster_id));
        cluster.kill_all();
    }
    cluster.start_all();
    let id = shared_id(&cluster.started());
    assert!(shown.iter().all(|earlier| *earlier == id), "{shown:?} and then {id}");
}

#[test]
fn members_that_disagree_on_the_id_say_so() {
    let (cluster, other) = (Cluster::of(3).start(), Cluster::of(1).start());
    let ids = [shared_id(&cluster.started()), shared_id(&other.started())];
    let odd = cluster.node(3);
    odd.kill();
    fs::copy(other.node(1).data_dir.join("CLUSTER"), odd.data_dir.join("CLUSTER")).unwrap();
    odd.start();
    let complaint = format!("node 3 has the cluster id {}, and this node {}", ids[1], ids[0]);
    wait_until("it logs both", || cluster.node(1).log().contains(&complaint));
}
