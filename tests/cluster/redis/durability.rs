//! What the guarantees come to through this protocol.

use std::time::Duration;

use ratchet_harness::{Cluster, Index, RedisConnection, holds_for, wait_until};

use crate::{assert_mentions, is_durable, without_the_timer};

fn lazy_cluster() -> Cluster {
    Cluster::of(3).redis().flag("--flush-interval", "5s").flag("--request-timeout", "1s").start()
}

fn last_index(connection: &mut RedisConnection) -> Index {
    connection.call("LASTINDEX").split_once(' ').unwrap().1.to_owned().try_into().unwrap()
}

#[test]
fn a_plain_write_stays_in_memory_and_a_reply_that_depends_on_state_does_not() {
    let cluster = lazy_cluster();
    let (leader, followers) = cluster.settle();
    let mut connection = followers[0].redis();
    for (revealing, reply) in [
        ("GET key", "$1 1"),
        ("INCR key", ":2"),
        ("SET key 2 NX", "$-1"),
        ("DEL key", ":1"),
        ("EXISTS key other", ":2"),
        ("DBSIZE", ":2"),
        ("WAIT 1 0", ":2"),
        ("WAITAOF 1 1 0", "*2 :1 :2"),
    ] {
        assert_eq!(connection.call("MSET other 1; SET key 1 EX 100"), "+OK; +OK");
        let index = last_index(&mut connection);
        holds_for(Duration::from_millis(50), "it is not flushed", || !is_durable(leader, index));
        assert_eq!(without_the_timer(|| connection.call(revealing)), reply);
        assert!(is_durable(leader, index), "{revealing}");
    }
}

#[test]
fn a_pipeline_through_a_follower_keeps_its_order_and_shares_its_flushes() {
    let cluster = lazy_cluster();
    let (leader, followers) = cluster.settle();
    let mut connection = followers[0].redis();
    let commands = vec!["INCR count; GET count; MULTI; APPEND trail x; EXEC"; 500].join(";");
    let expected = (1..=500)
        .map(|it| format!(":{it}; ${} {it}; +OK; +QUEUED; *1 :{it}", it.to_string().len()));
    assert_eq!(connection.call(&commands), expected.collect::<Vec<_>>().join("; "));
    assert!(last_index(&mut connection).counter < 10);
    leader.get("count").assert_value("500");
}

#[test]
fn wait_reports_a_write_that_was_lost_even_behind_later_ones() {
    let cluster = lazy_cluster();
    let (leader, followers) = cluster.settle();
    let mut connection = followers[0].redis();
    assert_eq!(connection.call("SET lost 1"), "+OK");
    leader.kill();
    cluster.settle();
    assert_eq!(connection.call("SET kept 1"), "+OK");
    assert_mentions(&connection.call("WAIT 1 0"), &["-LOST"]);
    assert_eq!(connection.call("WAIT 1 0; MGET lost kept"), ":1; *2 $-1 $1 1");
}

#[test]
fn without_a_majority_nothing_is_guessed_and_doubt_ends_the_connection() {
    let cluster = lazy_cluster();
    let (leader, followers) = cluster.settle();
    let [mut waiting, mut doubtful] = [leader.redis(), leader.redis()];
    assert_eq!(waiting.call("SET key 1"), "+OK");
    followers.iter().for_each(|node| node.pause());
    doubtful.send("INCR count\r\n").unwrap();

    assert_eq!(waiting.call("WAIT 1 100"), ":0");
    assert_mentions(&doubtful.reply().unwrap(), &["-INDOUBT"]);
    assert!(doubtful.is_closed());
    for command in ["GET key", "SET key 2", "KEYS *"] {
        assert_mentions(&waiting.call(command), &["-TRYAGAIN"]);
    }
    followers.iter().for_each(|node| node.resume());
}

#[test]
fn watch_sees_a_change_through_any_node_and_protocol() {
    let cluster = lazy_cluster();
    let mut connection = cluster.node(1).redis();
    for setting in ["DEL key", "SET key 1"] {
        connection.call(setting);
        assert_eq!(connection.call("WATCH key; MULTI; SET key mine"), "+OK; +OK; +QUEUED");
        cluster.node(2).put("key", "theirs").acknowledged();
        assert_eq!(connection.call("EXEC; GET key"), "*-1; $6 theirs");
    }
}

#[test]
fn watch_sees_a_key_that_was_created_and_deleted_again() {
    let cluster = lazy_cluster();
    let [mut watching, mut other] = [1, 2].map(|id| cluster.node(id).redis());
    for (name, reply) in [("key", "*-1"), ("other", "*1 +OK")] {
        assert_eq!(watching.call("WATCH key; MULTI; SET done 1"), "+OK; +OK; +QUEUED");
        assert_eq!(
            [other.call(&format!("SET {name} 1")), other.call(&format!("DEL {name}"))],
            ["+OK", ":1"]
        );
        assert_eq!(watching.call("EXEC"), reply);
    }
}

#[test]
fn the_flag_and_the_command_choose_what_a_reply_waits_for() {
    let builder = Cluster::of(3).redis().flag("--flush-interval", "5s");
    let cluster = builder.flag("--redis-replies", "early").start();
    let (leader, followers) = cluster.settle();
    let mut connection = followers[0].redis();
    assert_eq!(connection.call("REPLIES"), "$5 early");
    for (commands, waits) in [
        ("INCR count", false),
        ("DEL count", false),
        ("SET lock 1 NX", true),
        ("REPLIES safe; SET key 1", false),
        ("INCR count", true),
        ("REPLIES DURABLE; SET key 2", true),
        ("RESET; INCR count", false),
    ] {
        without_the_timer(|| connection.call(commands));
        assert_eq!(is_durable(leader, last_index(&mut connection)), waits, "{commands}");
    }
    assert_mentions(&connection.call("REPLIES fast"), &["durable, safe and early"]);
}

#[test]
fn a_follower_answers_every_read_by_itself() {
    let cluster = lazy_cluster();
    let (leader, followers) = cluster.settle();
    leader.redis().call("MSET a 1 b 2; WAIT 0 0");
    let mut connection = followers[0].redis();
    wait_until("it has them", || connection.call("EXISTS a b") == ":2");
    // The leader would have to make this durable to answer, and the follower has not heard of it.
    let mut writer = leader.redis();
    writer.call("MSET a unread c unread");
    let many = format!("EXISTS {}", vec!["a"; 5000].join(" "));
    for (commands, reply) in [
        ("MGET a b c", "*3 $1 1 $1 2 $-1"),
        ("GET a; EXISTS c; STRLEN a", "$1 1; :0; :1"),
        ("MULTI; GET a; TTL c; EXEC", "+OK; +QUEUED; +QUEUED; *2 $1 1 :-2"),
        ("DBSIZE; KEYS *", ":2; *2 $1 a $1 b"),
        (&many, ":5000"),
    ] {
        assert_eq!(connection.call(commands), reply);
    }
    assert!(!is_durable(leader, last_index(&mut writer)));
}

#[test]
fn an_overdue_key_is_gone_at_once_and_its_lock_is_free() {
    let cluster = Cluster::of(1).redis().start();
    let mut connection = cluster.node(1).redis();
    for (command, reply) in
        [("GET lock", "$-1"), ("SET lock b NX PX 1", "+OK"), ("INCR lock", ":1")]
    {
        connection.call("SET lock a PX 1");
        std::thread::sleep(Duration::from_millis(3));
        assert_eq!(connection.call(command), reply);
    }
    let held =
        "SET lock a; SET lock c PX 9000 IFEQ b; SET lock a PX 9000 IFEQ a; DELEX lock IFEQ b";
    assert_eq!(connection.call(held), "+OK; $-1; +OK; :0");
    assert_mentions(cluster.node(1).get("lock").header("ratchet-ttl"), &["ms"]);
    assert_eq!(connection.call("DELEX lock IFEQ a; SET brief x PX 50"), ":1; +OK");
    wait_until("it expires unread", || connection.call("DBSIZE") == ":0");
}

#[test]
fn a_scan_goes_on_through_any_node_and_starts_over_if_its_cursor_is_forgotten() {
    let cluster = lazy_cluster();
    let names: Vec<_> = (100..350).map(|number| format!("a-long-shared-prefix/{number}")).collect();
    cluster.node(1).redis().call(&format!("MSET other x {} x; WAIT 0 0", names.join(" x ")));
    let page = |id, cursor: &str| {
        let reply = cluster.node(id).redis().call(&format!("SCAN {cursor} MATCH a-long* COUNT 40"));
        let keys = reply.split(' ').filter(|it| it.starts_with('a')).map(String::from);
        (reply.split(' ').nth(2).unwrap().to_owned(), keys.collect::<Vec<_>>())
    };
    let (mut cursor, mut found) = ("0".to_owned(), Vec::new());
    for id in [1, 2, 3].into_iter().cycle() {
        let (next, keys) = page(id, &cursor);
        found.extend(keys);
        cursor = next;
        if cursor == "0" {
            break;
        }
    }
    assert_eq!(found, names);

    let (cursor, first_keys) = page(1, "0");
    cluster.node(1).kill();
    cluster.node(1).start();
    cluster.settle();
    assert_eq!(page(1, &cursor).1, first_keys);
}
