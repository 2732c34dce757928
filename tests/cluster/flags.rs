//! Settings come from flags or variables, and those that cannot be right stop a node at once.

use std::net::TcpListener;
use std::time::Duration;

use crate::{assert_mentions, is_durable};
use ratchet_harness::{Cluster, Shell, holds_for, ratchet, wait_until};

#[test]
fn every_flag_is_also_a_variable() {
    let cluster = Cluster::of(3).flag("--flush-interval", "5s").build();
    for node in cluster.nodes() {
        let mut command = ratchet("serve");
        for (flag, value) in &node.flags {
            let name = flag.trim_start_matches('-').replace('-', "_");
            command.env(format!("RATCHET_{}", name.to_uppercase()), value);
        }
        node.launch(command);
    }

    let (leader, _) = cluster.settle();
    assert!(leader.data_dir.join("FORMAT").exists());
    let index = leader.put("key", "value").acknowledged();
    holds_for(Duration::from_millis(200), "the flush waits", || !is_durable(leader, index));
}

#[test]
fn an_empty_variable_is_unset() {
    let cluster = Cluster::of(1).build();
    let (node, shell) = (cluster.node(1), Shell::new(&cluster));
    let help = shell.run("ratchet serve --help; ratchet get --help");
    let words = help.split(|it: char| !it.is_ascii_uppercase() && it != '_');
    let names: Vec<_> = words.filter(|it| it.starts_with("RATCHET_")).collect();
    assert!(names.contains(&"RATCHET_JOIN") && names.contains(&"RATCHET_TIMEOUT"), "{names:?}");

    let mut command = node.command(&[]);
    command.envs(names.iter().map(|name| (name, "")));
    node.launch(command);
    node.wait_until_listening();
    let export = format!("export {}=", names.join("= "));
    let lock = r#"ratchet -e $NODE lock job -- sh -c 'echo "${RATCHET_JOIN-unset}."'"#;
    assert_eq!(shell.run(&format!("{export}; {lock}")), ".\n");
    // `dev` has parsed its flags by the time that it objects to this one.
    let refusal =
        shell.fail(1, &format!("{export} RATCHET_NODES=; ratchet dev --active-set-size 1"));
    assert_mentions(&refusal, &["2 of 3 nodes"]);
}

#[test]
fn a_misspelt_variable_is_named_in_the_log_and_a_clients_variable_is_not() {
    let cluster = Cluster::of(1).build();
    let node = cluster.node(1);
    let mut command = node.command(&[]);
    command.envs([("RATCHET_CAHCE_SIZE", "1GiB"), ("RATCHET_TIMEOUT", "1s"), ("RATCHET_ID", "1")]);
    node.launch(command);
    node.wait_until_listening();
    assert_mentions(&node.log(), &["RATCHET_CAHCE_SIZE"]);
    assert_eq!(node.log().matches("ignoring the variable").count(), 1);
}

#[test]
fn a_flag_overrides_its_variable() {
    let cluster = Cluster::of(1).build();
    let node = cluster.node(1);
    let mut command = node.command(&[]);
    command.env("RATCHET_ID", "7");
    node.launch(command);
    node.wait_until_listening();
    assert_eq!(node.status().id, 1);
}

#[test]
fn without_peer_listen_a_node_listens_on_its_own_entry_in_peers() {
    let cluster = Cluster::of(3).build();
    for node in cluster.nodes() {
        let flags = node.flags.iter().filter(|it| *it.0 != "--peer-listen");
        let mut command = ratchet("serve");
        command.args(flags.flat_map(|(name, value)| [name, value.as_str()]));
        node.launch(command);
    }
    cluster.settle();
}

#[test]
fn settings_that_cannot_be_right_are_refused_by_name() {
    let cluster = Cluster::of(3).flag("--mark-out-timeout", "100ms").build();
    let node = cluster.node(1);
    let repeated_id = node.flags["--peers"].replace("3=", "2=");

    for (flag, value, named) in [
        ("--removal-timeout", "199ms", "--mark-out-timeout"),
        ("--active-set-size", "1", "majority"),
        ("--id", "4", "--peers"),
        ("--peers", &repeated_id, "--peers"),
        ("--peers", "1", "--peers"),
        ("--heartbeat-interval", "1h", "--election-timeout"),
        ("--flush-interval", "5", "--flush-interval"),
        ("--log-retention", "lots", "--log-retention"),
        ("--cache-size", "64", "unit"),
        ("--flush-intreval", "5ms", "--flush-interval"),
    ] {
        assert_mentions(&node.refusal(&[(flag, value)]), &[named]);
        assert!(!node.data_dir.exists(), "{flag} left a directory behind");
    }

    node.launch(node.command(&[("--removal-timeout", "200ms"), ("--active-set-size", "2")]));
    node.wait_until_listening();
}

#[test]
fn listening_beyond_loopback_needs_insecure() {
    let cluster = Cluster::of(3).build();
    let node = cluster.node(1);
    for (flag, address) in [("--listen", node.address), ("--peer-listen", node.peer_address)] {
        // With the port taken, even a node that failed to refuse could not open it to the world.
        let _taken = TcpListener::bind(address).unwrap();
        let everywhere = format!("0.0.0.0:{}", address.port());
        assert_mentions(&node.refusal(&[(flag, &everywhere)]), &["--insecure"]);
    }
}

#[test]
fn a_port_in_use_is_named() {
    let cluster = Cluster::of(3).build();
    let node = cluster.node(1);
    for address in [node.address, node.peer_address] {
        let _taken = TcpListener::bind(address).unwrap();
        assert_mentions(&node.refusal(&[]), &[&address.to_string(), "in use"]);
    }
}

#[test]
fn timeouts_change_by_a_rolling_restart_during_which_unequal_nodes_refuse_each_other() {
    let cluster = Cluster::of(3).start();
    cluster.node(1).put("key", "value").acknowledged();
    for node in cluster.nodes() {
        node.terminate();
        node.launch(node.command(&[("--removal-timeout", "1500ms")]));
        if node.id == 1 {
            wait_until("it says why", || node.log().contains("--removal-timeout 1.5s"));
            // At first it names the leader that it had before the restart.
            wait_until("it gives up on the leader", || node.status().leader.is_none());
            holds_for(Duration::from_millis(500), "it stays out", || {
                let status = node.status();
                status.leader.is_none() && !status.active
            });
        }
    }
    let (leader, _) = cluster.settle();
    leader.get("key").assert_value("value");
}
