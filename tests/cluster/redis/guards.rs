//! Tokens, TLS and limits hold through this protocol as through HTTP.

use std::thread;
use std::time::Duration;

use ratchet_harness::{Cluster, RedisConnection, RedisValue, Shell, wait_until};

use crate::{assert_mentions, is_durable};

const MEBIBYTE: usize = 1 << 20;

#[test]
fn tokens_are_passwords_and_can_be_taken_away() {
    let cluster = Cluster::of(1).redis().build();
    let (node, shell) = (cluster.node(1), Shell::new(&cluster));
    shell.run("echo alpha >full; echo beta >read");
    let [full, read] = ["full", "read"].map(|it| cluster.sandbox.path(it).display().to_string());
    node.launch(node.command(&[("--auth-token-file", &full), ("--read-token-file", &read)]));
    wait_until("it listens", || node.log().contains("redis://"));

    let mut connection = node.redis();
    for (command, reply) in [
        ("GET key", "-NOAUTH"),
        ("HELLO 3", "-NOAUTH"),
        ("AUTH alph", "-WRONGPASS"),
        ("AUTH beta; GET key", "+OK; $-1"),
        ("GETDEL key", "-NOPERM"),
        ("MULTI; FLUSHDB; EXEC", "-EXECABORT"),
        ("HELLO 3 AUTH default alpha; SET key 1; GET other", "+OK; _"),
    ] {
        assert_mentions(&connection.call(command), &[reply]);
    }
    shell.run("echo gamma >full");
    wait_until("it is revoked", || connection.call("GET key").starts_with("-NOAUTH"));
    connection.send("*1\r\n$20000\r\n").unwrap();
    assert_mentions(&connection.reply().unwrap(), &["unauthenticated bulk length"]);
    assert!(!node.log().contains("alph"));
}

#[test]
fn redis_cli_connects_over_tls() {
    let cluster = Cluster::of(1).redis().build();
    let (node, shell) = (cluster.node(1), Shell::new(&cluster));
    shell.run("ratchet certs . localhost");
    let [cert, key] = ["crt", "key"]
        .map(|it| cluster.sandbox.path(&format!("localhost.{it}")).display().to_string());
    node.launch(node.command(&[("--tls-cert", &cert), ("--tls-key", &key)]));
    wait_until("it listens", || node.log().contains("rediss://"));

    let cli = format!("redis-cli --tls --cacert ca.crt -p {}", node.redis_address.port());
    let script = format!("head -c 4000000 /dev/zero | {cli} -x set key; {cli} get key | wc -c");
    assert_eq!(shell.run(&script), "OK\n4000001\n");
    assert_mentions(&node.redis().call("PING"), &["only TLS"]);
}

#[test]
fn a_web_page_cannot_smuggle_commands_in() {
    let cluster = Cluster::of(1).redis().start();
    for start in ["POST / HTTP/1.1\r\n", "PUT / HTTP/1.1\r\nHost: localhost\r\n"] {
        let mut page = cluster.node(1).redis();
        page.send(format!("{start}\r\nSET key 1\r\n")).unwrap();
        while !page.is_closed() {}
    }
    cluster.node(1).get("key").assert_not_found();
}

#[test]
fn what_is_over_a_limit_is_refused_unbuffered_and_the_connection_goes_on() {
    let cluster = Cluster::of(1).redis().start();
    let node = cluster.node(1);
    let (mut connection, before) = (node.redis(), node.peak_memory_bytes());
    connection.send(format!("*3\r\n$3\r\nSET\r\n$3\r\nkey\r\n${}\r\n", 256 * MEBIBYTE)).unwrap();
    (0..256).for_each(|_| connection.send(vec![b'x'; MEBIBYTE]).unwrap());
    connection.send("\r\n").unwrap();
    assert_mentions(&connection.reply().unwrap(), &["over the limit"]);
    assert!(node.peak_memory_bytes() - before < 16 * MEBIBYTE);

    let long_key = format!("SET {} 1", "k".repeat(4097));
    for (command, reply) in [
        (&*long_key, "the limit is 4096"),
        ("SET '' 1", "the key is empty"),
        ("NOSUCH key; PING", "unknown command 'NOSUCH'"),
        // Too much for one transaction, so each runs alone.
        ("SETRANGE a 4194303 x; SETRANGE b 4194303 x; STRLEN a", ":4194304; :4194304; :4194304"),
        ("APPEND a x", "string exceeds"),
        ("MULTI; SET c 1; STRLEN a; STRLEN b; EXEC", "over the limit"),
        ("MGET a b", "*2 $4194304"),
        ("WATCH a b; MULTI; EXISTS a b; TTL a; DEL a b; EXEC", "*3 :2 :-1 :2"),
        ("MULTI; WAIT 0 0; EXEC", "-EXECABORT"),
    ] {
        assert_mentions(&connection.call(command), &[reply]);
    }

    let many = (0..10_000).map(|number| format!("SET {number} x NX GET"));
    let replies = connection.call(&format!("MULTI;{};EXEC", many.collect::<Vec<_>>().join(";")));
    assert_mentions(&replies, &["*10000 $-1"]);
}

#[test]
fn naming_a_large_value_many_times_makes_no_copies_and_breaks_no_link() {
    let cluster = Cluster::of(3).redis().start();
    let node = cluster.settle().1[0];
    let mut connection = node.redis();
    connection.call("SETRANGE big 4194303 x");
    let (names, before) = (["big"; 5000].join(" "), node.peak_memory_bytes());
    assert_mentions(&connection.call(&format!("MGET {names}")), &["over the limit"]);
    assert!(
        connection.call(&format!("MULTI; SET a 1; EXISTS {names}; EXEC")).ends_with("+OK :5000")
    );
    assert!(node.peak_memory_bytes() - before < 64 * MEBIBYTE);

    // The write has the read forwarded, whose reply would not fit in a message between nodes.
    let gets = ["GET big"; 5].join("; ");
    connection.call("SET a 2");
    let reply = connection.call(&format!("MULTI; GET a; SCAN x; {gets}; EXEC"));
    assert!(reply.len() > 20 * MEBIBYTE, "{reply:.200}");
}

#[test]
fn long_pipelines_of_large_values_are_served_side_by_side() {
    let cluster = Cluster::of(1).redis().start();
    let mut clients = [(); 2].map(|()| cluster.node(1).redis());
    let each =
        |command: &str| (0..40).map(|it| command.replace('?', &it.to_string())).collect::<Vec<_>>();
    clients[0].call(&each("SETRANGE ? 4000000 x").join(";"));
    // Together the replies are more than the node may hold.
    clients.iter_mut().for_each(|it| it.send(each("GET ?\r\n").concat()).unwrap());
    for client in &mut clients {
        (0..40).for_each(|_| assert!(matches!(client.value().unwrap(), RedisValue::Bulk(_))));
    }
}

#[test]
fn a_client_may_send_a_whole_pipeline_before_it_reads() {
    let cluster = Cluster::of(1).redis().start();
    let (mut connection, text) = (cluster.node(1).redis(), "x".repeat(10_000));
    connection.send(RedisConnection::encode(&["ECHO", &text]).repeat(3000)).unwrap();
    (0..3000).for_each(|_| assert!(connection.reply().unwrap().ends_with(&text)));
}

#[test]
fn an_idle_client_stays_and_one_that_stalls_goes_within_a_bound_on_memory() {
    let builder = Cluster::of(1).redis().flag("--client-timeout", "1s");
    let cluster = builder.flag("--request-timeout", "500ms").start();
    let node = cluster.node(1);
    let [mut idle, mut unfinished, mut in_multi, mut deaf] = [(); 4].map(|()| node.redis());
    // The disk may take longer than this node lets a request wait.
    let index = node.put("large", vec![0; MEBIBYTE]).acknowledged();
    wait_until("it is durable", || is_durable(node, index));
    let before = node.peak_memory_bytes();
    unfinished.send("*2\r\n$3\r\nGET\r\n").unwrap();
    in_multi.call("MULTI");
    deaf.send("GET large\r\n".repeat(2000)).unwrap();

    assert!(unfinished.is_closed() && in_multi.is_closed());
    wait_until("only the idle one is left", || {
        idle.call("INFO clients").contains("connected_clients:1\\r")
    });
    assert!(node.peak_memory_bytes() - before < 256 * MEBIBYTE);
    thread::sleep(Duration::from_secs(2));
    assert_eq!(idle.call("PING"), "+PONG");
}

#[test]
fn a_name_that_cannot_be_a_key_is_a_key_that_does_not_exist() {
    let cluster = Cluster::of(1).redis().start();
    let mut connection = cluster.node(1).redis();
    connection.call("SET key 1");
    for name in ["''".to_owned(), "k".repeat(4097)] {
        for (command, reply) in [
            ("GET ?; GETDEL ?; GETEX ? PERSIST", "$-1; $-1; $-1"),
            ("MGET ? key ?", "*3 $-1 $1 1 $-1"),
            ("EXISTS ? key; STRLEN ?; TYPE ?; TTL ?", ":1; :0; +none; :-2"),
            ("DEL ?; DELEX ? IFEQ 1; EXPIRE ? 1; PERSIST ?", ":0; :0; :0; :0"),
            ("RENAME ? key", "-ERR no such key"),
            ("WATCH ?; MULTI; GET ?; EXEC", "+OK; +OK; +QUEUED; *1 $-1"),
        ] {
            assert_eq!(connection.call(&command.replace('?', &name)), reply, "{command}");
        }
    }
}

#[test]
fn a_time_to_live_that_overflows_with_todays_date_is_refused() {
    let cluster = Cluster::of(1).redis().start();
    let mut connection = cluster.node(1).redis();
    connection.call("SET key 1");
    for (name, command) in [
        ("set", "SET key 2 PX 9223370300000000000"),
        ("setex", "SETEX key 9223370300000000 2"),
        ("getex", "GETEX key PX 9223370300000000000"),
        ("pexpire", "PEXPIRE key 9223370300000000000"),
    ] {
        let refusal = format!("-ERR invalid expire time in '{name}' command");
        assert_eq!(connection.call(command), refusal);
    }
    assert_eq!(connection.call("GET key; TTL key"), "$1 1; :-1");
}
