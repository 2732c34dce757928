//! Behind nginx and HAProxy.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::{fs, thread};

use ratchet_harness::{Cluster, RawConnection, RedisConnection, Shell, Watcher, wait_until};

use super::proxy::{Kind, Proxy};
use crate::assert_mentions;

#[test]
fn the_documented_set_ups_pass_everything_on_unchanged() {
    let cluster = Cluster::of(3).redis().flag("--allowed-hosts", "proxy.example").start();
    let longest = "%FF".repeat(4096);
    let keys =
        ["a//b", "a/../b", "a/./", "a%2F..%2Fc", "a%252Fb", "a%20+%3F%0A", "ratchet/a", &longest];
    let largest = vec![7; 4 << 20];
    for kind in Kind::ALL {
        let proxy = Proxy::before(&cluster, kind);
        for (root, key) in ["", "/ratchet"].into_iter().flat_map(|it| keys.map(|key| (it, key))) {
            let path = format!("{root}/v1/kv/{key}?durability=disk");
            let index = proxy.request("PUT", &path, &[], "value").acknowledged();
            let stored = cluster.node(1).get(&format!("{key}?after={index}"));
            assert_eq!(stored.assert_value("value").update_index(), index, "{kind:?} {path}");
        }
        let index = proxy.put("large", &largest).acknowledged();
        proxy.get(&format!("large?after={index}")).assert_value(&largest);

        let mut watcher = Watcher::open(proxy.address, "prefix=watched");
        let index = proxy.put("watched", "value").acknowledged();
        assert_eq!(watcher.events().0, index);

        let from_a_page = |host: &str| {
            let headers = [("Host", host), ("Origin", &format!("http://{host}"))];
            proxy.request("POST", "/v1/incr/visits", &headers, "")
        };
        from_a_page("proxy.example:7400").acknowledged();
        from_a_page("page.example:7400").assert_problem(403, "foreign_host");

        let mut redis = RedisConnection::try_open(proxy.redis_address).unwrap();
        assert_eq!(redis.call("SET count 1; INCR count"), "+OK; :2");
        Shell::new(&cluster).run(&format!("ratchet -e {} backup {kind:?}", proxy.address));
    }
}

#[test]
fn the_documented_set_ups_pass_over_a_node_that_is_down() {
    let cluster = Cluster::of(3).redis().start();
    cluster.settle().1[0].terminate();
    for kind in Kind::ALL {
        let proxy = Proxy::before(&cluster, kind);
        for value in ["a", "b", "c", "d"] {
            let index = proxy.put("key", value).acknowledged();
            proxy.get(&format!("key?after={index}")).assert_value(value);
        }
    }
}

#[test]
fn the_documented_set_ups_never_repeat_a_write() {
    // In place of the nodes: servers that pass health checks, and die on any other request.
    let cluster = Cluster::of(3).build();
    static WRITES: AtomicU32 = AtomicU32::new(0);
    let take = |mut stream: TcpStream| {
        let lines = BufReader::new(&stream).lines().map_while(Result::ok);
        let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
        match head.first() {
            Some(line) if line.contains("/v1/") => drop(WRITES.fetch_add(1, Relaxed)),
            _ => drop(stream.write_all(b"HTTP/1.0 200 OK\r\n\r\n")),
        }
    };
    for node in cluster.nodes() {
        let listener = TcpListener::bind(node.address).unwrap();
        thread::spawn(move || listener.incoming().flatten().for_each(take));
    }
    for kind in Kind::ALL {
        let proxy = Proxy::before(&cluster, kind);
        for method in ["PUT", "DELETE"] {
            let empty = [("Content-Length", "0")];
            let reply = RawConnection::begin(proxy.address, method, "/v1/kv/key", &empty).reply();
            assert_eq!((reply.status, WRITES.swap(0, Relaxed)), (502, 1), "{kind:?} {method}");
        }
    }
}

#[test]
fn no_request_fails_in_a_rolling_restart_behind_haproxy() {
    let cluster = Cluster::of(3).redis().flag("--shutdown-delay", "5s").start();
    let proxy = Proxy::before(&cluster, Kind::HaProxy);
    let restarted = AtomicBool::new(false);
    let count = |key: &str| {
        let mut count = 0;
        while !restarted.load(Relaxed) {
            let index = proxy.post(&format!("/v1/incr/{key}")).acknowledged();
            count += 1;
            proxy.get(&format!("{key}?after={index}")).assert_value(count.to_string());
        }
        count
    };
    thread::scope(|scope| {
        let clients = ["a", "b"].map(|key| scope.spawn(move || count(key)));
        let restarts = scope.spawn(|| {
            for node in cluster.nodes() {
                node.terminate();
                node.start();
                let line = format!("Server ratchet/db{} is UP", node.id);
                wait_until("HAProxy uses it again", || proxy.log().contains(&line));
            }
        });
        let outcome = restarts.join();
        restarted.store(true, Relaxed);
        outcome.unwrap();
        assert!(clients.into_iter().all(|client| client.join().unwrap() > 0));
    });
}

#[test]
fn a_watch_flows_through_an_nginx_that_has_only_proxy_pass() {
    let cluster = Cluster::of(1).start();
    let proxy = Proxy::bare_nginx(&cluster);
    let mut watcher = Watcher::open(proxy.address, "");
    let index = proxy.put("key", "value").acknowledged();
    assert_eq!(watcher.events().0, index);
}

#[test]
fn import_fits_its_batches_to_a_proxy_and_names_a_value_that_cannot_fit() {
    let cluster = Cluster::of(1).start();
    let (proxy, mut shell) = (Proxy::bare_nginx(&cluster), Shell::new(&cluster));
    shell.variables.push(("RATCHET_ENDPOINTS", proxy.url("")));
    let line = |key: &str, value: &str| format!("{{\"key\":\"{key}\",\"value\":\"{value}\"}}\n");
    // Escaped, these values take twice their size, so a first batch is over nginx's 1 MiB.
    let lines = (0..150).map(|at| {
        line(&format!("key/{at}"), &"\\n".repeat(10_000)) + &line("last", &at.to_string())
    });
    fs::write(cluster.sandbox.path("keys"), lines.collect::<String>()).unwrap();
    assert_mentions(&shell.run("ratchet import keys"), &["300 keys"]);
    assert_mentions(&proxy.log(), &["too large body"]);
    assert_eq!(shell.run("ratchet list --keys | wc -l; ratchet get last"), "151\n149");

    let lines = line("small", "value") + &line("photo", &"x".repeat(4 << 20));
    fs::write(cluster.sandbox.path("keys"), lines).unwrap();
    let refusal = shell.fail(2, "ratchet import keys");
    assert_mentions(
        &refusal,
        &["proxy", "`photo`", "client_max_body_size", "some keys may be stored"],
    );
}
