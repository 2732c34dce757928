//! Signals, and `--shutdown-delay`.

use std::time::{Duration, Instant};

use ratchet_harness::{Cluster, Node, Shell, holds_for, wait_until};
use rustix::process::Signal;

use crate::{assert_mentions, lazy_cluster};

fn is_ready(node: &Node) -> bool {
    node.try_request("GET", "/readyz", &[], ()).is_ok_and(|reply| reply.status == 200)
}

#[test]
fn sighup_reloads_the_files_and_neither_it_nor_the_users_signals_stop_a_node() {
    let cluster = Cluster::of(1).build();
    let (node, shell) = (cluster.node(1), Shell::new(&cluster));
    shell.run("echo alpha >tokens; ratchet certs tls localhost");
    let path = |name| cluster.sandbox.path(name).display().to_string();
    node.launch(node.command(&[
        ("--auth-token-file", &path("tokens")),
        ("--peer-ca", &path("tls/ca.crt")),
        ("--peer-cert", &path("tls/localhost.crt")),
        ("--peer-key", &path("tls/localhost.key")),
    ]));
    wait_until("it is ready", || is_ready(node));

    // The files have not changed, so only the signal can have them read again.
    for (signal, line) in [
        (Signal::HUP, "reloaded the tokens"),
        (Signal::HUP, "reloaded the certificates for peers"),
        (Signal::PIPE, ""),
        (Signal::USR1, "ignoring SIGUSR1"),
        (Signal::USR2, "ignoring SIGUSR2"),
    ] {
        node.signal(signal);
        wait_until(line, || node.log().contains(line));
    }
    shell.run("ratchet --token-file tokens put key value");
}

#[test]
fn sighup_while_a_node_starts_is_harmless_and_does_not_read_a_pipe_twice() {
    let cluster = Cluster::of(1).build();
    let (node, shell) = (cluster.node(1), Shell::new(&cluster));
    shell.run("mkfifo tokens");
    let tokens = cluster.sandbox.path("tokens").display().to_string();
    node.launch(node.command(&[("--auth-token-file", &tokens)]));
    // The node cannot get past opening its tokens until the pipe is closed.
    let feeder = "exec 3>tokens; echo opened; until [ -e go ]; do sleep 0.05; done; echo alpha >&3";
    let feeder = shell.spawn(feeder);
    feeder.wait_for("opened");
    node.signal(Signal::HUP);
    wait_until("it takes note", || node.log().contains("SIGHUP"));
    shell.run("touch go");
    wait_until("it is ready", || is_ready(node));

    node.signal(Signal::HUP);
    // Writing to a pipe blocks for as long as nobody opens it to read.
    shell.fail(124, "timeout 1 sh -c 'echo beta >tokens'");
    shell.run("ratchet --token-file <(echo alpha) put key value");
}

#[test]
fn sigint_and_sigquit_are_planned_stops() {
    let cluster = lazy_cluster(1);
    let node = cluster.node(1);
    for (signal, key) in [(Signal::INT, "a"), (Signal::QUIT, "b")] {
        node.put(key, "unread").acknowledged();
        node.signal(signal);
        node.wait_for_clean_exit();
        node.start();
        node.get(key).assert_value("unread");
    }
}

#[test]
fn during_the_delay_a_node_is_not_ready_and_serves_as_before_until_ctrl_c() {
    let cluster = Cluster::of(3).redis().flag("--shutdown-delay", "1h").start();
    let (leader, followers) = cluster.settle();
    let epoch = leader.status().epoch;
    leader.signal(Signal::TERM);
    wait_until("it is not ready", || !is_ready(leader));
    let reply = leader.request("OPTIONS", "/readyz", &[], ());
    assert_mentions(&reply.assert_problem(503, "not_ready").detail(), &["stopping"]);

    leader.signal(Signal::TERM);
    holds_for(Duration::from_secs(1), "it leads and serves", || {
        assert_eq!(leader.request("GET", "/healthz", &[], ()).status, 200);
        assert_eq!(leader.redis().call("PING"), "+PONG");
        leader.put("key", "value").acknowledged().epoch == epoch
    });
    let index = leader.put("key", "last").acknowledged();
    leader.signal(Signal::INT);
    leader.wait_for_clean_exit();
    followers[0].get(&format!("key?after={index}")).assert_value("last");
}

#[test]
fn after_the_delay_a_node_stops_by_itself() {
    let cluster = Cluster::of(1).flag("--shutdown-delay", "1s").start();
    let signalled = Instant::now();
    cluster.node(1).terminate();
    assert!(signalled.elapsed() >= Duration::from_secs(1));
}
