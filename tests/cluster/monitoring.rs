//! Health checks, metrics and the log.

use std::time::Duration;

use ratchet_harness::{Cluster, Node, Shell, holds_for, wait_for, wait_until};
use serde_json::Value;

use crate::lazy_cluster;

fn get(node: &Node, path: &str) -> u16 {
    node.request("GET", path, &[], ()).status
}

fn metrics(node: &Node) -> String {
    String::from_utf8(node.request("GET", "/metrics", &[], ()).body).unwrap()
}

pub fn sample(node: &Node, series: &str) -> Option<f64> {
    sample_in(&metrics(node), series)
}

fn sample_in(page: &str, series: &str) -> Option<f64> {
    page.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
}

#[test]
fn a_node_that_is_cut_off_is_alive_but_not_ready() {
    let cluster = Cluster::of(3).start();
    let (leader, followers) = cluster.settle();
    assert_eq!([get(followers[0], "/healthz"), get(followers[0], "/readyz")], [200, 200]);

    cluster.isolate(followers[0]);
    wait_until("it is not ready", || get(followers[0], "/readyz") == 503);
    followers[0].request("GET", "/readyz", &[], ()).assert_problem(503, "not_ready");
    assert_eq!([get(followers[0], "/healthz"), get(leader, "/readyz")], [200, 200]);
    let removals = || sample(leader, "ratchet_active_set_removals_total");
    wait_until("it is removed", || removals() == Some(1.0));
    assert_eq!(sample(leader, "ratchet_active_set_size"), Some(2.0));

    cluster.heal_all();
    wait_until("it is ready", || get(followers[0], "/readyz") == 200);
}

#[test]
fn a_node_that_passes_its_reads_on_is_ready() {
    let cluster = Cluster::of(3).flag("--active-set-size", 2).start();
    let outsider = cluster.settle().1.into_iter().find(|it| !it.status().active).unwrap();
    wait_until("it is ready", || get(outsider, "/readyz") == 200);
    assert_eq!(sample(outsider, "ratchet_active"), Some(0.0));
}

#[test]
fn metrics_follow_requests_and_count_the_writes_that_a_deposed_leader_lost() {
    let cluster = lazy_cluster(3);
    let (leader, followers) = cluster.settle();
    leader.put("kept", "").acknowledged();
    leader.get("kept").assert_value("");
    leader.get("missing").assert_not_found();
    for key in ["a", "b", "c"] {
        leader.put(key, "").acknowledged();
    }
    cluster.isolate(leader);
    for (series, value) in [
        ("ratchet_request_duration_seconds_count{operation=\"Put\"}", 4.0),
        ("ratchet_request_errors_total{code=\"not_found\"}", 1.0),
        ("ratchet_reads_total", 2.0),
        ("ratchet_reads_that_waited_total", 1.0),
        ("ratchet_durable_index_lag", 3.0),
        ("ratchet_lost_writes_total", 0.0),
    ] {
        assert_eq!(sample(leader, series), Some(value), "{series}");
    }

    cluster.settle_among(&followers);
    cluster.heal_all();
    wait_until("it counts them", || sample(leader, "ratchet_lost_writes_total") == Some(3.0));
    wait_until("it says so", || leader.log().contains("3 unread writes"));
}

#[test]
fn metrics_show_a_slow_disk_and_a_wrong_clock() {
    let cluster = Cluster::of(3).shim().start();
    let (leader, followers) = cluster.settle();
    let slow_fsyncs = || {
        let page = metrics(followers[0]);
        let quick = sample_in(&page, "ratchet_fsync_duration_seconds_bucket{le=\"0.025\"}");
        sample_in(&page, "ratchet_fsync_duration_seconds_count").unwrap() - quick.unwrap()
    };
    let before = slow_fsyncs();
    followers[0].shim().delay_fsync(Duration::from_millis(30));
    leader.put("key", "").acknowledged();
    wait_until("a slow fsync shows", || slow_fsyncs() > before);

    followers[1].shim().offset_wall_clock(60);
    let series = format!("ratchet_clock_offset_seconds{{peer=\"{}\"}}", followers[1].id);
    wait_until("the offset shows", || sample(leader, &series).map(f64::round) == Some(60.0));
}

#[test]
fn metrics_show_what_a_node_holds() {
    let cluster = Cluster::of(1).redis().start();
    let (node, mut blocked) = (cluster.node(1), cluster.node(1).redis());
    node.redis().call("MSET a 1 b 2; SELECT 3; SET c 3 EX 1000; SADD d 4; SADD e 5");
    blocked.send("BLPOP queue 0\r\n").unwrap();
    for (series, value) in [
        ("ratchet_keys{db=\"0\"}", 2.0),
        ("ratchet_keys{db=\"3\"}", 3.0),
        ("ratchet_expiring_keys{db=\"3\"}", 1.0),
        ("ratchet_overdue_keys", 0.0),
        ("ratchet_blocked_clients", 1.0),
        ("ratchet_cluster_version", 2.0),
    ] {
        wait_until(series, || sample(node, series) == Some(value));
    }
    for [part, whole] in [
        ["cache", "cache_capacity"],
        ["cache", "resident_memory"],
        ["data", "disk_size"],
        ["disk_available", "disk_size"],
    ] {
        let [part, whole] = [part, whole]
            .map(|name| wait_for(name, || sample(node, &format!("ratchet_{name}_bytes"))));
        assert!(0.0 < part && part <= whole, "{part} of {whole}");
    }
    let version = Shell::new(&cluster).run("ratchet --version");
    let (version, commit) =
        version.trim_end_matches(")\n").strip_prefix("ratchet ").unwrap().split_once(" (").unwrap();
    assert_eq!(
        sample(node, &format!("ratchet_build_info{{commit={commit:?},version={version:?}}}")),
        Some(1.0)
    );
}

#[test]
fn metrics_say_when_each_certificate_ends_and_follow_a_renewal() {
    let cluster = Cluster::of(1).build();
    let (node, shell) = (cluster.node(1), Shell::new(&cluster));
    shell.run("ratchet certs . localhost --days 10");
    let [cert, key, ca] = ["localhost.crt", "localhost.key", "ca.crt"]
        .map(|it| cluster.sandbox.path(it).display().to_string());
    node.launch(node.command(&[("--tls-cert", &cert), ("--tls-key", &key), ("--peer-ca", &ca)]));
    wait_until("it listens", || node.log().contains("https://"));
    let shows_end_of = |label: &str, file: &str| {
        let end = shell.run(&format!(
            "date +%s -d \"$(openssl x509 -noout -enddate -in {file} | cut -d= -f2)\""
        ));
        let metrics =
            shell.run("curl --noproxy '*' -fsS --cacert ca.crt ${NODE/http/https}/metrics");
        metrics.contains(&format!(
            "ratchet_certificate_expiry_timestamp_seconds{{certificate={label:?}}} {end}"
        ))
    };
    assert!(shows_end_of("clients", &cert) && shows_end_of("peer_ca", &ca));
    shell.run("ratchet certs . localhost --days 20");
    wait_until("the new end shows", || {
        shows_end_of("clients", &cert) && shows_end_of("peers", &cert)
    });
}

#[test]
fn promtool_takes_the_metrics_and_the_alert_rules_name_no_others() {
    let cluster = Cluster::of(3).start();
    let (node, shell) = (cluster.node(1), Shell::new(&cluster));
    node.get("missing").assert_not_found();
    wait_until("it has timed a peer", || metrics(node).contains("ratchet_round_trip_seconds{"));
    shell.run("curl --noproxy '*' -fsS $NODE/metrics | promtool check metrics");

    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/deploy/alerts.yml");
    shell.run(&format!("promtool check rules '{path}'"));
    let (rules, metrics) = (std::fs::read_to_string(path).unwrap(), metrics(node));
    let words = |text: &str| -> Vec<String> {
        let words = text.split(|it: char| !it.is_ascii_alphanumeric() && it != '_');
        words.filter(|it| it.starts_with("ratchet_")).map(Into::into).collect()
    };
    let (named, mut known) = (words(&rules), words(&metrics));
    // Only a node with TLS has it, as in the test above.
    known.push("ratchet_certificate_expiry_timestamp_seconds".into());
    assert!(!named.is_empty() && named.iter().all(|it| known.contains(it)), "{named:?}");
}

#[test]
fn the_alerts_fire_when_they_should() {
    let cluster = Cluster::of(1).alone().build();
    let cases = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/cluster/deployment/alerts.yml");
    Shell::new(&cluster).run(&format!("promtool test rules '{cases}' >&2"));
}

#[test]
fn the_log_can_be_json_and_is_quiet_when_all_is_well() {
    let cluster = Cluster::of(1).flag("--log-format", "json").start();
    let node = cluster.node(1);
    wait_until("it has started", || {
        ["leading epoch", "the cluster has version"].iter().all(|it| node.log().contains(it))
    });
    let log = node.log();
    for line in log.lines().map(|it| serde_json::from_str::<Value>(it).unwrap()) {
        assert_eq!(line["node"], 1);
        assert!(["time", "level", "message"].iter().all(|&it| line[it].is_string()), "{line}");
    }
    holds_for(Duration::from_millis(500), "the log is quiet", || {
        node.put("key", "value").acknowledged();
        node.get("missing").assert_not_found();
        // A busy machine may rightly be told of a slow fsync.
        node.log()[log.len()..].lines().all(|it| it.contains("fsync"))
    });
}
