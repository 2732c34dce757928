//! The client commands, as scripts and people use them.

use std::fs;

use ratchet_harness::{Cluster, Shell, wait_until};

use crate::{assert_mentions, lazy_cluster};

#[test]
fn values_go_in_and_out_byte_for_byte_and_each_command_sees_the_last() {
    let cluster = lazy_cluster(3);
    fs::write(cluster.sandbox.path("value"), Vec::from_iter((0..=255).cycle().take(4 << 20)))
        .unwrap();
    let output = Shell::new(&cluster).run(
        r#"ratchet put $'a/../\xff' < value > /dev/null
        ratchet get $'a/../\xff' | cmp - value
        for value in '' -5 $'two\nlines\n' -; do
            ratchet put key "$value" > /dev/null
            ratchet get key
            echo '|'
        done"#,
    );
    assert_eq!(output, "|\n-5|\ntwo\nlines\n|\n-|\n");
}

#[test]
fn tables_show_stored_text_as_text_and_json_is_exact() {
    let cluster = Cluster::of(1).start();
    let shell = Shell::new(&cluster);
    shell.run(r"ratchet put $'a\tb' $'\e[2J\n'; ratchet incr count --by -2 --ttl 1h; ratchet put z $'\xff'");
    let table = shell.run("ratchet list --end z");
    let rows: Vec<Vec<_>> =
        table.lines().map(|it| it.split_whitespace().take(3).collect()).collect();
    assert_eq!(
        rows,
        [["KEY", "VALUE", "INDEX"], [r"a\tb", r"\u{1b}[2J\n", "1-1"], ["count", "-2", "1-2"]]
    );
    assert_eq!(shell.run("ratchet list --keys --start b --limit 1"), "count\n");
    assert_eq!(
        shell.run("ratchet --json list | jq -j '.value // .value_base64'"),
        "\x1b[2J\n-2/w=="
    );
    assert_eq!(shell.run("ratchet incr count --json"), "{\"value\":-1,\"index\":\"1-4\"}\n");
    assert_eq!(shell.run("ratchet delete z; ratchet sync --json"), "1-5\n{\"index\":\"1-5\"}\n");
    let txn = r#"echo '{"then": [{"op": "incr", "key": "n"}]}' | ratchet txn"#;
    assert_eq!(shell.run(txn), "succeeded at 1-6\nincr  n   1\n");
}

#[test]
fn exit_codes_tell_failures_apart() {
    let cluster = lazy_cluster(3);
    let (shell, (leader, _)) = (Shell::new(&cluster), cluster.settle());
    shell.run("ratchet put key text --durability disk");
    for (code, script, word) in [
        (1, "ratchet get none", "none"),
        (2, "ratchet incr key", "integer"),
        (2, "ratchet put key value --durability dsik", "disk"),
        (2, "head -c 5M /dev/zero > large; ratchet put key < large", "limit"),
        (2, "ratchet txn '{\"thne\": []}'", "`then`"),
        (2, "ratchet get key > /dev/full", "space"),
        (2, "ratchet serve --data-dir data --endpoints x:1", "client commands"),
        (3, "ratchet put key value --if-absent", "condition"),
        (3, "ratchet delete key --if-index 1-999", "condition"),
        (3, "ratchet txn '{\"if\": [{\"key\": \"none\", \"exists\": true}]}'", ""),
    ] {
        assert_mentions(&shell.fail(code, script), &[word]);
    }

    let lost = shell.run("ratchet put key unread");
    leader.kill();
    assert_mentions(
        &shell.fail(4, &format!("ratchet get key -e {}", leader.address)),
        &["refused"],
    );
    assert_mentions(
        &shell.fail(6, &format!("ratchet sync --timeout 15s --after {lost}")),
        &["lost"],
    );
    assert_eq!(shell.run("ratchet get key"), "text");
}

#[test]
fn status_has_a_row_for_each_endpoint_and_fails_without_a_leader() {
    let cluster = Cluster::of(3).start();
    let (shell, (leader, followers)) = (Shell::new(&cluster), cluster.settle());
    followers[0].kill();
    let roles = "ratchet status | awk 'NR > 1 { print $3 }' | sort | xargs";
    assert_eq!(shell.run(roles), "follower leader unreachable\n");
    let id = shell.run("ratchet status --json | jq 'select(.role == \"leader\").id'");
    assert_eq!(id, format!("{}\n", leader.id));
    leader.kill();
    wait_until("it has no leader", || followers[1].status().leader.is_none());
    assert_mentions(&shell.fail(4, "ratchet status"), &["leader"]);
}

#[test]
fn status_and_members_show_versions() {
    let cluster = Cluster::of(3).start();
    let (shell, version) = (Shell::new(&cluster), env!("CARGO_PKG_VERSION"));
    let versions = "ratchet status | awk '{ print $9, $10 }' | uniq";
    let upgraded = format!("VERSION CLUSTER_VERSION\n{version} 2\n");
    wait_until("every node has version 2", || shell.run(versions) == upgraded);
    let members = shell.run("ratchet members | awk '{ print $NF }' | uniq");
    assert_eq!(members, format!("VERSION\n{version}\n"));
    let json = r#"ratchet status --json | jq -r '"\(.version) \(.cluster_version)"' | uniq"#;
    assert_eq!(shell.run(json), format!("{version} 2\n"));
}

#[test]
fn a_closed_pipe_ends_a_command_quietly() {
    let cluster = Cluster::of(1).start();
    let script = "head -c 1M /dev/zero | ratchet put key
        ratchet get key | head -c 1
        ratchet export | head -c 1
        ratchet list --json | head -c 1
        ratchet completions bash | true
        ratchet watch --after 0-0 quiet 2> /dev/null | true";
    assert_eq!(Shell::new(&cluster).fail(0, script), "");
}

#[test]
fn a_watch_prints_each_event_as_it_comes() {
    let cluster = Cluster::of(1).start();
    let shell = Shell::new(&cluster);
    let watch = shell.spawn("ratchet watch in/");
    watch.wait_for("watching after");
    shell.run("ratchet put in/a 1; ratchet put out 2; ratchet delete in/a");
    watch.wait_for("1-1  put     in/a  1\n1-3  delete  in/a\n");
    let first = shell.run("ratchet watch --json --after 1-2 | head -n 1");
    assert_eq!(first, "{\"event\":\"delete\",\"key\":\"in/a\",\"value\":null,\"index\":\"1-3\"}\n");
}

#[test]
fn bash_completes_commands_and_their_choices() {
    let cluster = Cluster::of(1).build();
    let script = r#"source <(ratchet completions bash)
        COMP_WORDS=(ratchet put --durability d) COMP_CWORD=3
        _ratchet ratchet d --durability
        echo "${COMPREPLY[@]}""#;
    assert_eq!(Shell::new(&cluster).run(script), "disk\n");
}

#[test]
fn status_without_a_token_says_that_it_was_refused() {
    let cluster = Cluster::of(1).build();
    let (node, shell) = (cluster.node(1), Shell::new(&cluster));
    shell.run("echo a-token-that-is-long-enough >token");
    let token = cluster.sandbox.path("token").display().to_string();
    node.launch(node.command(&[("--auth-token-file", &token)]));
    shell.run("until ratchet --token-file token status; do sleep 0.1; done");

    assert_mentions(&shell.fail(2, "ratchet status >table"), &["token"]);
    assert_eq!(shell.run("awk 'NR > 1 { print $3 }' table"), "refused\n");
}
