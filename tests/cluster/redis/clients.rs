//! Clients of Redis work unchanged. `scripts/test-redis-py` tries Python's.

use ratchet_harness::{Cluster, Shell};
use redis::{Commands, SetOptions};

use crate::assert_mentions;

#[test]
fn redis_cli_and_redis_benchmark() {
    let cluster = Cluster::of(3).redis().start();
    let (node, mut shell) = (cluster.settle().1[0], Shell::new(&cluster));
    shell.variables.push(("PORT", node.redis_address.port().to_string()));
    let script = r"redis-cli -p $PORT set a 1; redis-cli -3 -p $PORT incrbyfloat a 0.1
        seq 50 | sed 's/.*/SET piped:& x/' | redis-cli -p $PORT --pipe | tail -1
        redis-cli -p $PORT --scan --pattern 'piped:*' | xargs redis-cli -p $PORT del";
    assert_eq!(shell.run(script), "OK\n1.1\nerrors: 0, replies: 50\n50\n");

    let report =
        shell.run("redis-benchmark -p $PORT -q -n 400 -c 5 -P 4 -t ping,set,get,incr,mset 2>&1");
    assert_eq!(report.matches("requests per second").count(), 6, "{report}");
    assert!(!report.contains("WARNING") && !report.contains("rror"), "{report}");
    node.get("counter:__rand_int__").assert_value("400");

    let metrics = String::from_utf8(node.request("GET", "/metrics", &[], ()).body).unwrap();
    assert_mentions(
        &metrics,
        &[r#"ratchet_request_duration_seconds_count{operation="redis_incr"} 400"#],
    );
}

#[test]
fn the_redis_crate_in_both_versions_of_the_protocol() -> redis::RedisResult<()> {
    let cluster = Cluster::of(3).redis().start();
    for (node, protocol) in cluster.nodes().iter().zip(["resp2", "resp3"]) {
        let client =
            redis::Client::open(format!("redis://{}/0?protocol={protocol}", node.redis_address))?;
        let connection = &mut client.get_connection()?;
        let () = redis::cmd("FLUSHDB").query(connection)?;
        let options = SetOptions::default().with_expiration(redis::SetExpiry::EX(60));
        let () = connection.set_options("count", 20, options)?;
        let (doubled,): (u64,) = redis::transaction(connection, &["count"], |connection, pipe| {
            let count: u64 = connection.get("count")?;
            pipe.incr("count", count).query(connection)
        })?;
        assert_eq!(doubled, 40);
        assert!((50..=60).contains(&connection.ttl::<_, i64>("count")?));
        assert_eq!(connection.scan::<String>()?.collect::<Result<Vec<_>, _>>()?, ["count"]);
    }
    Ok(())
}

#[test]
fn a_value_that_was_read_vanishes_from_redis_and_stays_in_ratchet() {
    let cluster = Cluster::of(1).default_timeouts().build();
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/redis-failover");
    let port = cluster.node(1).address.port();
    let output = Shell::new(&cluster).run(&format!("RATCHET_BINARY=ratchet {script} {port}"));
    assert_mentions(
        &output,
        &[
            "Redis: read 'paid', and after the failover ''",
            "Ratchet: read 'paid', and after the failover 'paid'",
        ],
    );
}
