//! Each stated limit is offered several times what the node may hold, and the node stays under a cap.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};

use ratchet_harness::{Client, Cluster, Node, PATIENCE, wait_until};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

const MEBIBYTE: usize = 1 << 20;
const PREAMBLE: &[u8] = b"RATCHET\0\0\0\0\x01";

/// Runs `abuse` on a lone node, which may grow by `cap` and must serve afterwards.
#[track_caller]
fn under_a_cap(cap: usize, abuse: impl FnOnce(&Node)) {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    let cluster = Cluster::of(1).redis().flag("--max-connections", 300).start();
    let node = cluster.node(1);
    node.put("key", "value").acknowledged();
    let before = node.peak_memory_bytes();
    abuse(node);
    // The kernel notes a peak only now and then, so the figure can fall a little.
    let growth = node.peak_memory_bytes().saturating_sub(before);
    assert!(growth < cap, "the node grew by {} MiB", growth / MEBIBYTE);
    // Until it has seen the old connections end, it refuses new ones, and past a point without a word.
    let get = || Client::new(node.address).try_request("GET", "/v1/kv/key", &[], ());
    wait_until("it serves", || get().is_ok_and(|reply| reply.status == 200));
}

/// Sends until the node has had enough, and keeps the connection.
fn offer(address: SocketAddr, start: &[u8], filler: &[u8], times: usize) -> TcpStream {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.set_write_timeout(Some(PATIENCE)).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let _ = stream
        .write_all(start)
        .and_then(|()| (0..times).try_for_each(|_| stream.write_all(filler)));
    stream
}

#[track_caller]
fn assert_status(mut stream: TcpStream, status: &str) {
    let mut line = [0; 12];
    stream.read_exact(&mut line).unwrap();
    assert_eq!(String::from_utf8_lossy(&line), format!("HTTP/1.1 {status}"));
}

#[test]
fn thousands_of_connections_with_unfinished_headers() {
    under_a_cap(64 * MEBIBYTE, |node| {
        let stall = |_| offer(node.address, b"GET / HTTP/1.1\r\nX: ", &[b'x'; 60_000], 1);
        let _stalled: Vec<_> = (0..3000).map(stall).collect();
        node.get("key").assert_value("value");
    });
}

#[test]
fn a_header_without_end() {
    under_a_cap(16 * MEBIBYTE, |node| {
        let endless = offer(node.address, b"GET / HTTP/1.1\r\nX: ", &vec![b'x'; MEBIBYTE], 128);
        assert_status(endless, "431");
    });
}

#[test]
fn bodies_without_end() {
    under_a_cap(48 * MEBIBYTE, |node| {
        let chunk = [b"100000\r\n", &vec![b' '; MEBIBYTE][..], b"\r\n"].concat();
        for target in ["PUT /v1/kv/key", "POST /v1/txn", "POST /v1/members"] {
            let head = format!("{target} HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n");
            assert_status(offer(node.address, head.as_bytes(), &chunk, 128), "413");
        }
    });
}

#[test]
fn many_large_bodies_that_stall() {
    under_a_cap(512 * MEBIBYTE, |node| {
        let head = b"PUT /v1/kv/key HTTP/1.1\r\nContent-Length: 4194304\r\n\r\n";
        let nearly_all = vec![0; 4 * MEBIBYTE - 1];
        let _stalled: Vec<_> =
            (0..280).map(|_| offer(node.address, head, &nearly_all, 1)).collect();
        node.get("key").assert_value("value");
    });
}

#[test]
fn peer_frames_over_the_limit_before_and_after_the_handshake() {
    // From a newcomer with the id 9 and the disk 7, and with the harness's timeouts.
    let timeouts = [
        &[0, 252][..],
        &800_000_000_u32.to_le_bytes(),
        &[0, 252],
        &500_000_000_u32.to_le_bytes(),
        &[1, 0],
    ];
    let text = |text: &str| [&[text.len() as u8], text.as_bytes()].concat();
    let frame = |body: &[u8]| {
        let header = [body.len() as u32, crc32fast::hash(body)].map(u32::to_be_bytes).concat();
        [&header, body].concat()
    };
    let gossip = [&[0, 1, 9, 7, 1, 0, 0][..], &text("a greeting follows")].concat();
    let hello = [&[9, 0, 5][..], &timeouts.concat(), &gossip, &[0]].concat();
    let greeted =
        [PREAMBLE, &frame(&hello), &frame(&text(r#"{"max_cluster_version":2}"#))].concat();

    under_a_cap(16 * MEBIBYTE, |node| {
        for (start, length) in
            [(PREAMBLE, 65_537_u32), (&greeted, 16_777_217), (&greeted, u32::MAX)]
        {
            let start = [start, &length.to_be_bytes(), &[0; 4]].concat();
            let mut stream = offer(node.peer_address, &start, &vec![1; MEBIBYTE], 128);
            let _ = io::copy(&mut stream, &mut io::sink());
            wait_until("it says why", || node.log().contains(&format!("{length} bytes is over")));
        }
    });
}

#[test]
fn many_readers_of_every_copy_of_a_large_causal_key() {
    let cluster = Cluster::of(3).start();
    let node = cluster.node(1);
    crate::causal::put(node, "large", &"x".repeat(4_000_000), None);
    let head = b"GET /v1/causal/large?quorum=3 HTTP/1.1\r\nHost: localhost\r\n\r\n";
    let readers: Vec<_> = (0..400).map(|_| offer(node.address, head, b"", 0)).collect();
    readers.iter().for_each(|reader| assert_eq!(reader.peek(&mut [0]).unwrap(), 1));
    for peak in cluster.nodes().iter().map(Node::peak_memory_bytes) {
        assert!(peak < 600 * MEBIBYTE, "a node took {} MiB", peak / MEBIBYTE);
    }
}

#[test]
fn short_redis_commands_with_long_replies() {
    under_a_cap(48 * MEBIBYTE, |node| {
        let replies = node.redis().call(&format!("MULTI; {}EXEC", "COMMAND; ".repeat(10_000)));
        assert!(replies.rsplit_once("+QUEUED").unwrap().1.contains("-ERR over the limit"));
        let pipeline = [&b"MGET key\r\n"[..], &b"COMMAND\r\n".repeat(3000), b"QUIT\r\n"].concat();
        io::copy(&mut offer(node.redis_address, &pipeline, b"", 0), &mut io::sink()).unwrap();
    });
}
