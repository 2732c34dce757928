//! Rights over HTTP, and so those of the command line.

use ratchet_harness::wait_until;
use serde_json::{Value, json};

use super::Team;
use crate::assert_mentions;

const FOR_ANYBODY: [&str; 5] = ["/healthz", "/readyz", "/openapi.json", "/ui", "/ui/{file}"];
const FOR_ANY_USER: [&str; 6] =
    ["/metrics", "/v1/status", "/v1/members", "/v1/leader", "/v1/slowlog", "/v1/writes/{index}"];

#[test]
fn every_route_in_the_table_is_refused_outside_the_rights_of_its_user() {
    let team = Team::of(1);
    let document: Value = team.http("root", "GET /openapi.json", "").json();
    let transaction = json!({ "then": [{ "op": "get", "key": "1" }] }).to_string();
    let mut refused = 0;
    for (path, methods) in document["paths"].as_object().unwrap() {
        for method in methods.as_object().unwrap().keys().map(|it| it.to_uppercase()) {
            let target = match path.split_once('{') {
                Some((start, "file}")) => format!("{start}icon.svg"),
                Some((start, "index}")) => format!("{start}0-0"),
                Some((start, _)) => format!("{start}1"),
                None => path.clone(),
            };
            let (request, path) = (format!("{method} {target}"), &path.as_str());
            let body = if *path == "/v1/txn" { &transaction } else { "" };
            let is_open = FOR_ANYBODY.contains(path);
            let stranger = team.node().request(&method, &target, &[], body).status;
            assert_eq!(stranger, if is_open { 200 } else { 401 }, "{request}");

            let only_looks = method == "GET" || method == "HEAD";
            let is_allowed = is_open || (only_looks && FOR_ANY_USER.contains(path));
            let status = team.http("nobody", &request, body).status;
            assert_eq!(status, if is_allowed { 200 } else { 403 }, "{request}");
            refused += usize::from(!is_allowed);
        }
    }
    assert!(refused >= 18, "{refused}");
}

#[test]
fn rights_go_by_database_and_prefix_and_administering_and_backing_up_are_apart() {
    let team = Team::of(3);
    let txn = |branch: &str, op: &str, key: &str| {
        json!({ "if": [{ "key": "catalog/a", "exists": true }], branch: [{ "op": op, "key": key }] }).to_string()
    };
    for (user, request, body, status) in [
        ("root", "PUT /v1/kv/catalog/a?durability=disk", "1", 200),
        ("shop", "PUT /v1/kv/cart/1", "", 200),
        ("shop", "GET /v1/kv/catalog/a?consistency=linearizable", "", 200),
        ("shop", "DELETE /v1/kv/catalog/a", "", 403),
        ("shop", "PUT /v1/kv/cart/1?db=1", "", 403),
        ("shop", "POST /v1/incr/any?db=3", "", 200),
        ("shop", "PUT /v1/causal/cart/1", "", 200),
        ("shop", "GET /v1/causal/catalog/a", "", 403),
        ("shop", "POST /v1/txn", &txn("then", "incr", "cart/2"), 200),
        ("shop", "POST /v1/txn", &txn("else", "incr", "catalog/a"), 403),
        ("shop", "POST /v1/txn?db=1", &txn("then", "get", "cart/2"), 403),
        ("viewer", "POST /v1/txn", &txn("then", "get", "catalog/a"), 200),
        ("shop", "GET /v1/kv?prefix=hidden", "", 403),
        ("shop", "DELETE /v1/members/3", "", 403),
        ("shop", "GET /v1/backup", "", 403),
        ("operator", "GET /v1/backup", "", 403),
        ("operator", "GET /v1/kv/catalog/a", "", 403),
        ("operator", "PATCH /v1/members/3", r#"{"voter":true}"#, 200),
        ("archivist", "PATCH /v1/members/3", r#"{"voter":true}"#, 403),
        ("archivist", "GET /v1/backup", "", 200),
    ] {
        let reply = team.http(user, request, body);
        assert_eq!(reply.status, status, "{user}: {request} {body}: {reply:?}");
        if status == 403 {
            reply.assert_problem(403, "forbidden");
        }
    }
    let log = team.node().log();
    for (user, act) in [("operator", "to promote node 3"), ("archivist", "for a backup")] {
        assert!(
            log.lines().any(|it| it.contains(&format!("user {user} at")) && it.ends_with(act)),
            "{log}"
        );
    }
    let basic = |name| {
        format!(
            "curl --noproxy '*' -s -o /dev/null -w '%{{http_code}}' -u {name}:$(<shop) $NODE/v1/status"
        )
    };
    assert_eq!(["shop", "root"].map(|name| team.shell().run(&basic(name))), ["200", "401"]);
}

#[test]
fn scans_and_exports_have_only_what_the_user_may_read() {
    let team = Team::of(1);
    team.redis("root").call("MSET a 1 cart/1 1 cart/2 1 cart0 1 catalog/1 1 catalog/2 1 z 1; SELECT 1; SET cart/3 1; SELECT 3; SET b 1");
    for limit in 1..=5 {
        let (mut cursor, mut keys) = (Some(String::new()), Vec::new());
        while let Some(at) = cursor {
            let page: Value =
                team.http("shop", &format!("GET /v1/kv?limit={limit}&cursor={at}"), "").json();
            let items = page["items"].as_array().unwrap();
            assert!((1..=limit).contains(&items.len()), "{page}");
            keys.extend(items.iter().map(|item| item["key"].clone()));
            cursor = page["cursor"].as_str().map(Into::into);
        }
        assert_eq!(keys, ["cart/1", "cart/2", "catalog/1", "catalog/2"]);
    }
    let shell = team.shell();
    let exported =
        shell.run("ratchet export --token-file shop 2>notes | jq -r .key | xargs; cat notes");
    assert_mentions(
        &exported,
        &["cart/1 cart/2 catalog/1 catalog/2 b\n", "only the keys that this user may read"],
    );
    let warns = |db| {
        shell.fail(0, &format!("ratchet export --token-file shop --db {db}")).contains("may read")
    };
    assert_eq!([0, 3].map(warns), [true, false]);
    assert_mentions(&shell.fail(2, "ratchet export --token-file nobody"), &["may read none"]);
    assert_mentions(&shell.fail(2, "ratchet export --token-file shop --db 1"), &["may not read"]);
}

#[test]
fn a_watch_shows_only_what_the_user_may_read_and_ends_when_that_changes() {
    let team = Team::of(1);
    let (shell, large) = (team.shell(), "v".repeat(200_000));
    let [viewer, root] = ["viewer", "root"]
        .map(|user| shell.spawn(&format!("ratchet watch --after 0-0 --json --token-file {user}")));
    // Large enough for watchers to share the text of its events.
    let put = |key| json!({ "op": "put", "key": key, "value": large });
    team.http(
        "root",
        "POST /v1/txn",
        &json!({ "then": [put("hidden"), put("catalog/a")] }).to_string(),
    )
    .acknowledged();
    team.http("root", "PUT /v1/kv/catalog/last", "").acknowledged();
    for watcher in [&viewer, &root] {
        watcher.wait_for("catalog/last");
        assert!(watcher.0.stdout().contains("catalog/a"));
    }
    assert_eq!([&viewer, &root].map(|it| it.0.stdout().contains("hidden")), [false, true]);

    let mut watch = team.begin("shop", "GET /v1/watch", "");
    assert_eq!(watch.reply().status, 200);
    team.edit("sed -i '/^read/d' users.toml");
    watch.wait_for_close();
    wait_until("it is refused", || team.begin("viewer", "GET /v1/watch", "").reply().status == 403);
}
