//! How `ratchet import` gets into a Redis, and what it says when it cannot.

use std::fs;

use ratchet_harness::RedisServer;

use super::{Pair, send};
use crate::assert_mentions;

#[test]
fn a_password_comes_from_the_url_or_the_environment_and_is_never_printed() {
    let pair = Pair::start("--requirepass s3cret");
    pair.source().call("AUTH s3cret; SET a 1; ACL SETUSER a:b on >s3cret@/ ~* +@read +@connection");
    let without_auth =
        RedisServer::start_with(&pair.cluster.sandbox, 1, "--rename-command AUTH OTHER");
    let open = RedisServer::start_with(&pair.cluster.sandbox, 2, "");
    let shell = pair.shell();
    for (code, script, words) in [
        (0, "ratchet import redis://:s3cret@$SOURCE", "imported 1 key"),
        (0, "ratchet import redis://a%3Ab:s3cret%40%2F@$SOURCE --verify", "verified 1 key"),
        (0, "RATCHET_SOURCE_PASSWORD=s3cret ratchet import redis://$SOURCE", "imported 1 key"),
        (
            0,
            "RATCHET_SOURCE_PASSWORD=s3cret@/ ratchet import redis://a%3Ab@$SOURCE",
            "imported 1 key",
        ),
        (0, "RATCHET_SOURCE_PASSWORD=s3cret ratchet import --help", "RATCHET_SOURCE_PASSWORD"),
        (2, "ratchet import redis://$SOURCE", "needs a password"),
        (2, "ratchet import redis://:s3cret2@$SOURCE", "refuses the user or the password"),
        (2, &format!("ratchet import redis://:s3cret@{}", without_auth.address), "refuses"),
        (2, &format!("ratchet import redis://:s3cret@{}", open.address), "has no password"),
        (2, "ratchet import redis:/:s3cret@$SOURCE", "not of the form"),
        (2, "ratchet import redis://:s3cret@$SOURCE/x", "not of the form"),
    ] {
        let output = shell.fail(code, &format!("{script} >&2"));
        assert!(output.contains(words) && !output.contains("s3cret"), "{script}: {output}");
    }
}

#[test]
fn tls_checks_the_source_and_can_show_a_certificate() {
    let pair = Pair::start("");
    let shell = pair.shell();
    shell.run("ratchet certs tls source; ratchet certs other source");
    let arguments = "--port 0 --tls-port PORT --tls-cert-file tls/source.crt \
                     --tls-key-file tls/source.key --tls-ca-cert-file tls/ca.crt";
    let secure = RedisServer::start_with(&pair.cluster.sandbox, 1, arguments);
    shell.run(&format!(
        "redis-cli -p {} --tls --cacert tls/ca.crt --cert tls/source.crt --key tls/source.key SET a 1",
        secure.address.port()
    ));
    let import =
        |scheme, options| format!("ratchet import {scheme}://{} {options}", secure.address);

    for options in ["", "--source-ca-file other/ca.crt"] {
        assert_mentions(&shell.fail(2, &import("rediss", options)), &["--source-ca-file"]);
    }
    assert_mentions(&shell.fail(4, &import("redis", "")), &["rediss://"]);
    assert_mentions(
        &shell.fail(2, &import("redis", "--source-ca-file tls/ca.crt")),
        &["rediss://"],
    );
    let plain = "ratchet import rediss://$SOURCE --source-timeout 1s || echo failed";
    assert_mentions(&shell.fail(0, plain), &["use redis://"]);
    let anonymous = import("rediss", "--source-ca-file tls/ca.crt || echo failed");
    assert_mentions(&shell.fail(0, &anonymous), &["--source-cert-file"]);
    assert_eq!(pair.ratchet().call("DBSIZE"), ":0");

    let options = "--source-ca-file tls/ca.crt --source-cert-file tls/source.crt \
                   --source-key-file tls/source.key --verify";
    shell.run(&import("rediss", options));
    assert_eq!(pair.ratchet().call("GET a"), "$1 1");
}

#[test]
fn a_source_that_refuses_commands_is_copied_as_far_as_it_allows() {
    let pair = Pair::start("");
    let (shell, source) = (pair.shell(), &mut pair.source());
    source.call("SELECT 9; SET nine 1; SELECT 0; SET zero 1");
    let mut import_with = |code, rights: &str| {
        let user = format!("ACL SETUSER u reset on >p +@read +@connection {rights}");
        send(source, &user.split(' ').map(str::as_bytes).collect::<Vec<_>>());
        pair.ratchet().call("FLUSHALL");
        let output = shell.fail(code, "ratchet import redis://u:p@$SOURCE --verify >&2");
        (output, pair.ratchet().call("EXISTS zero; SELECT 9; EXISTS nine").replace("; +OK;", ""))
    };
    for (code, rights, words, stored) in [
        (0, "~*", "imported 2 keys", ":1 :1"),
        (0, "~* -dbsize -hello -ping", "imported 2 keys", ":1 :1"),
        (0, "~* -select", "from number 1 on are not read", ":1 :0"),
        (9, "~* -select +info", "database 9, all of its 1 key", ":1 :0"),
        (9, "~nine", "database 0, key `zero`: the source answers: NOPERM", ":0 :1"),
        (2, "~* -scan", "cannot be scanned", ":0 :0"),
    ] {
        let (output, found) = import_with(code, rights);
        assert!(output.contains(words) && found == stored, "{rights}: {found}: {output}");
    }
}

#[test]
fn what_is_no_standalone_redis_is_refused_by_name() {
    let pair = Pair::start("");
    let (shell, sandbox) = (pair.shell(), &pair.cluster.sandbox);
    let arguments =
        format!("--cluster-enabled yes --cluster-port {}", sandbox.ports.redis(38).port());
    let shard = RedisServer::start_with(sandbox, 2, &arguments);
    fs::write(sandbox.path("sentinel.conf"), "").unwrap();
    let sentinel = RedisServer::start_with(sandbox, 1, "sentinel.conf --sentinel");
    shard.connect().call("ACL SETUSER reader on >p ~* +@read +@connection");
    for (code, source, words) in [
        (2, shard.address.to_string(), "Redis Cluster"),
        (2, format!("reader:p@{}/0", shard.address), "Redis Cluster"),
        (2, sentinel.address.to_string(), "Sentinel"),
        (2, sandbox.ports.redis(1).to_string(), "is Ratchet"),
        (2, sandbox.ports.http(1).to_string(), "does not speak Redis's protocol"),
        (4, sandbox.ports.redis(39).to_string(), "cannot be reached"),
    ] {
        assert_mentions(&shell.fail(code, &format!("ratchet import redis://{source}")), &[words]);
    }
    assert_mentions(&shell.fail(2, "echo | ratchet import --verify"), &["need a URL"]);
    assert_mentions(&shell.fail(2, "ratchet import redis://$SOURCE --leased-ttl 1h"), &["etcd"]);
}
