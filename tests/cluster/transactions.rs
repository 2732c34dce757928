//! `/v1/txn`

use ratchet_harness::{Cluster, RawConnection};
use serde_json::{Value, json};

use crate::assert_mentions;

#[test]
fn one_branch_runs_at_one_index_and_each_operation_sees_those_before_it() {
    let cluster = Cluster::of(3).start();
    let node = cluster.settle().1[0];
    let old = node.put("a", "old").acknowledged().to_string();
    let txn = json!({
        "if": [{ "key": "a", "index": old }, { "key": "a", "value": "old" }, { "key": "b", "exists": false }],
        "then": [
            { "op": "get", "key": "a" },
            { "op": "delete", "key": "a" },
            { "op": "get", "key": "a" },
            { "op": "put", "key_base64": "Yg==", "value_base64": "NDA=" },
            { "op": "incr", "key": "b", "by": 2.0 },
        ],
        "else": [{ "op": "get", "key": "b" }],
    });
    let reply = node.txn(txn.clone());
    let index = reply.acknowledged().to_string();
    let results = json!([
        { "op": "get", "key": "a", "value": "old", "index": old },
        { "op": "delete" },
        { "op": "get", "key": "a", "value": null, "index": null },
        { "op": "put" },
        { "op": "incr", "value": 42 },
    ]);
    assert_eq!(
        reply.json::<Value>(),
        json!({ "succeeded": true, "index": index, "results": results })
    );
    node.get("a").assert_not_found();

    let results = json!([{ "op": "get", "key": "b", "value": "42", "index": index }]);
    assert_eq!(
        node.txn(txn).json::<Value>(),
        json!({ "succeeded": false, "index": index, "results": results })
    );
}

#[test]
fn a_transaction_that_is_refused_changes_nothing() {
    let cluster = Cluster::of(1).start();
    let node = cluster.node(1);
    let large = "x".repeat(3 << 20);
    node.put("large", &large).acknowledged();
    let last_index = node.put("text", "text").acknowledged();
    let put = |key: &str, value: &str| json!({ "op": "put", "key": key, "value": value });
    let get = json!({ "op": "get", "key": "large" });

    for (more, status, code, word) in [
        (vec![json!({ "op": "incr", "key": "text" })], 409, "not_an_integer", "text"),
        (vec![json!({ "op": "putt", "key": "b" })], 400, "invalid_body", "`put`"),
        (vec![json!({ "op": "put", "key": "b" })], 400, "invalid_body", "then[1]"),
        (
            vec![json!({ "op": "put", "key": "b", "value": "", "tll": "1s" })],
            400,
            "invalid_body",
            "`ttl`",
        ),
        (vec![json!({ "op": "get", "key_base64": "?" })], 400, "invalid_body", "base64"),
        (vec![put("", "")], 400, "invalid_body", "key"),
        (vec![put(&"k".repeat(4097), "")], 414, "key_too_long", "4096"),
        (vec![put("b", &"x".repeat((4 << 20) + 1))], 413, "value_too_large", "4194304"),
        (vec![put("b", ""); 1000], 413, "transaction_too_large", "1000"),
        (vec![put("b", &large); 2], 413, "transaction_too_large", "5242880"),
        (vec![get; 2], 413, "transaction_too_large", "5242880"),
    ] {
        let reply = node.txn(json!({ "then": ([vec![put("a", "")], more].concat()) }));
        assert_mentions(&reply.assert_problem(status, code).detail(), &[word]);
    }
    assert_eq!(node.status().last_index, last_index);
    node.txn(json!({ "then": vec![put("b", ""); 1000] })).acknowledged();
}

#[test]
fn a_body_over_the_limit_is_refused_before_it_is_sent() {
    let cluster = Cluster::of(1).start();
    let headers = [("Content-Length", "8388609")];
    let mut connection = RawConnection::begin(cluster.node(1).address, "POST", "/v1/txn", &headers);
    connection.reply().assert_problem(413, "body_too_large");
}

#[test]
fn a_body_means_the_same_however_it_was_saved() {
    let cluster = Cluster::of(1).start();
    let node = cluster.node(1);
    let text = "\u{feff}\r\n{\"then\": [\r\n\r\n{\"op\": \"put\", \"key\": \"é\", \"value\": \"😀\"}]}\r\n";
    let utf16 = |order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
    for body in [Vec::from(text), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
        let index = node.request("POST", "/v1/txn", &[], &body[..]).acknowledged();
        assert_eq!(node.get("%C3%A9").assert_value("😀").update_index(), index);
    }
    let reply = node.request("POST", "/v1/txn", &[], "{\n\"then\": [,]}");
    assert_mentions(&reply.assert_problem(400, "invalid_body").detail(), &["line 2"]);
}
