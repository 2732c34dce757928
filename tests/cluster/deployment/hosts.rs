//! `--allowed-hosts`

use ratchet_harness::Cluster;

use crate::assert_mentions;

#[test]
fn a_node_without_tokens_answers_to_the_listed_names_and_no_others() {
    let cluster = Cluster::of(1).flag("--allowed-hosts", "node1, DB.example:7401").start();
    let ask = |host| cluster.node(1).request("GET", "/v1/status", &[("Host", host)], ());
    for host in ["node1:7401", "db.example", "db.example.:80", "localhost", "10.0.0.1:7401"] {
        assert_eq!(ask(host).status, 200, "{host}");
    }
    for host in ["page.example:7401", "node1.page.example", "a.db.example", "node"] {
        let reply = ask(host);
        assert_mentions(&reply.assert_problem(403, "foreign_host").detail(), &["--allowed-hosts"]);
    }
}

#[test]
fn what_is_no_name_is_refused() {
    let cluster = Cluster::of(1).build();
    for list in ["*", "*.example", "http://db1", "db1 db2", "db1,,db2"] {
        assert_mentions(&cluster.node(1).refusal(&[("--allowed-hosts", list)]), &["whole names"]);
    }
}
