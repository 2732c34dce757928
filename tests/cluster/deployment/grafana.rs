//! `deploy/grafana.json`, against a real Prometheus that scrapes a cluster with TLS and users.

use std::fs;

use ratchet_harness::{Client, Cluster, Shell, wait_until};
use serde_json::{Value, json};

/// Some of everything that a panel shows, until the script is dropped.
const LOAD: &str = r#"
    export REDISCLI_AUTH=$(<app)
    while sleep 0.2; do
        printf 'INCR counter\nGET counter\nLPUSH counter wrong-type\n' | redis-cli -p $PORT --user app --tls --cacert ca.crt
    done"#;

#[test]
fn every_query_of_the_dashboard_gets_figures_from_prometheus() {
    let cluster = Cluster::of(3).redis().build();
    let mut shell = Shell::new(&cluster);
    shell.run("ratchet certs . localhost; ratchet users add prometheus >secret; ratchet users add app --write 0 >app");
    let path = |name| cluster.sandbox.path(name).display().to_string();
    let [cert, key, users] = ["localhost.crt", "localhost.key", "users.toml"].map(path);
    for node in cluster.nodes() {
        node.launch(node.command(&[
            ("--tls-cert", &cert),
            ("--tls-key", &key),
            ("--users-file", &users),
        ]));
    }
    let targets: Vec<_> = cluster.nodes().iter().map(|node| node.address.to_string()).collect();
    let job = json!({
        "job_name": "ratchet",
        "scrape_interval": "1s",
        "scheme": "https",
        "tls_config": { "ca_file": "ca.crt" },
        "authorization": { "credentials_file": "secret" },
        "static_configs": [{ "targets": targets }],
    });
    fs::write(path("prometheus.yml"), json!({ "scrape_configs": [job] }).to_string()).unwrap();
    let prometheus = Client::new(cluster.sandbox.ports.redis(30));
    let _prometheus = shell.spawn(&format!(
        "exec prometheus --config.file prometheus.yml --storage.tsdb.path tsdb --web.listen-address {}",
        cluster.sandbox.ports.redis(30)
    ));
    wait_until("it listens", || cluster.node(1).log().contains("rediss://"));
    shell.variables.push(("PORT", cluster.node(1).redis_address.port().to_string()));
    let _load = shell.spawn(LOAD);

    let dashboard: Value =
        serde_json::from_str(include_str!("../../../deploy/grafana.json")).unwrap();
    let panels = dashboard["panels"].as_array().unwrap().iter();
    let queries: Vec<_> = panels.filter_map(|it| it["targets"].as_array()).flatten().collect();
    assert!(queries.len() >= 25);
    for query in queries {
        let text = query["expr"]
            .as_str()
            .unwrap()
            .replace("$instance", ".*")
            .replace("$__rate_interval", "1m");
        let encoded: String = text.bytes().map(|byte| format!("%{byte:02x}")).collect();
        wait_until(&text, || {
            let reply =
                prometheus.try_request("GET", &format!("/api/v1/query?query={encoded}"), &[], ());
            let Some(reply) = reply.ok().filter(|it| it.status != 503) else { return false };
            assert_eq!(reply.status, 200, "{text}: {reply:?}");
            let first = &reply.json::<Value>()["data"]["result"][0];
            // A label that the legend names must be there too.
            let labels = query["legendFormat"].as_str().unwrap().split("{{").skip(1);
            let mut labels = labels.map(|rest| rest.split("}}").next().unwrap());
            first["value"][1].as_str().is_some_and(|figure| figure != "NaN")
                && labels.all(|label| first["metric"][label].is_string())
        });
    }
}
