//! Pages of keys.

use ratchet_harness::{Cluster, Node};
use serde_json::{Value, json};

use crate::{assert_mentions, is_durable, lazy_cluster, without_the_timer};

fn keys(page: &Value) -> Vec<&str> {
    let items = page["items"].as_array().unwrap().iter();
    items.map(|item| item["key"].as_str().or(item["key_base64"].as_str()).unwrap()).collect()
}

/// The keys of each page.
fn pages(node: &Node, query: &str) -> Vec<String> {
    let (mut pages, mut cursor) = (Vec::new(), Some(String::new()));
    while let Some(text) = cursor {
        let page: Value = node.scan(&format!("{query}&cursor={text}")).json();
        pages.push(keys(&page).join(" "));
        cursor = page["cursor"].as_str().map(String::from);
    }
    pages
}

#[test]
fn prefixes_ranges_and_cursors_select_keys_in_order() {
    let cluster = Cluster::of(1).start();
    let node = cluster.node(1);
    for key in ["b", "a/2", "%FF%00", "a", "a/1", "a0", "a+b", "a%20b", "%FF", "gone"] {
        node.put(key, key).acknowledged();
    }
    node.delete("gone").acknowledged();
    let check = || {
        for (query, expected) in [
            ("limit=4", &["a a b a+b a/1", "a/2 a0 b /w==", "/wA="][..]),
            ("prefix=a/&limit=1", &["a/1", "a/2"]),
            ("prefix=a/&limit=2", &["a/1 a/2"]),
            ("prefix=%FF", &["/w== /wA="]),
            ("prefix=a%2B", &["a+b"]),
            ("start=a/2&end=b", &["a/2 a0"]),
            ("prefix=a&start=a/", &["a/1 a/2 a0"]),
            ("start=b&end=a", &[""]),
            ("prefix=none", &[""]),
        ] {
            assert_eq!(pages(node, query), expected, "{query}");
        }
    };
    check();
    // Again from the disk, under a newer layer in memory.
    node.terminate();
    node.start();
    node.put("a/1", "again").acknowledged();
    check();
}

#[test]
fn an_item_has_its_value_as_text_or_in_base64_and_its_index() {
    let cluster = Cluster::of(1).start();
    let node = cluster.node(1);
    let [first, last] =
        [("a", &b"\xff"[..]), ("b", b"")].map(|it| node.put(it.0, it.1).acknowledged().to_string());
    let items = json!([
        { "key": "a", "value_base64": "/w==", "index": first },
        { "key": "b", "value": "", "index": last },
    ]);
    assert_eq!(
        node.scan("").json::<Value>(),
        json!({ "items": items, "index": last, "cursor": null })
    );
}

#[test]
fn a_scan_makes_durable_the_pending_puts_and_deletes_of_its_range_and_no_others() {
    let cluster = lazy_cluster(3);
    let (leader, followers) = cluster.settle();
    without_the_timer(|| {
        let put = followers[0].put("in/1", "").acknowledged();
        assert_eq!(pages(leader, "prefix=out/"), [""]);
        assert!(!is_durable(leader, put));
        assert_eq!(pages(followers[0], "prefix=in/"), ["in/1"]);
        assert!(is_durable(leader, put));

        let delete = leader.delete("in/1").acknowledged();
        assert_eq!(pages(leader, "prefix=in/&consistency=eventual"), [""]);
        assert!(!is_durable(leader, delete));
        assert_eq!(pages(leader, "prefix=in/"), [""]);
        assert!(is_durable(leader, delete));
        assert_eq!(pages(followers[1], "prefix=in/"), [""]);
        assert_eq!((leader.status().reads, leader.status().reads_that_waited), (3, 1));
    });
}

#[test]
fn a_page_is_bounded_in_items_and_in_bytes() {
    let cluster = Cluster::of(1).start();
    let node = cluster.node(1);
    for (key, length) in [("a", 4 << 20), ("b", 900 << 10), ("c", 900 << 10), ("d", 900 << 10)] {
        node.put(key, vec![b'x'; length]).acknowledged();
    }
    assert_eq!(pages(node, "limit=10000"), ["a", "b c", "d"]);
    for (query, word) in [
        ("limit=10001", "10000"),
        ("limit=0", "10000"),
        ("cursor=a", "cursor"),
        ("prefx=a", "prefix"),
    ] {
        assert_mentions(
            &node.scan(query).assert_problem(400, "invalid_parameter").detail(),
            &[word],
        );
    }
    node.scan(&format!("prefix={}", "k".repeat(5000))).assert_problem(414, "key_too_long");
}
