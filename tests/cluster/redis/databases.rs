//! The sixteen databases, through both protocols, and on every way that data travels.

use std::thread;
use std::time::Duration;

use ratchet_harness::{Cluster, Node, RedisConnection, Shell, wait_until};

use crate::assert_mentions;

/// Database 0 is flushed and refilled, and 1 and 2 are swapped, so that none is in its first space.
fn fill(connection: &mut RedisConnection) {
    let commands = "SET flushed x; FLUSHDB; SET key zero; SELECT 1; SET key two EX 1000; SELECT 2; \
                    MSET key one other one; SWAPDB 1 2; SELECT 0; WAIT 0 0";
    assert!(!connection.call(commands).contains("-ERR"));
}

#[track_caller]
fn assert_filled(node: &Node) {
    let mut connection = node.redis();
    let reply = connection.call("MGET key flushed; SELECT 1; GET key; SELECT 2; GET key");
    assert_eq!(reply, "*2 $4 zero $-1; +OK; $3 one; +OK; $3 two");
    let lines = [
        "db0:keys=1,expires=0,avg_ttl=0",
        "db1:keys=2,expires=0,",
        "db2:keys=1,expires=1,avg_ttl=9",
    ];
    let info = connection.call("INFO keyspace");
    assert_mentions(&info, &lines);
    assert_eq!(info.matches("keys=").count(), 3, "{info}");
}

#[test]
fn http_reaches_each_database_by_its_number() {
    let cluster = Cluster::of(3).redis().start();
    let (node, shell) = (cluster.settle().1[0], Shell::new(&cluster));
    fill(&mut node.redis());
    assert_filled(node);
    node.get("key").assert_value("zero");
    node.get("key?db=1").assert_value("one");
    node.put("new?db=15", "fifteen").acknowledged();
    assert_eq!(node.redis().call("SELECT 15; KEYS *"), "+OK; *1 $3 new");

    let url = format!("http://{}/v1", node.address);
    let script = format!(
        r#"curl -s '{url}/kv?db=1' | jq -r '.items[].key'
        curl -s -X POST '{url}/incr/count?db=3' | jq .value
        curl -s '{url}/txn?db=3' -d '{{"then":[{{"op":"get","key":"count"}}]}}' | jq -r '.results[0].value'
        curl -s '{url}/kv/key?db=16' | jq -r .detail"#
    );
    let refusal = "`db` cannot be `16`; a database is a number from 0 to 15";
    assert_eq!(shell.run(&script), format!("key\nother\n1\n1\n{refusal}\n"));
}

#[test]
fn a_watch_sees_only_its_database_and_is_told_of_a_flush() {
    let cluster = Cluster::of(1).redis().start();
    let (node, mut shell) = (cluster.node(1), Shell::new(&cluster));
    shell.variables.push(("PORT", node.redis_address.port().to_string()));
    let script = format!(
        r#"curl -sN --max-time 20 'http://{0}/v1/watch?db=1' >events &
        until [ -s events ]; do sleep 0.05; done
        printf '%s\n' 'SET zero 1' FLUSHDB 'SELECT 1' 'SET one 1' FLUSHDB 'SET late 1' | redis-cli -p $PORT >/dev/null
        wait $!
        sed -n 's/^data: //p' events | jq -r .key
        curl -s "http://{0}/v1/watch?db=1&after=$(sed -n 's/^id: //p' events | tail -1)" | jq .status"#,
        node.address
    );
    assert_eq!(shell.run(&script), "one\n410\n");
}

#[test]
fn a_restart_a_snapshot_a_backup_and_a_survivor_all_keep_every_database() {
    let cluster = Cluster::of(3)
        .redis()
        .flag("--log-retention", "64KiB")
        .flag("--log-level", "debug")
        .start();
    let (leader, followers) = cluster.settle();
    followers[0].kill();
    fill(&mut leader.redis());
    leader.write_until_log_is_purged(|| {
        leader.put("padding?db=9&durability=disk", [0; 100_000]).acknowledged();
    });
    leader.redis().call("SELECT 9; FLUSHDB");
    followers[0].start();
    wait_until("it gets a snapshot", || followers[0].log().contains("installed a snapshot"));
    cluster.settle();
    assert_filled(followers[0]);

    let shell = Shell::new(&cluster);
    assert_mentions(&shell.run("ratchet backup saved 2>&1"), &["4 keys"]);
    cluster.nodes().iter().for_each(Node::kill);
    for source in [cluster.sandbox.path("saved"), followers[1].data_dir.clone()] {
        let restored = Cluster::of(1).redis().build();
        let target = restored.node(1).data_dir.display();
        let report =
            shell.run(&format!("ratchet restore {} --data-dir {target} 2>&1", source.display()));
        assert_mentions(&report, &["4 keys"]);
        restored.node(1).start();
        restored.settle();
        assert_filled(restored.node(1));
    }
    cluster.nodes().iter().for_each(Node::start);
    cluster.settle();
    cluster.nodes().iter().for_each(assert_filled);
}

#[test]
fn a_follower_that_lags_has_the_leader_walk_the_keys() {
    let cluster = Cluster::of(3).default_timeouts().redis().shim().start();
    let (leader, followers) = cluster.settle();
    followers[0].shim().delay_fsync(Duration::from_secs(15));
    assert_eq!(leader.redis().call("SET key 1; DBSIZE"), "+OK; :1");
    assert_eq!(followers[0].redis().call("DBSIZE; KEYS *"), ":1; *1 $3 key");
    assert!(followers[0].status().persisted_index < leader.status().durable_index);
    followers[0].shim().delay_fsync(Duration::ZERO);
}

#[test]
fn a_transaction_that_walks_sees_its_own_writes() {
    let cluster = Cluster::of(3).redis().start();
    let mut connection = cluster.settle().1[0].redis();
    connection.call("MSET a 1 b 2; SET brief 3 PX 1");
    thread::sleep(Duration::from_millis(3));
    let reply = connection.call("MULTI; DEL a; SET c 3; DBSIZE; KEYS *; FLUSHDB; DBSIZE; EXEC");
    assert!(reply.ends_with("*6 :1 +OK :2 *2 $1 b $1 c +OK :0"), "{reply}");
}
