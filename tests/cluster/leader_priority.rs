//! `--leader-priority`

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use ratchet_harness::{Cluster, Node, Role, Stop, holds_for, wait_until};

fn start(node: &Node, priority: &str) {
    node.launch(node.command(&[("--leader-priority", priority)]));
    node.wait_until_listening();
}

fn leads(node: &Node) -> bool {
    node.status().role == Role::Leader
}

#[test]
fn the_leadership_moves_to_a_higher_priority_with_every_acknowledged_write() {
    // Only the hand-over itself can make an unread write durable in time.
    let cluster = Cluster::of(3).flag("--flush-interval", "1h").build();
    let [far, other, home] = [1, 2, 3].map(|id| cluster.node(id));
    cluster.start_these(&[far, other]);
    cluster.settle_among(&[far, other]);
    let over = &AtomicBool::new(false);
    let written = thread::scope(|scope| {
        let stop = Stop(over);
        let writer = scope.spawn(|| {
            let keys = (0..).take_while(|_| !over.load(Relaxed)).map(|it| format!("key/{it}"));
            let write = |key: &String| {
                thread::sleep(Duration::from_millis(20));
                far.put(key, "value").status == 200
            };
            keys.filter(write).collect::<Vec<_>>()
        });
        start(home, "5");
        wait_until("it leads", || leads(home));
        drop(stop);
        writer.join().unwrap()
    });
    assert!(!written.is_empty());
    for key in written {
        home.get(&key).assert_value("value");
    }
}

#[test]
fn a_voter_that_is_too_slow_for_a_lease_does_not_get_the_leadership() {
    let cluster = Cluster::of(3).default_timeouts().shim().build();
    let slow = cluster.node(3);
    cluster.start_these(&[cluster.node(1), cluster.node(2)]);
    let (leader, _) = cluster.settle_among(&[cluster.node(1), cluster.node(2)]);
    slow.shim().delay_fsync(Duration::from_millis(200));
    start(slow, "5");
    holds_for(Duration::from_secs(6), "nobody hands over", || {
        let _ = leader.put("key", "value");
        [1, 2].iter().all(|&id| !cluster.node(id).log().contains("handing over"))
    });
    slow.shim().delay_fsync(Duration::ZERO);
    wait_until("it leads", || leads(slow));
}
