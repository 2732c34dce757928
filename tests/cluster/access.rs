//! Tokens, and keeping web pages out.

use ratchet_harness::{Cluster, Node, RawConnection, Reply, Shell, wait_until};

use crate::assert_mentions;

/// Three nodes, whose tokens are in the files `full` and `read` of the shell's directory.
fn guarded_cluster() -> Cluster {
    let cluster = Cluster::of(3).build();
    let directory = Shell::new(&cluster).run(
        r"printf '\xef\xbb\xbf# ops\r\nalpha-1\r\n\r\nalpha-2\r\n' >full; printf '# viewers\rbeta\r' >read; pwd",
    );
    let [full, read] = ["full", "read"].map(|name| format!("{}/{name}", directory.trim()));
    for node in cluster.nodes() {
        node.launch(node.command(&[("--auth-token-file", &full), ("--read-token-file", &read)]));
    }
    let is_ready =
        |node: &Node| node.try_request("GET", "/readyz", &[], ()).is_ok_and(|it| it.status == 200);
    wait_until("all are ready", || cluster.nodes().iter().all(is_ready));
    cluster
}

fn send(node: &Node, token: &str, method: &str, path: &str) -> Reply {
    let headers = [("Authorization", &*format!("Bearer {token}")), ("Content-Length", "0")];
    RawConnection::begin(node.address, method, path, &headers).reply()
}

#[test]
fn every_route_but_the_health_checks_needs_a_token_and_writes_need_a_full_one() {
    let cluster = guarded_cluster();
    let node = cluster.node(1);
    let index = send(node, "alpha-2", "PUT", "/v1/kv/key").acknowledged();

    let writes = [
        "PUT /v1/kv/key",
        "DELETE /v1/kv/key",
        "POST /v1/incr/key",
        "POST /v1/txn",
        "POST /v1/members",
        "PATCH /v1/members/2",
        "DELETE /v1/members/2",
        "PUT /v1/leader",
        "PUT /v1/causal/key",
        "DELETE /v1/causal/key",
    ];
    let reads = [
        "/v1/kv/key",
        "/v1/kv",
        "/v1/watch",
        "/v1/status",
        "/v1/writes/0-0",
        "/metrics",
        "/v1/members",
        "/v1/leader",
        "/v1/backup",
        "/v1/causal/key",
    ];
    for (method, path) in writes.map(|it| it.split_once(' ').unwrap()) {
        send(node, "beta", method, path).assert_problem(403, "read_only_token");
        send(node, "alpha", method, path).assert_problem(401, "unauthorized");
    }
    for path in reads {
        // Side by side, since failures are answered late.
        std::thread::scope(|scope| {
            for token in ["", "alpha-", "alpha-11", "ALPHA-1", "# ops"] {
                scope.spawn(move || {
                    _ = send(node, token, "GET", path).assert_problem(401, "unauthorized")
                });
            }
        });
        assert_eq!(node.request("GET", path, &[], ()).header("www-authenticate"), "Bearer");
        assert_eq!(send(node, "beta", "GET", path).status, 200, "{path}");
    }
    assert_eq!(send(node, "alpha-1", "GET", "/v1/kv/key").update_index(), index);
    assert_eq!(node.request("GET", "/healthz", &[], ()).status, 200);
}

#[test]
fn tokens_reload_without_a_restart_and_a_bad_file_changes_nothing() {
    let cluster = guarded_cluster();
    let (node, shell) = (cluster.node(1), Shell::new(&cluster));
    let status = |token| send(node, token, "GET", "/v1/status").status;
    let headers = [("Authorization", "Bearer alpha-1")];
    let mut watch = RawConnection::begin(node.address, "GET", "/v1/watch", &headers);
    assert_eq!(watch.reply().status, 200);

    shell.run("echo gamma >draft; mv draft full");
    wait_until("the new token counts", || status("gamma") == 200);
    assert_eq!(status("alpha-1"), 401);
    watch.wait_for_close();

    shell.run("echo 'delta epsilon' >draft; mv draft full");
    wait_until("it complains", || node.log().contains("line 1 of"));
    assert_eq!(status("gamma"), 200);
    let log = node.log();
    assert!(["alpha", "beta", "gamma", "delta"].iter().all(|it| !log.contains(it)), "{log}");
}

#[test]
fn the_command_line_sends_its_token_and_says_when_one_is_wanted() {
    let cluster = guarded_cluster();
    let shell = Shell::new(&cluster);
    shell.run("ratchet --token-file full put key value");
    assert_eq!(shell.run("RATCHET_TOKEN_FILE=read ratchet get key"), "value");
    shell.run("ratchet status --token-file read");
    shell.spawn("ratchet watch --after 0-0 --token-file read").wait_for("value");
    for command in ["ratchet get key", "ratchet status"] {
        assert_mentions(&shell.fail(2, command), &["--token-file"]);
    }
    assert_mentions(&shell.fail(2, "ratchet --token-file read put key other"), &["only read"]);
    assert_mentions(&shell.fail(2, "ratchet --token-file absent get key"), &["absent"]);
}

#[test]
fn a_node_does_not_start_without_the_tokens_that_it_was_told_to_use() {
    let cluster = Cluster::of(1).build();
    let node = cluster.node(1);
    assert_mentions(&node.refusal(&[("--auth-token-file", "/dev/null")]), &["no token"]);
    assert_mentions(&node.refusal(&[("--read-token-file", "/dev/null")]), &["--auth-token-file"]);
}

#[test]
fn pages_of_another_origin_are_refused() {
    let cluster = Cluster::of(1).start();
    let node = cluster.node(1);
    let own_origin = node.url("");
    let increment = |headers: &[_]| node.request("POST", "/v1/incr/visits", headers, "");
    for header in [
        ("Origin", "https://page.example"),
        ("Origin", "http://127.0.0.1:1"),
        ("Origin", "null"),
        ("Sec-Fetch-Site", "cross-site"),
        ("Sec-Fetch-Site", "same-site"),
    ] {
        increment(&[header]).assert_problem(403, "foreign_origin");
        node.request("GET", "/v1/kv", &[header], ()).assert_problem(403, "foreign_origin");
    }
    increment(&[("Origin", &own_origin)]).acknowledged();
    increment(&[("Origin", "https://proxy.example"), ("Sec-Fetch-Site", "same-origin")])
        .acknowledged();
    node.get("visits").assert_value("2");
}

#[test]
fn on_loopback_a_name_that_others_control_needs_a_token() {
    let status = |node: &Node, host| {
        let headers = [("Host", host), ("Authorization", "Bearer beta")];
        node.request("GET", "/v1/status", &headers, ()).status
    };
    {
        let open = Cluster::of(1).start();
        for host in ["localhost", "LOCALHOST:80", "127.0.0.1", "[::1]", "[::1]:7401"] {
            assert_eq!(status(open.node(1), host), 200, "{host}");
        }
        for host in ["page.example:7401", "localhost.page.example", "127.0.0.1.page.example"] {
            assert_eq!(status(open.node(1), host), 403, "{host}");
        }
    }
    assert_eq!(status(guarded_cluster().node(1), "page.example"), 200);
}
