//! Published messages reach subscribers on every node, in one order, and only once they are durable.

use std::thread;
use std::time::Duration;

use ratchet_harness::{Cluster, Node, RedisConnection, RedisValue, wait_until};

use super::scripts::send;
use crate::assert_mentions;

pub fn subscriber(node: &Node, command: &str) -> RedisConnection {
    let mut connection = node.redis();
    assert_mentions(&connection.call(command), &["subscribe", ":1"]);
    connection
}

/// The last word of the next message.
fn payload(subscriber: &mut RedisConnection) -> String {
    subscriber.reply().unwrap().rsplit(' ').next().unwrap().into()
}

#[test]
fn every_kind_of_subscriber_is_reached_and_counted_through_every_node() {
    let cluster = Cluster::of(3).redis().start();
    let (leader, followers) = cluster.settle();
    let mut by_name = subscriber(followers[0], "SUBSCRIBE news");
    let mut by_pattern = subscriber(leader, "PSUBSCRIBE n*");
    let mut by_shard = subscriber(followers[1], "SSUBSCRIBE news");
    for node in cluster.nodes() {
        assert_eq!(
            node.redis().call("PUBLISH news a; SPUBLISH news b; PUBLISH other c"),
            ":2; :1; :0"
        );
        assert_eq!(by_name.reply().unwrap(), "*3 $7 message $4 news $1 a");
        assert_eq!(by_pattern.reply().unwrap(), "*4 $8 pmessage $2 n* $4 news $1 a");
        assert_eq!(by_shard.reply().unwrap(), "*3 $8 smessage $4 news $1 b");
        assert_eq!(
            node.redis().call("PUBSUB NUMSUB news; PUBSUB NUMPAT; PUBSUB SHARDCHANNELS"),
            "*2 $4 news :1; :1; *1 $4 news"
        );
    }
    assert_mentions(&by_name.call("GET key"), &["only (P|S)SUBSCRIBE"]);
    assert_eq!(
        by_name.call("PING; UNSUBSCRIBE; GET key"),
        "*2 $4 pong $0 ; *3 $11 unsubscribe $4 news :0; $-1"
    );
    drop(by_pattern);
    followers[1].kill();
    wait_until("nobody is counted", || {
        leader.redis().call("PUBLISH news a; SPUBLISH news a") == ":0; :0"
    });
}

#[test]
fn a_subscription_starts_while_the_changes_before_it_are_unconfirmed() {
    let cluster = Cluster::of(3).redis().shim().flag("--request-timeout", "60s");
    let cluster =
        cluster.flag("--mark-out-timeout", "30s").flag("--removal-timeout", "60s").start();
    let (leader, followers) = cluster.settle();
    let mut listener = subscriber(followers[0], "SUBSCRIBE old");

    // From here on nothing becomes durable, so nothing is confirmed.
    followers[1].shim().delay_fsync(Duration::from_secs(60));
    leader.put("key?durability=disk", "value").acknowledged();
    for command in ["SUBSCRIBE first", "UNSUBSCRIBE old first", "SUBSCRIBE second"] {
        listener.send(format!("{command}\r\n")).unwrap();
    }
    let mut publisher = leader.redis();
    wait_until("it is counted", || publisher.call("PUBSUB NUMSUB second") == "*2 $6 second :1");
    assert_eq!(publisher.call("PUBLISH old a; PUBLISH first a; PUBLISH second b"), ":0; :0; :1");

    followers[1].shim().delay_fsync(Duration::ZERO);
    for expected in [
        "*3 $9 subscribe $5 first :2",
        "*3 $11 unsubscribe $3 old :1",
        "*3 $11 unsubscribe $5 first :0",
        "*3 $9 subscribe $6 second :1",
        "*3 $7 message $6 second $1 b",
    ] {
        assert_eq!(listener.reply().unwrap(), expected);
    }
}

#[test]
fn all_subscribers_see_one_order() {
    const EACH: usize = 200;
    let cluster = Cluster::of(3).redis().start();
    cluster.settle();
    let subscribers = cluster.nodes().iter().map(|node| subscriber(node, "PSUBSCRIBE *"));
    let subscribers: Vec<_> = subscribers.collect();
    thread::scope(|scope| {
        for node in cluster.nodes() {
            let (mut connection, id) = (node.redis(), node.id);
            scope.spawn(move || {
                (0..EACH).for_each(|at| drop(connection.call(&format!("PUBLISH {id} {id}-{at}"))));
            });
        }
    });
    let read = |mut it| (0..3 * EACH).map(|_| payload(&mut it)).collect::<Vec<_>>();
    let orders: Vec<_> = subscribers.into_iter().map(read).collect();
    assert!(orders.iter().all(|order| *order == orders[0]));
    let of_one = orders[0].iter().filter_map(|it| it.strip_prefix("2-")?.parse::<usize>().ok());
    assert!(of_one.eq(0..EACH));
}

#[test]
fn a_message_comes_with_its_transaction_or_script_and_never_without() {
    let cluster = Cluster::of(3).redis().flag("--flush-interval", "1h").start();
    let (leader, followers) = cluster.settle();
    let mut publisher = leader.redis();
    publisher.call("PUBLISH news earlier");
    let mut listener = subscriber(followers[0], "SUBSCRIBE news");
    publisher.call("MULTI; SET key 1; PUBLISH news first; EXEC");
    assert_eq!(payload(&mut listener), "first");
    assert_eq!(followers[1].redis().call("GET key"), "$1 1");

    publisher.call("WATCH key; SET key 2; MULTI; PUBLISH news spoilt; EXEC");
    let undone = "redis.call('publish', 'news', 'undone') string.rep('x', 1e9)";
    assert_mentions(&send(&mut publisher, &["EVAL", undone, "0"]), &["nothing was done"]);
    assert_eq!(
        send(&mut publisher, &["EVAL", "return redis.call('publish', 'news', 'last')", "0"]),
        ":1"
    );
    // What was published before it unsubscribes still arrives.
    assert_eq!(listener.call("UNSUBSCRIBE"), "*3 $7 message $4 news $4 last");
}

#[test]
fn a_subscriber_outlives_the_leader_and_never_hears_of_a_lost_write() {
    let cluster = Cluster::of(3).redis().start();
    let (leader, followers) = cluster.settle();
    let mut listeners = [leader, followers[0]].map(|node| subscriber(node, "SUBSCRIBE news"));
    let mut publisher = leader.redis();
    assert_eq!(publisher.call("PUBLISH news before; WAIT 2 0"), ":2; :2");
    cluster.isolate(leader);
    publisher.send("PUBLISH news lost\r\n").unwrap();

    let mut successor = cluster.settle_among(&followers).0.redis();
    // The old leader refuses in the end, or has answered from memory.
    publisher.reply().unwrap();
    successor.call("PUBLISH news after");
    cluster.heal_all();
    for listener in &mut listeners {
        assert_eq!([payload(listener), payload(listener)], ["before", "after"]);
    }
    wait_until("both are counted", || successor.call("PUBSUB NUMSUB news") == "*2 $4 news :2");
}

#[test]
fn a_subscriber_that_does_not_read_is_disconnected_and_the_others_miss_nothing() {
    const MESSAGES: usize = 64;
    let cluster = Cluster::of(1).redis().start();
    let node = cluster.node(1);
    let [mut stalled, mut reading] = [(); 2].map(|()| subscriber(node, "SUBSCRIBE news"));
    let number_of = |value| match value {
        RedisValue::Array(ref words) if let RedisValue::Bulk(bytes) = &words[2] => {
            bytes.len() - (1 << 20)
        }
        other => panic!("{other:?}"),
    };
    let mut publisher = node.redis();
    for number in 0..MESSAGES {
        send(&mut publisher, &["PUBLISH", "news", &"x".repeat((1 << 20) + number)]);
        assert_eq!(number_of(reading.value().unwrap()), number);
    }
    let got: Vec<_> = std::iter::from_fn(|| stalled.value().ok()).map(number_of).collect();
    assert!(got.len() < MESSAGES && got.iter().copied().eq(0..got.len()), "{got:?}");
    assert_mentions(&node.log(), &["disconnecting a subscriber"]);
}

#[test]
fn a_subscriber_whose_node_skips_a_part_of_the_log_is_disconnected() {
    let cluster = Cluster::of(3)
        .redis()
        .flag("--log-retention", "64KiB")
        .flag("--log-level", "debug")
        .start();
    let (leader, followers) = cluster.settle();
    let (mut listener, mut publisher) =
        (subscriber(followers[0], "SUBSCRIBE news"), leader.redis());
    cluster.isolate(followers[0]);
    leader.write_until_log_is_purged(|| {
        send(&mut publisher, &["PUBLISH", "news", &"x".repeat(100_000)]);
    });
    cluster.heal_all();
    assert!(listener.is_closed());
}

#[test]
fn redis_programs_see_a_failover_as_redis_shows_it() {
    let cluster = Cluster::of(3).redis().flag("--request-timeout", "500ms").start();
    let (leader, followers) = cluster.settle();
    let [mut worker, mut knowing, mut doubtful] = [(); 3].map(|()| leader.redis());
    for connection in [&mut worker, &mut knowing, &mut doubtful] {
        connection.call("LLEN jobs");
    }
    knowing.call("REPLIES safe");
    followers.iter().for_each(|follower| follower.pause());
    doubtful.send("SADD jobs a\r\nPING\r\n").unwrap();
    assert!(doubtful.reply().map_or(true, |reply| reply.starts_with("-LOADING")));
    wait_until("the leader's lease has ended", || !leader.status().active);
    assert_mentions(&worker.call("GET key"), &["-LOADING", "nothing was done"]);
    assert_mentions(&knowing.call("LLEN jobs"), &["-TRYAGAIN"]);
}
