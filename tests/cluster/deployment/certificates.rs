//! Certificates as openssl makes them.

use std::time::{Duration, SystemTime};

use ratchet_harness::{Cluster, Node, Shell, wait_until};

use super::proxy::blocks;
use crate::assert_mentions;

const PAGE: &str = include_str!("../../../docs/security.md");
const GOOD: &str = "db1.example.crt";

/// `issue FILE EDIT [ARGUMENT...]` signs the recipe's request again, with its extensions edited by
/// sed. `openssl ca` is the one command that takes any dates.
const ISSUE: &str = r#"
    issue() {
        printf '[ca]\ndefault_ca=it\n[it]\ndatabase=issued\nserial=ca.srl\nnew_certs_dir=.\n' >ca.cnf
        printf 'default_md=sha256\ndefault_days=1\npolicy=any\n[any]\nCN=supplied\n' >>ca.cnf
        : >issued
        sed "$2" db1.example.ext >edited.ext
        openssl ca -batch -notext -config ca.cnf -cert ca.crt -keyfile ca.key \
            -in db1.example.csr -extfile edited.ext -out "$1" "${@:3}"
    }
"#;

/// Each makes `bad.crt` for the recipe's key, and comes with words that must be in the warning.
const DEFECTIVE: [(&str, &str); 7] = [
    ("openssl req -x509 -key db1.example.key -subj /CN=localhost -out bad.crt", "CA:TRUE"),
    ("issue bad.crt /subjectAltName/d", "no subjectAltName"),
    ("issue bad.crt 's/serverAuth, //'", "without serverAuth"),
    ("issue bad.crt s/digitalSignature/keyAgreement/", "without digitalSignature"),
    ("issue bad.crt '' -startdate 200101000000Z -enddate 210101000000Z", "expired at 2021-01-01"),
    ("issue bad.crt '' -startdate 20900101000000Z -enddate 20910101000000Z", "until 2090-01-01"),
    (VERSION_1, "version 1"),
];

/// OpenSSL 3.2 and later make version 1 only when asked to.
const VERSION_1: &str = "
    old() { openssl req -x509 -key db1.example.key -subj /CN=localhost -config /dev/null -out bad.crt \"$@\"; }
    old -x509v1 || old";

/// Runs the recipe of the page, and copies its certificate to `node.crt`.
fn follow_recipe(cluster: &Cluster) -> Shell<'_> {
    let (shell, [recipe, _, _]) = (Shell::new(cluster), blocks(PAGE, "sh"));
    shell.run(&format!("{recipe}cp {GOOD} node.crt"));
    shell
}

fn launch(cluster: &Cluster, node: &Node, with_peers: bool) {
    let path = |name| cluster.sandbox.path(name).display().to_string();
    let [certificate, key, authority] = ["node.crt", "db1.example.key", "ca.crt"].map(path);
    let mut flags = vec![("--tls-cert", &*certificate), ("--tls-key", &key)];
    flags.extend(with_peers.then_some(("--peer-ca", &*authority)));
    node.launch(node.command(&flags));
    wait_until("it listens", || node.log().contains("https://"));
}

/// Whether the node shows its clients the certificate in this file.
fn shows(shell: &Shell, node: &Node, file: &str) -> bool {
    let shown = format!("(openssl s_client -connect {} || true) | openssl x509", node.address);
    shell.run(&shown) == shell.run(&format!("openssl x509 -in {file}"))
}

/// Installs a certificate, and waits for a new line in the log that has all of `words`.
#[track_caller]
fn install(shell: &Shell, node: &Node, file: &str, words: &[&str]) {
    let before = node.log().len();
    shell.run(&format!("cp {file} draft; mv draft node.crt"));
    let says = |line: &str| words.iter().all(|word| line.contains(word));
    wait_until(&format!("it logs {words:?}"), || node.log()[before..].lines().any(says));
}

#[test]
fn the_openssl_recipe_serves_clients_and_peers_without_a_warning() {
    let cluster = Cluster::of(3).build();
    let shell = follow_recipe(&cluster);
    cluster.nodes().iter().for_each(|node| launch(&cluster, node, true));
    shell.run("until ratchet --ca-file ca.crt put key value --durability disk; do sleep 0.1; done");
    shell.run(&format!("curl -sSf --cacert ca.crt https://{}/healthz", cluster.node(1).address));
    assert!(!cluster.node(1).log().contains("certificate"));
}

#[test]
fn a_defective_certificate_never_replaces_a_sound_one() {
    let cluster = Cluster::of(1).build();
    let (shell, node) = (follow_recipe(&cluster), cluster.node(1));
    launch(&cluster, node, true);
    for (make, cause) in DEFECTIVE {
        shell.run(&format!("{ISSUE}{make}"));
        install(
            &shell,
            node,
            "bad.crt",
            &["keeping the certificate for clients", "node.crt", cause],
        );
        assert!(shows(&shell, node, GOOD), "{cause}");
    }

    // These are wrong only for peers.
    let foreign = "openssl req -x509 -key ca.key -subj /CN=Other -out other.crt
        openssl x509 -req -in db1.example.csr -CA other.crt -CAkey ca.key -extfile db1.example.ext -out bad.crt";
    for (make, cause) in [
        ("issue bad.crt 's/, clientAuth//'", "without clientAuth"),
        (foreign, "not signed by an authority in --peer-ca"),
    ] {
        shell.run(&format!("{ISSUE}{make}"));
        install(&shell, node, "bad.crt", &["keeping the certificates for peers", cause]);
    }
}

#[test]
fn at_the_start_a_defect_is_explained_and_only_version_1_is_refused() {
    let cluster = Cluster::of(1).build();
    let (shell, node) = (follow_recipe(&cluster), cluster.node(1));
    for (make, cause) in DEFECTIVE {
        shell.run(&format!("{ISSUE}{make}; cp bad.crt node.crt"));
        if make == VERSION_1 {
            let serve = "ratchet serve --data-dir data --listen 127.0.0.1:0";
            let serve = format!("{serve} --tls-cert node.crt --tls-key db1.example.key");
            assert_mentions(&shell.fail(1, &serve), &["node.crt", cause, "`ratchet certs`"]);
        } else {
            launch(&cluster, node, true);
            assert_mentions(&node.log(), &["may refuse this node", "node.crt", cause]);
            node.kill();
        }
    }
}

#[test]
fn a_self_signed_certificate_works_for_curl_and_can_be_renewed() {
    let cluster = Cluster::of(1).build();
    let (shell, node) = (follow_recipe(&cluster), cluster.node(1));
    let self_sign = DEFECTIVE[0].0;
    let port = node.address.port();
    let curl = format!("curl -sSf --cacert bad.crt https://localhost:{port}/healthz");
    shell.run(&format!("{self_sign}; cp bad.crt node.crt"));
    launch(&cluster, node, false);
    shell.run(&curl);
    let said = shell.fail(4, &format!("ratchet -e localhost:{port} --ca-file bad.crt status"));
    assert_mentions(&said, &["an authority's certificate", "ratchet certs"]);
    assert!(!said.contains("OtherError"), "{said}");
    shell.run(self_sign);
    install(&shell, node, "bad.crt", &["reloaded"]);
    shell.run(&curl);
}

#[test]
fn a_certificate_that_is_installed_early_is_taken_when_it_becomes_valid() {
    let cluster = Cluster::of(1).shim().build();
    let (shell, node) = (follow_recipe(&cluster), cluster.node(1));
    launch(&cluster, node, false);
    let in_an_hour =
        humantime::format_rfc3339_seconds(SystemTime::now() + Duration::from_secs(3600));
    let start = in_an_hour.to_string().replace(['-', ':', 'T'], "");
    shell.run(&format!("{ISSUE}issue early.crt '' -startdate {start}"));
    install(&shell, node, "early.crt", &["keeping", "not valid until"]);

    node.shim().offset_wall_clock(7200);
    wait_until("it is taken", || shows(&shell, node, "early.crt"));
    assert_eq!(node.log().matches("keeping").count(), 1);
}
