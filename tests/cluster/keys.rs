//! A key is the rest of the path, percent-decoded once and never normalised.

use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, percent_encode};

use crate::assert_mentions;
use ratchet_harness::Cluster;

const KEY_LIMIT: usize = 4096;

/// Each awkward key stands next to those that careless handling would turn it into.
const DISTINCT_KEYS: &[&[&str]] = &[
    &["a//b", "a/b", "a/./b", "a/../b", "b"],
    &["/a", "a/", "a", "A", "/", ".", ".."],
    &["a+b", "a%20b", "a%2520b"],
    &["50%25", "50%2525", "50"],
    &["%C3%A9", "e%CC%81", "%E9"],
    &["%FF%00", "%FF", "%FE%00", "%00", "%EF%BF%BD%00"],
    &["a%3Fb", "a%23b", "a;b", "a%0D%0Ab"],
];

#[test]
fn awkward_keys_round_trip_each_as_its_own_key() {
    // Through followers, so that the keys also cross the peer protocol and the log.
    let cluster = Cluster::of(3).start();
    let (_, followers) = cluster.settle();
    let keys = DISTINCT_KEYS.concat();
    for key in &keys {
        followers[0].put(key, key).acknowledged();
    }
    for key in &keys {
        followers[0].get(key).assert_value(key);
    }
    for key in &keys {
        let bytes: Vec<u8> = percent_decode_str(key).collect();
        let respelt = percent_encode(&bytes, NON_ALPHANUMERIC).to_string();
        followers[1].get(&respelt).assert_value(key);
    }
}

#[test]
fn an_empty_key_or_a_broken_escape_is_refused() {
    let cluster = Cluster::of(1).start();
    let node = cluster.node(1);
    let before = node.status().last_index;
    for key in ["", "%zz", "%", "a%f", "%+1", "%%32%35"] {
        for reply in [node.put(key, "value"), node.get(key), node.delete(key)] {
            reply.assert_problem(400, "invalid_key");
        }
    }
    assert_eq!(node.status().last_index, before);
}

#[test]
fn the_key_limit_counts_decoded_bytes() {
    let cluster = Cluster::of(1).start();
    let node = cluster.node(1);
    for byte in ["k", "%FF"] {
        let longest = byte.repeat(KEY_LIMIT);
        let index = node.put(&longest, byte).acknowledged();

        let over = longest.clone() + byte;
        for reply in [node.put(&over, "value"), node.get(&over), node.delete(&over)] {
            reply.assert_problem(414, "key_too_long");
            assert_mentions(&reply.detail().replace(',', ""), &["4096"]);
        }
        assert_eq!(node.status().last_index, index);
        node.get(&longest).assert_value(byte);
    }
}
