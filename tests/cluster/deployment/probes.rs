//! Health checks and metrics, as load balancers and Prometheus ask for them.

use std::io::Write;
use std::net::TcpStream;

use ratchet_harness::{Cluster, RawConnection, wait_until};

use crate::monitoring::sample;

#[test]
fn health_checks_take_any_method_that_load_balancers_use() {
    let cluster = Cluster::of(1).start();
    for path in ["/healthz", "/readyz"] {
        for method in ["GET", "HEAD", "OPTIONS"] {
            assert_eq!(
                cluster.node(1).request(method, path, &[], ()).status,
                200,
                "{method} {path}"
            );
        }
    }
}

#[test]
fn probes_are_answered_however_many_connections_idle_and_the_node_says_that_it_is_full() {
    let cluster = Cluster::of(1).redis().flag("--max-connections", 3).start();
    let node = cluster.node(1);
    let refused = || sample(node, "ratchet_connections_refused_total").unwrap();
    let ask_anew = |path| RawConnection::begin(node.address, "GET", path, &[]).reply();
    assert_eq!(refused(), 0.0);

    // Each round alone is more than the node has room for past its limit.
    let mut idlers = Vec::new();
    for (address, start) in [
        (node.address, ""),
        (node.address, "GET /healthz HTTP/1.1\r\n"),
        (node.address, "GET /healthz HTTP/1.1\r\n\r\n"),
        (node.redis_address, ""),
    ] {
        for _ in 0..100 {
            let mut stream = TcpStream::connect(address).unwrap();
            stream.write_all(start.as_bytes()).unwrap();
            // A whole probe is answered, and its connection is then left open.
            if start.ends_with("\r\n\r\n") {
                assert_eq!(stream.peek(&mut [0]).unwrap(), 1);
            }
            idlers.push(stream);
        }
        for path in ["/healthz", "/readyz", "/metrics"] {
            assert_eq!(ask_anew(path).status, 200, "{path} after {start:?}");
        }
        ask_anew("/v1/kv/key").assert_problem(503, "overloaded");
    }
    assert_eq!(sample(node, "ratchet_connections"), Some(3.0));
    assert_eq!(node.log().matches("raise --max-connections").count(), 1);

    // Two idlers got a place, and a hundred were probes. Four requests were refused besides.
    wait_until("all are counted", || refused() == 302.0);
    drop(idlers);
    wait_until("there is room", || sample(node, "ratchet_connections") == Some(1.0));
    ask_anew("/v1/kv/key").assert_not_found();
}

#[test]
fn probes_that_have_been_answered_make_way_for_one_that_has_yet_to_ask() {
    let cluster = Cluster::of(1).flag("--max-connections", 1).start();
    let node = cluster.node(1);
    let answered = || {
        let mut probe = RawConnection::begin(node.address, "GET", "/healthz", &[]);
        assert_eq!(probe.reply().status, 200);
        probe
    };
    let _lingering: Vec<_> = (0..70).map(|_| answered()).collect();
    let mut slow = TcpStream::connect(node.address).unwrap();
    let _next = answered();
    slow.write_all(b"GET /healthz HTTP/1.1\r\n\r\n").unwrap();
    assert_eq!(slow.peek(&mut [0]).unwrap(), 1);
}

#[test]
fn a_probe_is_not_swept_away_by_a_burst_of_connections_behind_it() {
    let cluster = Cluster::of(1).flag("--max-connections", 1).flag("--threads", 1).start();
    let node = cluster.node(1);
    // The node finds them all in its backlog at once.
    node.pause();
    let mut probe = RawConnection::begin(node.address, "GET", "/healthz", &[]);
    let _burst: Vec<_> = (0..100).map(|_| TcpStream::connect(node.address).unwrap()).collect();
    node.resume();
    assert_eq!(probe.reply().status, 200);
}
