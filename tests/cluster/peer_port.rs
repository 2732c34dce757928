//! What is not a peer of this version is turned away, and disturbs nothing.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};

use ratchet_harness::{Cluster, Node, PATIENCE, wait_for, wait_until};

fn preamble(version: u32) -> Vec<u8> {
    [b"RATCHET\0".as_slice(), &version.to_be_bytes()].concat()
}

fn dial(node: &Node, opening: &[u8]) -> TcpStream {
    let mut stream = TcpStream::connect(node.peer_address).unwrap();
    stream.write_all(opening).unwrap();
    stream
}

#[track_caller]
fn assert_closed_by_the_node(mut stream: TcpStream) {
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    if let Err(error) = io::copy(&mut stream, &mut io::sink()) {
        assert_eq!(error.kind(), ErrorKind::ConnectionReset);
    }
}

/// Checks the node's half of an exchange in which ours named version 987.
fn assert_version_is_refused(node: &Node, mut stream: TcpStream) {
    let mut theirs = [0; 12];
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.read_exact(&mut theirs).unwrap();
    assert_eq!(theirs.as_slice(), preamble(1));
    assert_closed_by_the_node(stream);
    wait_until("the node logs the version", || {
        let log = node.log();
        let mut lines = log.lines();
        lines.any(|line| line.contains("protocol version") && line.contains("987"))
    });
}

#[test]
fn a_caller_with_an_unknown_protocol_version_is_refused() {
    let cluster = Cluster::of(3).build();
    let node = cluster.node(1);
    node.start();
    assert_version_is_refused(node, dial(node, &preamble(987)));
}

#[test]
fn a_callee_with_an_unknown_protocol_version_is_refused() {
    let cluster = Cluster::of(3).build();
    let newer_peer = TcpListener::bind(cluster.node(2).peer_address).unwrap();
    newer_peer.set_nonblocking(true).unwrap();
    let node = cluster.node(1);
    node.start();

    let (mut stream, _) = wait_for("the node dials", || newer_peer.accept().ok());
    stream.set_nonblocking(false).unwrap();
    stream.write_all(&preamble(987)).unwrap();
    assert_version_is_refused(node, stream);
}

#[test]
fn garbage_on_the_peer_port_harms_nothing() {
    let cluster = Cluster::of(3).start();
    let (leader, followers) = cluster.settle();
    let before = leader.put("key", "before").acknowledged();

    let mut noise = vec![0; 1024];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    let garbage = [
        Vec::new(),
        b"RATCH".to_vec(),
        b"GET /v1/status HTTP/1.1\r\n\r\n".to_vec(),
        [preamble(1), vec![0x00; 64]].concat(),
        [preamble(1), vec![0xFF; 64]].concat(),
        [&preamble(1), &64_u32.to_be_bytes()[..], &noise].concat(),
        [preamble(1), noise.clone()].concat(),
        noise,
    ];
    let _silent: Vec<_> = cluster.nodes().iter().map(|it| dial(it, b"")).collect();
    for node in cluster.nodes() {
        for bytes in &garbage {
            let stream = dial(node, bytes);
            // Fails if the node has reset the connection first, which is as good.
            let _ = stream.shutdown(Shutdown::Write);
            assert_closed_by_the_node(stream);
        }
    }

    let after = followers[0].put("key", "after").acknowledged();
    assert_eq!(after.epoch, before.epoch);
    leader.get("key").assert_value("after");
    for node in cluster.nodes() {
        assert_eq!(node.get("key").assert_value("after").answered_by(), node.id);
    }
}
