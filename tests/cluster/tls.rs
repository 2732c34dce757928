//! TLS for clients and between peers, with the certificates of `ratchet certs`.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use ratchet_harness::{Cluster, Node, Shell, wait_until};

use crate::assert_mentions;

fn launch(cluster: &Cluster, node: &Node, own: &str, trusted: &str) {
    let path = |name: String| cluster.sandbox.path(&name).display().to_string();
    node.launch(node.command(&[
        ("--tls-cert", &path(format!("{own}/localhost.crt"))),
        ("--tls-key", &path(format!("{own}/localhost.key"))),
        ("--peer-ca", &path(format!("{trusted}/ca.crt"))),
    ]));
}

/// The authority in `ours` signs these nodes, and the one in `theirs` none.
fn start<'a>(cluster: &'a Cluster, ids: &[u64]) -> Shell<'a> {
    let mut shell = Shell::new(cluster);
    shell.run("ratchet certs ours localhost; ratchet certs theirs localhost");
    ids.iter().for_each(|&id| launch(cluster, cluster.node(id), "ours", "ours"));
    shell.variables.push(("RATCHET_CA_FILE", "ours/ca.crt".into()));
    shell.run("until ratchet status; do sleep 0.1; done");
    shell
}

#[test]
fn clients_and_peers_use_tls_and_a_client_without_it_is_told_so() {
    let cluster = Cluster::of(3).spares(1).build();
    let (shell, node) = (start(&cluster, &[1, 2, 3, 4]), cluster.node(1));
    shell.run(&format!(
        "head -c 4194304 /dev/urandom >value
         curl -sSf --cacert ours/ca.crt -X PUT --data-binary @value 'https://{}/v1/kv/key?durability=disk'
         until ratchet members promote 4; do sleep 0.1; done
         ratchet -e {} get key --consistency eventual | cmp -n 4194304 value -
         ratchet backup file",
        node.address,
        cluster.node(4).address,
    ));

    node.get("key").assert_problem(400, "tls_required");
    assert_mentions(&shell.fail(2, "unset RATCHET_CA_FILE; ratchet get key"), &["https://"]);
    assert_mentions(&shell.fail(4, "ratchet --ca-file theirs/ca.crt get key"), &["cluster's CA"]);
    assert_mentions(&shell.fail(2, "ratchet --ca-file value get key"), &["\"value\""]);
    let mode =
        fs::metadata(cluster.sandbox.path("ours/localhost.key")).unwrap().permissions().mode();
    assert_eq!(mode & 0o777, 0o600);
}

#[test]
fn a_peer_without_a_certificate_of_the_cluster_is_kept_out() {
    let cluster = Cluster::of(3).spares(2).build();
    let shell = start(&cluster, &[1, 2, 3]);
    let [foreign, plain] = [4, 5].map(|id| cluster.node(id));
    launch(&cluster, foreign, "theirs", "ours");
    plain.start();
    wait_until("the newcomer says why", || foreign.log().contains("TLS failed"));
    for cause in ["TLS failed", "does not use TLS"] {
        wait_until("the member says why", || cluster.node(1).log().contains(cause));
    }
    wait_until("the plain node says why", || plain.log().contains("--peer-ca"));

    // TLS, but no certificate at all. A peer would be greeted with the protocol's name.
    let port = cluster.node(1).peer_address;
    let anonymous = format!("curl -s --http0.9 --cacert ours/ca.crt https://{port} || true");
    assert_eq!(shell.run(&anonymous), "");
    let members =
        format!("ratchet -e {} members --json | jq '.members | length'", cluster.node(1).address);
    assert_eq!(shell.run(&members), "3\n");
}

#[test]
fn certificates_reload_without_a_restart_and_a_bad_file_changes_nothing() {
    let cluster = Cluster::of(3).build();
    let (shell, node) = (start(&cluster, &[1, 2]), cluster.node(1));
    shell.run("cp ours/ca.crt old-ca.crt; echo rubbish >ours/localhost.crt");
    wait_until("it warns", || node.log().contains("keeping the certificate for clients"));
    shell.run("ratchet put key value");

    // A whole new authority. Node 3 gets in only if both ends of both others have changed over.
    shell.run("cp theirs/* ours/");
    launch(&cluster, cluster.node(3), "theirs", "theirs");
    shell.run("until [ \"$(ratchet members | grep -c held)\" = 3 ]; do sleep 0.1; done");
    shell.run("until ! ratchet --ca-file old-ca.crt status; do sleep 0.1; done");
    assert_mentions(&shell.run("ratchet get key"), &["value"]);
}

#[test]
fn files_that_do_not_fit_are_refused_by_name() {
    let cluster = Cluster::of(1).build();
    let shell = Shell::new(&cluster);
    shell.run("ratchet certs a one two; cp -r a before; ratchet certs a one,10.0.0.1 --days 3");
    shell.run("cmp a/ca.crt before/ca.crt; cmp a/one.key before/one.key; ! cmp -s a/one.crt before/one.crt");

    let serve = "ratchet serve --data-dir data --listen 127.0.0.1:0";
    for (flags, cause) in [
        ("--tls-cert a/one.crt --tls-key a/two.key", "two.key"),
        ("--tls-cert a/one.key --tls-key a/one.key", "no certificate"),
        ("--tls-cert a/one.crt --tls-key a/one.crt", "no unencrypted private key"),
        ("--tls-cert missing --tls-key a/one.key", "missing"),
        ("--peer-ca a/ca.crt", "--tls-cert"),
    ] {
        assert_mentions(&shell.fail(1, &format!("{serve} {flags}")), &[cause]);
    }
    for host in ["../up", "db1:7501", "ca", "''"] {
        shell.fail(2, &format!("ratchet certs a {host}"));
    }
    let foreign = "ratchet certs b one; cp b/ca.crt a; ratchet certs a one";
    assert_mentions(&shell.fail(1, foreign), &["not an authority that this command made"]);
    assert_mentions(&shell.fail(1, "rm a/ca.key; ratchet certs a one"), &["ca.key"]);
}
