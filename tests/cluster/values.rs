//! A value is the request's body, untouched, up to a limit.

use std::process::Command;

use ratchet_harness::{Cluster, Node, RawConnection};

const VALUE_LIMIT: usize = 4 * 1024 * 1024;

const CHUNKED: (&str, &str) = ("Transfer-Encoding", "chunked");
const EXPECT_CONTINUE: (&str, &str) = ("Expect", "100-continue");

fn random_bytes(length: usize, seed: u64) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

fn begin_put(node: &Node, headers: &[(&str, &str)]) -> RawConnection {
    RawConnection::begin(node.address, "PUT", "/v1/kv/key", headers)
}

/// Leaves the body unfinished.
fn send_chunks(connection: &mut RawConnection, value: &[u8]) {
    for chunk in value.chunks(100_000) {
        let size = format!("{:x}\r\n", chunk.len());
        connection.send([size.as_bytes(), chunk, b"\r\n"].concat());
    }
}

#[test]
fn a_value_comes_back_unchanged_whatever_its_content_type() {
    let cluster = Cluster::of(1).start();
    let node = cluster.node(1);

    let curl = Command::new("curl")
        .args(["--disable", "--silent", "--fail", "--noproxy", "*"])
        .args(["-X", "PUT", "-d", "x+y&z=%f", &node.url("/v1/kv/form")])
        .output();
    assert!(curl.unwrap().status.success());
    node.get("form").assert_value("x+y&z=%f");

    let every_byte: Vec<u8> = (0..=255).collect();
    for (content_type, value) in [
        ("text/html", &b"<script>alert(1)</script>"[..]),
        ("application/json", b"\xEF\xBB\xBF{ not json\r\n"),
        ("text/plain; charset=utf-16", &every_byte),
    ] {
        let headers = [("Content-Type", content_type)];
        let reply = node.request("PUT", "/v1/kv/key", &headers, value);
        reply.acknowledged();

        // A browser must never render what somebody stored.
        let reply = node.get("key");
        reply.assert_value(value);
        assert_eq!(reply.header("content-type"), "application/octet-stream");
        assert_eq!(reply.header("x-content-type-options"), "nosniff");
    }
}

#[test]
fn an_empty_value_is_not_a_missing_one() {
    let cluster = Cluster::of(1).start();
    let node = cluster.node(1);
    let index = node.put("key", "").acknowledged();
    assert_eq!(node.get("key").assert_value("").update_index(), index);

    node.kill();
    node.start();
    cluster.settle();
    node.get("key").assert_value("");
    node.delete("key").acknowledged();
    node.get("key").assert_not_found();

    // There is nothing left to delete, and that is no error.
    node.delete("key").acknowledged();
}

#[test]
fn head_gives_the_headers_of_get() {
    let cluster = Cluster::of(1).start();
    let node = cluster.node(1);
    node.put("key", "value").acknowledged();

    for key in ["key", "absent"] {
        let (head, get) = (node.head(key), node.get(key));
        assert_eq!(head.status, get.status);
        for name in ["content-length", "content-type", "etag", "ratchet-node"] {
            assert_eq!(head.headers.get(name), get.headers.get(name), "{name}");
        }
    }
}

#[test]
fn a_value_at_the_limit_is_stored_with_no_election() {
    let cluster = Cluster::of(3).default_timeouts().start();
    let (leader, followers) = cluster.settle();
    let epoch = leader.status().epoch;
    let [plain, chunked, announced] = [1, 2, 3].map(|seed| random_bytes(VALUE_LIMIT, seed));
    let assert_stored = |through: &Node, value| {
        through.get("key").assert_value(value);
        followers[1].get("key").assert_value(value);
    };

    followers[0].put("key", &plain).acknowledged();
    assert_stored(followers[0], &plain);

    let mut connection = begin_put(leader, &[CHUNKED]);
    send_chunks(&mut connection, &chunked);
    connection.send("0\r\n\r\n");
    connection.reply().acknowledged();
    assert_stored(leader, &chunked);

    let length = VALUE_LIMIT.to_string();
    let mut connection = begin_put(leader, &[("Content-Length", &length), EXPECT_CONTINUE]);
    assert_eq!(connection.reply().status, 100);
    connection.send(&announced);
    connection.reply().acknowledged();
    assert_stored(leader, &announced);

    for node in cluster.nodes() {
        assert_eq!(node.status().epoch, epoch);
    }
}

#[test]
fn a_value_over_the_limit_is_refused_before_its_end() {
    let cluster = Cluster::of(1).start();
    let node = cluster.node(1);
    let index = node.put("key", "kept").acknowledged();

    // No body is ever finished, so a node that buffered one would never reply.
    let length = ("Content-Length", &*(VALUE_LIMIT + 1).to_string());
    let with_length = begin_put(node, &[length]);
    let announced = begin_put(node, &[length, EXPECT_CONTINUE]);
    let mut chunked = begin_put(node, &[CHUNKED]);
    send_chunks(&mut chunked, &vec![0; VALUE_LIMIT + 1]);
    for mut connection in [with_length, announced, chunked] {
        connection.reply().assert_problem(413, "value_too_large");
    }

    assert_eq!(node.status().last_index, index);
    node.get("key").assert_value("kept");
}

#[test]
fn a_client_that_sends_all_of_an_oversized_value_before_it_listens_hears_why() {
    let cluster = Cluster::of(1).start();
    let reply = cluster.node(1).put("key", vec![0; VALUE_LIMIT + 1]);
    reply.assert_problem(413, "value_too_large");
}

#[test]
fn a_value_that_is_cut_short_is_not_stored() {
    let cluster = Cluster::of(1).start();
    let node = cluster.node(1);

    let mut with_length = begin_put(node, &[("Content-Length", "100")]);
    with_length.send("the start");
    let mut chunked = begin_put(node, &[CHUNKED]);
    send_chunks(&mut chunked, b"the start");
    for mut connection in [with_length, chunked] {
        connection.hang_up();
        connection.wait_for_close();
    }
    node.get("key").assert_not_found();
}
