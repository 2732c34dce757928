//! Siblings, contexts and limits, through HTTP, the command line and the Rust client.

use ratchet_harness::{Cluster, Shell};
use ratchetdb::client::{Client, Error};
use serde_json::json;

use super::{come_to_rest, converge, delete, put, read, send, succeed};
use crate::assert_mentions;

#[test]
fn a_write_replaces_exactly_what_its_context_saw() {
    let cluster = Cluster::of(3).start();
    let [one, two, three] = [1, 2, 3].map(|id| cluster.node(id));
    assert_eq!(read(one, "cart").0, [""; 0]);
    assert_eq!(put(one, "cart", "milk", None), 1);
    let (values, saw_milk) = read(two, "cart?quorum=3");
    assert_eq!(values, ["milk"]);
    put(one, "cart", "eggs", None);

    // Any node takes another's context, and one that is used twice makes siblings.
    put(three, "cart", "milk, tea", Some(&saw_milk));
    put(three, "cart", "milk, jam", Some(&saw_milk));
    converge(cluster.nodes(), "cart", &["eggs", "milk, tea", "milk, jam"]);
    let saw_three = read(one, "cart").1;
    put(two, "cart", "late", None);
    assert_eq!(delete(two, "cart", &saw_three), 1);
    converge(cluster.nodes(), "cart", &["late"]);

    one.get("cart").assert_not_found();
    assert_eq!(delete(one, "cart", &read(one, "cart").1), 0);
    come_to_rest(&cluster.started(), 0);
}

#[test]
fn a_context_that_no_read_of_the_key_gave_is_refused() {
    let (cluster, other) = (Cluster::of(1).start(), Cluster::of(1).start());
    let node = cluster.node(1);
    put(node, "key", "kept", None);
    (0..3).for_each(|_| _ = put(other.node(1), "key", "foreign", None));
    let genuine = read(node, "key").1;
    let changed = |at: usize| {
        let letter = if &genuine[at..=at] == "A" { "B" } else { "A" };
        [&genuine[..at], letter, &genuine[at + 1..]].concat()
    };
    let odd = ["", "!", "AAAA", &genuine[1..], &"A".repeat(8000)].map(str::to_owned);
    let misplaced = [read(node, "another-key").1, read(other.node(1), "key").1];
    for context in (0..genuine.len()).map(changed).chain(odd).chain(misplaced) {
        for method in ["PUT", "DELETE"] {
            send(node, method, "key", Some(&context), b"").assert_problem(400, "invalid_context");
        }
    }
    for query in ["quorum=0", "quorum=2", "quorum=all"] {
        let reply = send(node, "GET", &format!("key?{query}"), None, b"");
        assert_mentions(&reply.assert_problem(400, "invalid_parameter").detail(), &["quorum"]);
    }
    assert_eq!(send(node, "PUT", "key?ttl=1s", None, b"").status, 400);
    assert_eq!(read(node, "key"), (vec!["kept".into()], genuine));
}

#[test]
fn the_limits_on_siblings_stop_clients_and_never_repair() {
    let cluster = Cluster::of(3).start();
    let [one, two, three] = [1, 2, 3].map(|id| cluster.node(id));
    let large = "x".repeat(3 << 20);
    cluster.nodes().iter().for_each(|node| cluster.isolate(node));
    for node in [one, two] {
        (1..=100).for_each(|count| assert_eq!(put(node, "many", "", None), count));
        put(node, "large", &large, None);
        for (key, value) in [("many", ""), ("large", &large)] {
            send(node, "PUT", key, None, value.as_bytes()).assert_problem(409, "too_many_siblings");
        }
    }
    cluster.heal_all();
    come_to_rest(&cluster.started(), 6);
    for (key, siblings) in [("many", 200), ("large", 2)] {
        let (values, context) = read(three, key);
        assert_eq!(values.len(), siblings);
        assert_eq!(put(three, key, "merged", Some(&context)), 1);
        converge(cluster.nodes(), key, &["merged"]);
    }
}

#[test]
fn the_command_line_reads_writes_and_resolves() {
    let cluster = Cluster::of(1).start();
    let shell = Shell::new(&cluster);
    assert_mentions(&shell.fail(1, "ratchet causal get key"), &["no causal key"]);
    shell.run(r"ratchet causal put key one; printf 'two\n\377' | ratchet causal put key");
    assert_eq!(shell.run("ratchet causal get key"), "one\ntwo\\n\\xff\n");
    shell.run(r"cmp <(ratchet causal get key --latest) <(printf 'two\n\377')");
    let found = succeed(send(cluster.node(1), "GET", "key", None, b""));
    assert_eq!(found["values"], json!([{ "value": "one" }, { "value_base64": "dHdvCv8=" }]));

    let said = shell.fail(
        0,
        "context=$(ratchet causal get key --json | jq -r .context)
         ratchet causal put key three 2>/dev/null
         ratchet causal delete key --context $context",
    );
    assert_mentions(&said, &["had not seen", "now has 1"]);
    assert_eq!(shell.run("ratchet causal put key -4 --replace; ratchet causal get key"), "-4\n");
    assert_mentions(&shell.fail(2, "ratchet causal put key five --context stale"), &["context"]);
    shell.fail(1, "ratchet causal delete key; ratchet causal get key");
}

#[test]
fn the_rust_client_takes_any_bytes_and_needs_no_leader() {
    let (cluster, runtime) = (Cluster::of(3).start(), tokio::runtime::Runtime::new().unwrap());
    cluster.nodes()[..2].iter().for_each(|node| node.kill());
    let (causal, key) = (Client::new(cluster.endpoints()).unwrap().causal(), b"a/../\xff?");
    let outcome = runtime.block_on(async {
        causal.put(key, b"\0\xfe", None).await?;
        assert_eq!(causal.put(key, "", None).await?, 2);
        let found = causal.get(key).await?;
        assert_eq!(found.values, [&b"\0\xfe"[..], b""]);
        for (key, context) in [(&b"other"[..], &*found.context), (key, "a\r\nb")] {
            let error = causal.delete(key, context).await.unwrap_err();
            assert!(
                matches!(&error, Error::Rejected { code, .. } if code == "invalid_context"),
                "{error}"
            );
        }
        assert_eq!(causal.delete(key, &found.context).await?, 0);
        Ok::<_, Error>(causal.get(key).await?.values.len())
    });
    assert_eq!(outcome.unwrap(), 0);
}
