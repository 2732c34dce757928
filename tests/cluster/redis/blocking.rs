//! Clients that wait for an element, on any node and through a change of leader.

use ratchet_harness::{Cluster, Node, RedisConnection, wait_until};

use crate::assert_mentions;

fn blocked_on(node: &Node) -> usize {
    node.redis().call("CLIENT LIST").matches("flags=b").count()
}

/// Returns once the node has the client waiting.
fn block(node: &Node, command: &str) -> RedisConnection {
    let (before, mut connection) = (blocked_on(node), node.redis());
    connection.send(format!("{command}\r\n")).unwrap();
    wait_until("the client is blocked", || blocked_on(node) > before);
    connection
}

#[test]
fn a_write_through_any_node_wakes_every_kind_of_blocked_client() {
    let cluster = Cluster::of(3).redis().start();
    let (leader, followers) = cluster.settle();
    leader.redis().call("XGROUP CREATE events workers $ MKSTREAM");
    for (waits_at, writes_at) in
        [(followers[0], followers[1]), (followers[0], leader), (leader, followers[0])]
    {
        for (wait, write) in [
            ("BLPOP none list 0", "RPUSH list mine"),
            ("BLMOVE list taken LEFT LEFT 0", "RPUSH other mine; RENAME other list"),
            ("BLMPOP 0 1 list RIGHT", "SELECT 1; RPUSH list mine; MOVE list 0"),
            ("BZPOPMIN zset 0", "ZADD zset 1 mine"),
            ("XREAD BLOCK 0 STREAMS stream $", "XADD stream * field mine"),
            ("XREADGROUP GROUP workers me BLOCK 0 STREAMS events >", "XADD events * field mine"),
        ] {
            let mut client = block(waits_at, wait);
            writes_at.redis().call(write);
            assert_mentions(&client.reply().unwrap(), &["$4 mine"]);
        }
    }
}

#[test]
fn clients_of_one_node_are_served_in_turn_and_one_that_has_gone_takes_nothing() {
    let cluster = Cluster::of(3).redis().start();
    let node = cluster.settle().1[0];
    let [first, gone, third] = [(); 3].map(|()| block(node, "BLPOP jobs 0"));
    drop(gone);
    wait_until("the node notices", || blocked_on(node) == 2);
    assert_eq!(node.redis().call("RPUSH jobs a b c"), ":3");
    assert_eq!(
        [first, third].map(|mut it| it.reply().unwrap()),
        ["*2 $4 jobs $1 a", "*2 $4 jobs $1 b"]
    );
    assert_eq!(node.redis().call("LRANGE jobs 0 -1"), "*1 $1 c");
}

#[test]
fn a_wait_outlives_the_leader_and_every_timeout_of_the_node() {
    let cluster = Cluster::of(3)
        .redis()
        .flag("--client-timeout", "4s")
        .flag("--request-timeout", "2s")
        .start();
    let (leader, followers) = cluster.settle();
    let mut clients: Vec<_> = followers.iter().map(|node| block(node, "BLPOP jobs 0")).collect();
    assert_eq!(followers[0].redis().call("BLPOP nothing 6"), "*-1");
    leader.kill();
    assert_eq!(cluster.settle().0.redis().call("RPUSH jobs a b"), ":2");
    let mut jobs: Vec<_> = clients.iter_mut().map(|it| it.reply().unwrap()).collect();
    jobs.sort();
    assert_eq!(jobs, ["*2 $4 jobs $1 a", "*2 $4 jobs $1 b"]);
}

#[test]
fn an_operator_can_unblock_or_kill_a_client_and_none_holds_up_a_stop() {
    let cluster = Cluster::of(1).redis().start();
    let node = cluster.node(1);
    let (mut operator, mut client) = (node.redis(), node.redis());
    let id = client.call("CLIENT ID").split_off(1);
    for (order, reply) in
        [("UNBLOCK #", Some("*-1")), ("UNBLOCK # ERROR", Some("-UNBLOCKED")), ("KILL ID #", None)]
    {
        client.send("BLPOP jobs 0\r\n").unwrap();
        wait_until("it is blocked", || operator.call("INFO clients").contains("blocked_clients:1"));
        assert_eq!(operator.call(&format!("CLIENT {}", order.replace('#', &id))), ":1");
        assert_eq!(client.reply().ok().as_deref().and_then(|it| it.split(' ').next()), reply);
    }
    let mut last = block(node, "BLPOP jobs 0");
    node.terminate();
    assert!(last.is_closed());
}

#[test]
fn a_client_that_hangs_up_behind_a_long_pipeline_takes_nothing() {
    let cluster = Cluster::of(1).redis().start();
    let (node, mut client) = (cluster.node(1), block(cluster.node(1), "BLPOP jobs 0"));
    client.send(RedisConnection::encode(&["SET", "key", &"x".repeat(1 << 20)])).unwrap();
    drop(client);
    wait_until("the node notices", || blocked_on(node) == 0);
    assert_eq!(node.redis().call("RPUSH jobs a; LLEN jobs"), ":1; :1");
}

#[test]
fn a_consumer_gets_through_a_backlog_that_no_one_reply_could_hold() {
    let cluster = Cluster::of(1).redis().start();
    let (mut client, large) = (cluster.node(1).redis(), "x".repeat(3 << 20));
    client.call("XGROUP CREATE events workers 0 MKSTREAM");
    for id in ["1-1", "2-2", "3-3"] {
        client.try_pipeline(&[vec!["XADD", "events", id, "field", &large]]).unwrap();
    }
    for (after, id) in [(">", "1-1"), (">", "2-2"), (">", "3-3"), ("0", "1-1"), ("1-1", "2-2")] {
        let reply = client.call(&format!("XREADGROUP GROUP workers me STREAMS events {after}"));
        assert!(reply.starts_with(&format!("*1 *2 $6 events *1 *2 $3 {id} ")), "{reply:.99}");
    }
    for (id, next) in [("1-1", "2-2"), ("2-2", "3-3"), ("3-3", "0-0")] {
        let reply = client.call(&format!("XAUTOCLAIM events workers other 0 {id}"));
        assert!(reply.starts_with(&format!("*3 $3 {next} *1 *2 $3 {id} ")), "{reply:.99}");
    }
}
