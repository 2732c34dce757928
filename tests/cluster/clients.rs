//! A client that stalls or hoards connections harms nobody else.

use std::io::Read;
use std::net::TcpStream;

use ratchet_harness::{Cluster, PATIENCE, RawConnection, wait_until};

#[test]
fn a_client_that_stalls_is_dropped_and_its_write_with_it() {
    let builder = Cluster::of(1).flag("--client-timeout", "2s");
    let cluster = builder.flag("--request-timeout", "1s").start();
    let node = cluster.node(1);

    let mut silent = TcpStream::connect(node.address).unwrap();
    let length = [("Content-Length", "100")];
    let mut unfinished = RawConnection::begin(node.address, "PUT", "/v1/kv/key", &length);
    unfinished.send("the start");
    // Not by the harness's connection, which the node may be about to drop as idle.
    RawConnection::put(node.address, "other", "value").reply().acknowledged();

    unfinished.wait_for_close();
    silent.set_read_timeout(Some(PATIENCE)).unwrap();
    assert_eq!(silent.read(&mut [0]).unwrap(), 0);
    RawConnection::get(node.address, "key").reply().assert_not_found();
}

#[test]
fn connections_past_the_limit_are_told_so_until_there_is_room() {
    let cluster = Cluster::of(1).flag("--max-connections", 3).start();
    let node = cluster.node(1);

    // The harness holds the third.
    let mut held = [(); 2].map(|()| RawConnection::get(node.address, "key"));
    for connection in &mut held {
        connection.reply().assert_not_found();
    }
    RawConnection::put(node.address, "key", "value").reply().assert_problem(503, "overloaded");
    node.get("key").assert_not_found();

    drop(held);
    wait_until("there is room", || RawConnection::get(node.address, "key").reply().status == 404);
}

#[test]
fn stalled_large_values_are_bounded_and_leave_small_ones_alone() {
    let cluster = Cluster::of(1).flag("--threads", 1).start();
    let node = cluster.node(1);
    let value = vec![0; 4 << 20];
    node.put("large", &value).acknowledged();

    let length = value.len().to_string();
    let stall = |_| {
        let headers = [("Content-Length", length.as_str())];
        let mut upload = RawConnection::begin(node.address, "PUT", "/v1/kv/key", &headers);
        upload.send(&value[1..]);
        upload
    };
    let stalled: Vec<_> = (0..64).map(stall).collect();
    // A GET would hold a share while the node still reads the uploads, and get one of them refused.
    // A HEAD returns its share before the one thread does anything else.
    wait_until("the budget is used up", || node.head("large").status == 503);
    assert_eq!(node.get("large").status, 503);
    node.put("small", "value").acknowledged();
    node.get("small").assert_value("value");

    drop(stalled);
    wait_until("the budget is free", || node.get("large").status == 200);
}
