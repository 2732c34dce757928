//! `/v1/watch`

use std::time::Duration;

use ratchet_harness::{Cluster, Index, PATIENCE, Watcher, holds_for, wait_until};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::json;

use crate::{is_durable, lazy_cluster};

#[test]
fn events_are_durable_and_those_of_a_transaction_share_one_id() {
    let cluster = lazy_cluster(3);
    let (leader, followers) = cluster.settle();
    leader.put("in/earlier", "").acknowledged();
    let mut watcher = Watcher::open(followers[0].address, "prefix=in/");

    let index = leader.put("in/a", b"\xff\n\n").acknowledged();
    let event = json!({ "key": "in/a", "value_base64": "/woK", "index": index.to_string() });
    assert_eq!(watcher.events(), (index, vec![event]));
    assert!(is_durable(leader, index));

    let put = |key| json!({ "op": "put", "key": key, "value": "\n\nid: 9-9\n" });
    let then = [put("in/b"), json!({ "op": "delete", "key": "in/a" }), put("out")];
    let index = leader.txn(json!({ "then": then })).acknowledged();
    let events = vec![
        json!({ "key": "in/b", "value": "\n\nid: 9-9\n", "index": index.to_string() }),
        json!({ "key": "in/a", "value": null, "index": index.to_string() }),
    ];
    assert_eq!(watcher.events(), (index, events));
}

#[test]
fn a_watch_resumes_on_a_node_that_lags_with_nothing_lost_or_repeated() {
    let cluster = Cluster::of(3).start();
    let (leader, followers) = cluster.settle();
    let laggard = followers[0];
    cluster.delay(leader, laggard, Duration::from_millis(400));
    let write = |_| leader.put("key?durability=disk", "").acknowledged();
    let indexes: Vec<_> = (0..20).map(write).collect();

    // The header wins over the URL, which a browser repeats.
    let mut watcher =
        Watcher::resume(laggard.address, "after=0-0", Some(indexes[9]), PATIENCE).unwrap();
    assert_eq!([(); 10].map(|()| watcher.events().0), indexes[10..]);
    let next = write(0);
    assert_eq!(watcher.events().0, next);
}

#[test]
fn a_watch_goes_on_through_a_failover_and_never_shows_the_lost_tail() {
    let cluster = lazy_cluster(3);
    let (leader, followers) = cluster.settle();
    let kept = leader.put("kept?durability=disk", "").acknowledged();
    let lost = leader.put("lost", "").acknowledged();
    leader.kill();
    let next = cluster.settle().0.put("next?durability=disk", "").acknowledged();

    let mut watcher = Watcher::open(followers[0].address, "after=0-0");
    assert_eq!([watcher.events().0, watcher.events().0], [kept, next]);
    let reply = followers[0].request("GET", &format!("/v1/watch?after={lost}"), &[], ());
    reply.assert_problem(410, "write_lost");
}

#[test]
fn history_that_is_gone_gets_410_and_a_quiet_watcher_keeps_its_place() {
    let cluster = Cluster::of(1).flag("--log-retention", "8KiB").start();
    let node = cluster.node(1);
    let first = node.put("key", "").acknowledged();
    let mut quiet = Watcher::open(node.address, "prefix=quiet");
    let mut last = first;
    wait_until("the log is compacted", || {
        last = node.put("key?durability=disk", [0; 4096]).acknowledged();
        Watcher::resume(node.address, "", Some(first), PATIENCE).is_err()
    });
    let reply = node.request("GET", &format!("/v1/watch?after={first}"), &[], ());
    reply.assert_problem(410, "history_compacted");

    wait_until("a heartbeat has the latest index", || quiet.piece().unwrap() == (last, Vec::new()));
    let index = node.put("quiet", "").acknowledged();
    assert_eq!(
        Watcher::open(node.address, &format!("prefix=quiet&after={last}")).events().0,
        index
    );
}

#[test]
fn a_node_that_is_cut_off_ends_its_watches() {
    let cluster = Cluster::of(3).start();
    let follower = cluster.settle().1[0];
    let mut watcher = Watcher::open(follower.address, "");
    cluster.isolate(follower);
    wait_until("the stream ends", || watcher.piece().is_err());
}

#[test]
fn a_thousand_watchers_on_one_node_each_get_every_event() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    let cluster = Cluster::of(3).start();
    let (leader, followers) = cluster.settle();
    let open =
        |at| Watcher::open(followers[0].address, if at % 2 == 0 { "" } else { "prefix=odd" });
    let watchers: Vec<_> = (0..1000).map(open).collect();
    let write = |key| leader.put(key, "").acknowledged();
    let indexes: Vec<_> = (0..10).map(|_| [write("even"), write("odd")]).collect();
    for (at, mut watcher) in watchers.into_iter().enumerate() {
        for &index in indexes.iter().flat_map(|pair| &pair[at % 2..]) {
            assert_eq!(watcher.events().0, index);
        }
    }
}

#[test]
fn a_watcher_that_stops_reading_is_dropped_and_holds_up_nobody() {
    let cluster = Cluster::of(1).start();
    let node = cluster.node(1);
    let [mut stalled, mut reading] = [(); 2].map(|()| Watcher::open(node.address, ""));
    let write = |_| {
        let index = node.put("key", vec![b'x'; 1 << 20]).acknowledged();
        assert_eq!(reading.events().0, index);
        index
    };
    // Far more than the sockets' buffers hold.
    let indexes: Vec<_> = (0..24).map(write).collect();
    holds_for(Duration::from_secs(7), "others are served", || node.get("none").status == 404);

    let mut last = Index::default();
    while let Ok((index, _)) = stalled.piece() {
        assert!(index < indexes[23], "it was never dropped");
        last = index;
    }
    let next = indexes.iter().find(|&&index| index > last);
    assert_eq!(Some(&Watcher::open(node.address, &format!("after={last}")).events().0), next);
}

#[test]
fn a_large_value_reaches_more_watchers_than_there_is_memory_for_copies() {
    let cluster = Cluster::of(3).start();
    let (leader, _) = cluster.settle();
    let watchers = [(); 100].map(|()| Watcher::open(leader.address, ""));
    let index = leader.put("key", vec![b'x'; 4 << 20]).acknowledged();
    std::thread::scope(|scope| {
        for mut watcher in watchers {
            scope.spawn(move || watcher.skim_to(index));
        }
    });
    assert_eq!(leader.status().epoch, index.epoch);
}
