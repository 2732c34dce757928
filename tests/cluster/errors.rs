//! A request that is not understood gets an error that says what would be, and changes nothing.

use crate::assert_mentions;
use ratchet_harness::{Cluster, Node, RawConnection};

/// Sends bad requests to a node that holds `key`, and checks that none of them became a write.
fn assert_harmless(requests: impl FnOnce(&Node)) {
    let cluster = Cluster::of(1).start();
    let node = cluster.node(1);
    let index = node.put("key", "kept").acknowledged();
    requests(node);
    assert_eq!(node.status().last_index, index);
    node.get("key").assert_value("kept");
}

#[test]
fn a_typo_never_weakens_a_write() {
    let levels = ["memory", "replicated", "disk"].as_slice();
    assert_harmless(|node| {
        for (query, choices) in [
            ("durabilty=disk", ["durabilty", "durability"].as_slice()),
            ("Durability=disk", &["durability"]),
            ("durability=dsik", levels),
            ("durability=", levels),
            ("durability", &["durability"]),
            ("durability=disk&durability=memory", &["durability"]),
            ("durability=disk&sync=1", &["sync"]),
            ("consistency=linearizable", &["durability"]),
        ] {
            let target = format!("key?{query}");
            for reply in [node.put(&target, "changed"), node.delete(&target)] {
                reply.assert_problem(400, "invalid_parameter");
                assert_mentions(&reply.detail(), choices);
            }
        }
    });
}

#[test]
fn a_reply_that_leaves_the_body_unread_says_that_the_connection_closes() {
    assert_harmless(|node| {
        let closes = |target: &str, headers: &[_], body: &str| {
            let mut connection = RawConnection::begin(node.address, "PUT", target, headers);
            connection.send(body);
            let reply = connection.reply();
            (reply.status, reply.headers.get("connection").is_some_and(|it| it == "close"))
        };
        assert_eq!(closes("/v1/kv/key?typo=1", &[("Content-Length", "5")], ""), (400, true));
        let headers = [("Transfer-Encoding", "chunked"), ("If-None-Match", "*")];
        assert_eq!(closes("/v1/kv/key", &headers, "1\r\nx\r\n0\r\n\r\n"), (412, false));
    });
}

#[test]
fn a_typo_never_weakens_a_read() {
    assert_harmless(|node| {
        for (query, choices) in [
            ("consistancy=eventual", ["consistency", "after"].as_slice()),
            ("consistency=strong", &["monotonic", "linearizable", "eventual"]),
            ("durability=disk", &["consistency", "after"]),
            ("after=", &["after"]),
            ("after=7", &["after"]),
            ("after=1-2-3", &["after"]),
            ("after=1-99999999999999999999", &["after"]),
        ] {
            let reply = node.get(&format!("key?{query}"));
            reply.assert_problem(400, "invalid_parameter");
            assert_mentions(&reply.detail(), choices);
        }
        let reply = node.request("GET", "/v1/status?verbose=1", &[], ());
        reply.assert_problem(400, "invalid_parameter");
    });
}

#[test]
fn a_condition_that_is_not_understood_is_refused_rather_than_ignored() {
    assert_harmless(|node| {
        for (condition, code) in [
            (("If-Match", "W/\"1-1\""), "invalid_parameter"),
            (("If-Match", "\"1-1\", \"1-2\""), "invalid_parameter"),
            (("If-Match", ""), "invalid_parameter"),
            (("If-None-Match", "\"1-99\""), "invalid_parameter"),
            (("If-Unmodified-Since", "Thu, 01 Jan 1970 00:00:00 GMT"), "unsupported_header"),
        ] {
            node.request("PUT", "/v1/kv/key", &[condition], "changed").assert_problem(400, code);
            node.request("DELETE", "/v1/kv/key", &[condition], ()).assert_problem(400, code);
        }
        let txn = r#"{"then": [{"op": "delete", "key": "key"}]}"#;
        let reply = node.request("POST", "/v1/txn", &[("If-Match", "\"1-99\"")], txn);
        reply.assert_problem(400, "unsupported_header");
    });
}

#[test]
fn a_wrong_method_is_told_the_right_ones() {
    assert_harmless(|node| {
        for (method, path, allowed) in [
            ("POST", "/v1/kv/key", ["GET", "HEAD", "PUT", "DELETE"].as_slice()),
            ("PATCH", "/v1/kv/key", &["GET", "HEAD", "PUT", "DELETE"]),
            ("PUT", "/v1/status", &["GET"]),
        ] {
            let reply = node.request(method, path, &[], "");
            reply.assert_problem(405, "method_not_allowed");
            assert_mentions(reply.header("allow"), allowed);
        }
    });
}

#[test]
fn a_wrong_path_is_not_mistaken_for_a_missing_key() {
    assert_harmless(|node| {
        for path in ["/key", "/v2/kv/key", "/v1/kvkey", "//v1/kv/key"] {
            for method in ["GET", "DELETE"] {
                let reply = node.request(method, path, &[], ());
                reply.assert_problem(404, "no_such_route");
            }
        }
    });
}
