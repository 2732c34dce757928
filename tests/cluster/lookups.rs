//! Slow or broken DNS costs nothing but the peers that it hides. The shim resolves all names here.

use std::fs;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::time::Duration;

use ratchet_harness::{Cluster, Node, Process, holds_for, ratchet, wait_until};
use rustix::net::{AddressFamily, SocketType};

use crate::assert_mentions;

const HANG: Duration = Duration::from_secs(600);
const LOCALHOST: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);
/// Another address of this machine, on which nothing listens by default.
const ELSEWHERE: IpAddr = IpAddr::V4(Ipv4Addr::new(127, 0, 1, 1));

fn lookup_threads(node: &Node) -> usize {
    let threads = fs::read_dir(format!("/proc/{}/task", node.pid())).unwrap().flatten();
    let names = threads.filter_map(|thread| fs::read_to_string(thread.path().join("comm")).ok());
    names.filter(|name| name == "lookup\n").count()
}

/// A listener whose backlog is full, so that the kernel drops every further SYN.
fn black_hole(address: SocketAddr) -> impl Sized {
    let listener = rustix::net::socket(AddressFamily::INET, SocketType::STREAM, None).unwrap();
    rustix::net::bind(&listener, &address).unwrap();
    rustix::net::listen(&listener, 0).unwrap();
    (listener, TcpStream::connect(address).unwrap())
}

#[test]
fn a_majority_serves_from_its_disks_while_lookups_hang() {
    let cluster = Cluster::of(5).named().flag("--cache-size", "1MiB").start();
    let (leader, followers) = cluster.settle();
    let value = vec![7; 256 << 10];
    (0..48).for_each(|key| _ = leader.put(&key.to_string(), value.clone()).acknowledged());
    cluster.nodes().iter().for_each(|node| node.shim().delay_lookups(HANG));
    followers[..2].iter().for_each(|node| node.kill());

    let (leader, followers) = cluster.settle();
    wait_until("the log blames the lookup", || leader.log().contains("gets no answer"));
    let mut keys = (0..48).cycle();
    holds_for(Duration::from_secs(8), "each name takes one thread at most", || {
        leader.put("fresh?durability=disk", "value").acknowledged();
        followers[0].get(&keys.next().unwrap().to_string()).assert_value(&value);
        cluster.started().into_iter().all(|node| lookup_threads(node) <= 4)
    });

    // The others find a node that restarts at its last good address.
    followers[0].kill();
    followers[0].shim().delay_lookups(Duration::ZERO);
    followers[0].start();
    cluster.settle();
}

#[test]
fn peers_connect_when_lookups_take_five_seconds_and_stay_so_when_they_fail() {
    let cluster = Cluster::of(3).named().build();
    cluster.nodes().iter().for_each(|node| node.shim().delay_lookups(Duration::from_secs(5)));
    cluster.start_all();
    let (leader, followers) = cluster.settle();
    assert_mentions(&leader.log(), &["the lookup of", "is slow"]);
    assert!(!leader.log().contains("handshake"), "{}", leader.log());

    for node in cluster.nodes() {
        node.shim().fail_lookups(node.id != followers[0].id);
        node.shim().delay_lookups(Duration::ZERO);
    }
    followers[0].kill();
    wait_until("it says what it does", || leader.log().contains("last known addresses"));
    followers[0].start();
    cluster.settle();
}

#[test]
fn an_address_that_drops_packets_gives_way_to_the_next() {
    let cluster = Cluster::of(3).named().build();
    let mut black_holes = Vec::new();
    for node in cluster.nodes() {
        let ports = node.flags["--peers"].split(',').map(|it| it.rsplit_once(':').unwrap().1);
        let ports = ports.map(|port| port.parse().unwrap());
        black_holes.extend(ports.map(|port| black_hole((ELSEWHERE, port).into())));
        for peer in cluster.nodes() {
            node.shim().resolve(&peer.host_name(), &[ELSEWHERE, LOCALHOST]);
        }
    }
    cluster.start_all();
    cluster.settle();
}

#[test]
fn a_client_outwaits_a_slow_lookup_tries_each_address_and_blames_a_failed_lookup() {
    let cluster = Cluster::of(1).shim().build();
    let node = cluster.node(1);
    let endpoint = format!("{}:{}", node.host_name(), node.address.port());
    node.launch(node.command(&[("--listen", &endpoint)]));
    cluster.settle();
    let put = |key: &str| {
        let mut command = ratchet("put");
        node.shim().load_into(command.args([key, "value", "-e", &endpoint]));
        Process::spawn(&mut command, &cluster.sandbox.path(key))
    };

    let _black_hole = black_hole((ELSEWHERE, node.address.port()).into());
    node.shim().resolve(&node.host_name(), &[ELSEWHERE, LOCALHOST]);
    node.shim().delay_lookups(Duration::from_secs(6));
    assert!(put("slow").wait().success());
    node.get("slow").assert_value("value");

    node.shim().delay_lookups(Duration::ZERO);
    node.shim().fail_lookups(true);
    assert_mentions(&put("failing").refusal(), &["the lookup of node-1.test failed"]);
}

#[test]
fn a_name_that_gets_a_new_address_is_followed() {
    let cluster = Cluster::of(3).named().build();
    let [first, second, third] = [1, 2, 3].map(|id| cluster.node(id));
    [first, second].iter().for_each(|it| it.shim().resolve(&third.host_name(), &[ELSEWHERE]));
    cluster.start_all();
    wait_until("it has tried the old one", || first.log().contains("cannot reach node 3"));

    [first, second].iter().for_each(|it| it.shim().resolve(&third.host_name(), &[LOCALHOST]));
    wait_until("it finds the new one", || first.log().contains("reached node 3"));
    cluster.settle();
}

/// Starts a node that listens for peers on its own name.
fn launch_without_peer_listen(node: &Node, peers: &str) {
    let flags = node.flags.iter().filter(|it| !["--peer-listen", "--peers"].contains(it.0));
    let mut command = ratchet("serve");
    command.args(flags.map(|(name, value)| format!("{name}={value}"))).args(["--peers", peers]);
    node.launch(command);
}

#[test]
fn a_node_waits_for_its_own_name_and_can_be_stopped_meanwhile() {
    let cluster = Cluster::of(3).named().build();
    let node = cluster.node(1);
    node.shim().resolve(&node.host_name(), &[]);
    for stops in [true, false] {
        launch_without_peer_listen(node, &node.flags["--peers"]);
        wait_until("it says why it waits", || node.log().contains("the lookup of node-1.test"));
        if stops {
            node.terminate();
        }
    }
    node.shim().resolve(&node.host_name(), &[LOCALHOST]);
    cluster.start_all();
    cluster.settle();
}

/// As in Debian's `/etc/hosts`, where a machine's own name is 127.0.1.1.
#[test]
fn a_node_whose_own_name_is_loopback_warns_and_works_with_peer_listen() {
    let cluster = Cluster::of(2).named().flag("--found", "all").build();
    let [node, other] = [1, 2].map(|id| cluster.node(id));
    cluster.nodes().iter().for_each(|it| it.shim().resolve(&it.host_name(), &[ELSEWHERE]));

    // 0.0.0.0 is no loopback address, though dialling it never leaves this machine.
    let (own_port, other_port) = (node.peer_address.port(), other.peer_address.port());
    launch_without_peer_listen(node, &format!("1=node-1.test:{own_port},2=0.0.0.0:{other_port}"));
    wait_until("it warns", || node.log().contains("which is loopback"));
    let listening = format!("listening for peers on 127.0.1.1:{own_port}");
    assert_mentions(&node.log(), &[&listening, "--peer-listen"]);
    node.kill();

    cluster.start_all();
    cluster.settle();
    assert!(!node.log().contains("which is loopback"));
}

/// A founder's `--peers`, with a name in place of node 5's address.
fn peers_with_a_name(node: &Node) -> String {
    node.flags["--peers"].replace("5=127.0.0.1", "5=node-5.test")
}

#[test]
fn a_founder_that_comes_up_while_another_lookup_hangs_is_noticed() {
    let cluster = Cluster::of(5).shim().build();
    let (first, empty) = (cluster.node(1), [2, 3, 4].map(|id| cluster.node(id)));
    for node in empty {
        node.shim().delay_lookups(HANG);
        node.launch(node.command(&[("--peers", &peers_with_a_name(node))]));
    }
    for node in empty {
        wait_until("it has found node 1 down", || node.log().contains("waiting for node 1"));
    }
    // Node 1 is a cluster of its own.
    first.launch(first.command(&[("--peers", &format!("1={}", first.peer_address))]));
    empty.iter().for_each(|node| node.assert_halts("refusing to found a second cluster"));
}

#[test]
fn a_majority_founds_without_a_name_that_does_not_exist_fails_or_hangs() {
    let cluster = Cluster::of(5).shim().build();
    let nodes = [1, 2, 3].map(|id| cluster.node(id));
    nodes[0].shim().resolve("node-5.test", &[]);
    nodes[1].shim().fail_lookups(true);
    nodes[2].shim().delay_lookups(HANG);
    for node in nodes {
        node.launch(node.command(&[("--peers", &peers_with_a_name(node))]));
    }
    cluster.settle();
}

#[test]
fn a_client_probes_its_other_endpoints_again_while_a_lookup_hangs() {
    let cluster = Cluster::of(1).shim().build();
    let node = cluster.node(1);
    node.shim().delay_lookups(HANG);
    let stand_in = TcpListener::bind(node.address).unwrap();
    let mut command = ratchet("put");
    let endpoints = format!("{},hidden.test:{}", node.address, node.address.port());
    node.shim().load_into(command.args(["key", "value", "--timeout=20s", "-e", &endpoints]));
    let mut put = Process::spawn(&mut command, &cluster.sandbox.path("put"));

    // The client's first probe fails.
    drop(stand_in.accept().unwrap());
    drop(stand_in);
    node.start();
    assert!(put.wait().success(), "{}", put.stderr());
    node.get("key").assert_value("value");
}
