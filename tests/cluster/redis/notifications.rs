//! Keyspace notifications are set for the whole cluster, and are those that Redis sends.

use std::thread;
use std::time::Duration;

use ratchet_harness::{Cluster, RedisConnection, RedisServer};

use super::messages::subscriber;
use crate::assert_mentions;

const COMMANDS: &str = "SET a 1; SET a 2 EX 100; SET a 3 KEEPTTL; SETNX a 4; PERSIST a; INCR a; \
    INCRBYFLOAT a 1; APPEND a 1; SETRANGE a 0 1; SETBIT a 1 1; GETSET a 1; GETEX a EX 100; EXPIRE a -1; \
    MSET a 1 b 2; BITOP OR c a b; GETDEL c; RENAME a c; COPY c d; MOVE d 1; DEL b c none; PFADD hll x; \
    HSET h a 1; HINCRBY h a 1; HINCRBYFLOAT h a 1; HDEL h a; \
    RPUSH l a b c d; LPUSH l z; LSET l 0 y; LINSERT l AFTER y x; LREM l 0 x; LTRIM l 0 2; LTRIM none 0 1; \
    SORT l ALPHA STORE sorted; LMOVE l l LEFT RIGHT; RPOP l; LPOP l; RPOPLPUSH l m; \
    SADD s a b; SUNIONSTORE t s; SINTERSTORE t none; SMOVE s t a; SPOP s; SREM t a; SPOP none; \
    ZADD z 1 a 2 b 3 c 4 d; ZINCRBY z 1 a; ZUNIONSTORE y 1 z; ZRANGESTORE y z 0 0; ZPOPMAX z; ZREM z a; \
    ZREMRANGEBYSCORE z -inf +inf; GEOADD g 1 1 a; GEORADIUS g 1 1 9 km STORE near; \
    XADD x 1 a 1; XADD x MAXLEN 1 2 a 1; XGROUP CREATE x g 0; XREADGROUP GROUP g me STREAMS x >; \
    XACK x g 2; XGROUP DELCONSUMER x g me; XGROUP DELCONSUMER x g me; XGROUP SETID x g 0; XDEL x 2; \
    XSETID x 9; XGROUP DESTROY x g; PUBLISH end 0";

fn events(mut writer: RedisConnection, mut listener: RedisConnection) -> Vec<String> {
    assert_eq!(writer.call("CONFIG SET notify-keyspace-events KEAn"), "+OK");
    listener.call("PSUBSCRIBE *");
    writer.call(COMMANDS);
    std::iter::repeat_with(|| listener.reply().unwrap())
        .take_while(|it| !it.contains("$3 end"))
        .collect()
}

#[test]
fn each_command_announces_what_it_does_in_redis() {
    let cluster = Cluster::of(3).redis().start();
    let (followers, redis) = (cluster.settle().1, RedisServer::start(&cluster.sandbox));
    let theirs = events(redis.connect(), redis.connect());
    let ours = events(followers[0].redis(), followers[1].redis());
    assert!(theirs.len() > 150);
    theirs.iter().zip(&ours).for_each(|(theirs, ours)| assert_eq!(ours, theirs));
    assert_eq!(ours.len(), theirs.len());
}

#[test]
fn expiry_and_writes_over_http_are_announced_on_every_node_after_a_failover() {
    let cluster = Cluster::of(3).redis().start();
    let (leader, followers) = cluster.settle();
    let refusal = leader.redis().call("CONFIG SET notify-keyspace-events Em");
    assert_mentions(&refusal, &["announces no misses"]);
    leader.redis().call("CONFIG SET notify-keyspace-events xEg");
    leader.kill();
    cluster.settle();
    let mut connection = followers[0].redis();
    assert_mentions(&connection.call("CONFIG GET notify-*"), &["$3 gxE"]);

    let mut listener = subscriber(followers[1], "PSUBSCRIBE __keyevent@*");
    connection.call("SET kept 1; SWAPDB 2 3; SELECT 3; SET brief 1 PX 1");
    for channel in ["@3__:expire $5 brief", "@3__:expired $5 brief"] {
        assert_mentions(&listener.reply().unwrap(), &[channel]);
    }
    for key in ["missing", "kept"] {
        assert_eq!(followers[0].request("DELETE", &format!("/v1/kv/{key}"), &[], ()).status, 200);
    }
    assert_mentions(&listener.reply().unwrap(), &["@0__:del $4 kept"]);
}

#[test]
fn an_expiry_names_the_database_that_held_the_key_at_the_time() {
    let cluster = Cluster::of(1).redis().start();
    let mut connection = cluster.node(1).redis();
    connection.call("CONFIG SET notify-keyspace-events Ex");
    let mut listener = subscriber(cluster.node(1), "PSUBSCRIBE *");
    for change in ["SWAPDB 0 1", "FLUSHDB", "CONFIG SET notify-keyspace-events E"] {
        connection.call("SET brief 1 PX 1");
        thread::sleep(Duration::from_millis(2));
        connection.call(&format!("MULTI; GET brief; {change}; EXEC; PUBLISH end 0"));
        assert_mentions(&listener.reply().unwrap(), &["__keyevent@0__:expired $5 brief"]);
        assert_mentions(&listener.reply().unwrap(), &["$3 end"]);
    }
}
