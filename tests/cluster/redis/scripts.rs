//! Lua scripts on real nodes. `src/script` has the tests of the language.

use std::thread;

use ratchet_harness::{Cluster, RedisConnection, Shell, wait_until};

use crate::assert_mentions;

const COUNT: &str = "return redis.call('incr', KEYS[1])";

#[track_caller]
pub fn send(connection: &mut RedisConnection, words: &[&str]) -> String {
    connection.try_pipeline(&[words.to_vec()]).unwrap().remove(0)
}

fn load(connection: &mut RedisConnection, script: &str) -> String {
    send(connection, &["SCRIPT", "LOAD", script]).split_off("$40 ".len())
}

#[test]
fn a_script_is_known_on_every_node_and_after_a_failover_until_it_is_flushed() {
    let cluster = Cluster::of(3).redis().start();
    let (leader, followers) = cluster.settle();
    let sha = load(&mut followers[0].redis(), COUNT);
    assert_eq!(send(&mut leader.redis(), &["EVAL", "return 7", "0"]), ":7");
    leader.kill();
    cluster.settle();

    let [mut one, mut other] = [0, 1].map(|at| followers[at].redis());
    assert_eq!(other.call(&format!("EVALSHA {sha} 1 count; EVALSHA {sha} 1 count")), ":1; :2");
    let seven = load(&mut one, "return 7");
    assert_eq!(other.call(&format!("EVALSHA_RO {seven} 0; DBSIZE; FLUSHALL")), ":7; :1; +OK");
    assert_eq!(one.call(&format!("SCRIPT EXISTS {sha} nonsense; SCRIPT FLUSH")), "*2 :1 :0; +OK");
    for command in ["EVALSHA", "EVALSHA_RO"] {
        assert_mentions(&other.call(&format!("{command} {seven} 0")), &["-NOSCRIPT"]);
    }
}

#[test]
fn scripts_are_atomic_among_other_writers_on_every_node() {
    const ROUNDS: usize = 100;
    let add = "redis.call('set', 'sum', 1 + (redis.call('get', 'sum') or 0))";
    let cluster = Cluster::of(3).redis().start();
    cluster.settle();
    thread::scope(|scope| {
        for node in cluster.nodes() {
            for words in [vec!["EVAL", add, "0"], vec!["INCR", "sum"]] {
                let mut connection = node.redis();
                scope.spawn(move || {
                    let replies = (0..ROUNDS).map(|_| send(&mut connection, &words));
                    assert_eq!(replies.filter(|it| it.starts_with('-')).count(), 0);
                });
            }
        }
    });
    assert_eq!(cluster.node(1).redis().call("GET sum"), format!("$3 {}", 6 * ROUNDS));
}

#[test]
fn a_script_reads_and_returns_more_than_a_command_that_writes_may() {
    let cluster = Cluster::of(3).redis().flag("--request-timeout", "30s").start();
    let mut connection = cluster.settle().1[0].redis();
    (1..=4).for_each(|key| drop(connection.call(&format!("SETRANGE {key} 2999999 x"))));
    let mut run = |copies: &str| {
        let script = format!(
            "redis.call('incr', 'runs') \
             return string.rep(table.concat(redis.call('mget', 1, 2, 3, 4)), {copies})"
        );
        send(&mut connection, &["EVAL", &script, "0"])
    };
    assert!(run("2").starts_with("$24000000 "));
    assert_mentions(&run("3"), &["for that of a script, and nothing was done"]);
    assert_eq!(connection.call("GET runs"), "$1 1");
}

#[test]
fn a_command_knows_when_a_script_has_called_it() {
    let cluster = Cluster::of(1).redis().start();
    let mut connection = cluster.node(1).redis();
    let mut call =
        |words| send(&mut connection, &["EVAL", &format!("return redis.call({words})"), "0"]);
    assert_eq!(call("'sadd', 'set', 'b', 'aa', '10', '9'"), ":4");
    assert_eq!(call("'sort', 'set', 'by', 'nothing'"), "*4 $2 10 $1 9 $2 aa $1 b");
    assert_mentions(
        &call("'xread', 'block', 0, 'streams', 's', 0"),
        &["xread command is not allowed"],
    );
    assert_mentions(&call("'cluster', 'reset'"), &["not allowed from script", "single server"]);
}

#[test]
fn a_script_sees_pending_writes_other_databases_and_its_own_writes() {
    let cluster = Cluster::of(3).redis().flag("--flush-interval", "1h").start();
    let mut connection = cluster.settle().1[0].redis();
    connection.call("SET early 1");
    let script = "redis.call('set', 'own', 2) local keys = redis.call('keys', '*') \
                  redis.call('select', 3) redis.call('rpush', 'keys', unpack(keys)) \
                  return redis.call('lrange', 'keys', 0, -1)";
    assert_eq!(send(&mut connection, &["EVAL", script, "0"]), "*2 $5 early $3 own");
    assert_eq!(connection.call("EXISTS keys; SELECT 3; LLEN keys"), ":0; +OK; :2");
}

#[test]
fn an_error_keeps_earlier_writes_and_a_limit_keeps_none() {
    let cluster = Cluster::of(3).redis().default_timeouts().flag("--script-timeout", "1s").start();
    let (leader, followers) = cluster.settle();
    let (mut connection, epoch) = (followers[0].redis(), leader.status().epoch);
    for (ending, error) in [
        ("while true do end", "--script-timeout"),
        ("while true do pcall(function() while true do end end) end", "--script-timeout"),
        ("string.find(string.rep('a', 1e5), '.-.-.-.-.-.-b')", "--script-timeout"),
        ("local function dig() return 1 + dig() end dig()", "stack overflow"),
        ("pcall(string.rep, 'x', 1e9)", "memory"),
        ("for at = 1, 9 do redis.call('set', at, string.rep('x', 1e6)) end", "over the limit"),
    ] {
        let script = format!("redis.call('set', 'written', 1) {ending}");
        assert_mentions(&send(&mut connection, &["EVAL", &script, "0"]), &["-ERR", error]);
        assert_eq!(connection.call("DBSIZE"), ":0", "{ending}");
    }
    let failing = "redis.call('set', 'written', 1) redis.call('lpop', 'written')";
    assert_mentions(&send(&mut connection, &["EVAL", failing, "0"]), &["-WRONGTYPE"]);
    assert_eq!(connection.call("GET written"), "$1 1");
    assert_eq!(leader.status().epoch, epoch);
}

#[test]
fn a_script_that_cannot_be_interrupted_is_left_behind() {
    // The abandoned script keeps a core busy, and the next one must still meet the timeout.
    let cluster = Cluster::of(1).redis().alone().flag("--script-timeout", "500ms").start();
    let mut connection = cluster.node(1).redis();
    let comparisons = "less = one < other ".repeat(50_000);
    let script = format!(
        "redis.call('set', 'key', 1) local one = string.rep('x', 2^25) local other, less = one .. 'x' {comparisons}"
    );
    assert_mentions(&send(&mut connection, &["EVAL", &script, "0"]), &["--script-timeout"]);
    assert_eq!(connection.call("INCR key; EVAL return(2) 0"), ":1; :2");
}

#[test]
fn a_script_that_only_reads_keeps_no_writer_waiting_even_after_a_watch() {
    let cluster = Cluster::of(3).redis().flag("--script-timeout", "1m").start();
    let (leader, followers) = cluster.settle();
    for node in [leader, followers[0]] {
        let (mut reader, mut writer) = (node.redis(), leader.redis());
        let mark = format!("running for {}", node.id);
        let endless = format!("redis.log(redis.LOG_WARNING, '{mark}') while true do end");
        reader.call("WATCH key; MULTI");
        assert_eq!(send(&mut reader, &["EVAL_RO", &endless, "0"]), "+QUEUED");
        thread::scope(|scope| {
            let outcome = scope.spawn(|| reader.call("EXEC"));
            wait_until("it runs", || leader.log().contains(&mark));
            assert_eq!(writer.call("SET key 1; SCRIPT KILL"), "+OK; +OK");
            assert_mentions(&outcome.join().unwrap(), &["SCRIPT KILL"]);
        });
        reader.call("WATCH key");
        writer.call("SET key 2");
        assert_eq!(reader.call("MULTI; EVAL_RO return(1) 0; EXEC"), "+OK; +QUEUED; *-1");
    }
}

#[test]
fn reads_go_on_during_a_script_and_any_node_can_kill_it() {
    let cluster = Cluster::of(3).redis().flag("--script-timeout", "1h").start();
    let (leader, followers) = cluster.settle();
    let (mut busy, mut operator) = (followers[0].redis(), followers[1].redis());
    assert_mentions(&operator.call("SET key old; SCRIPT KILL"), &["-NOTBUSY"]);
    let script =
        "redis.call('set', 'key', 'new') redis.log(redis.LOG_WARNING, 'a\\nb') while true do end";
    busy.send(RedisConnection::encode(&["EVAL", script, "0"])).unwrap();
    wait_until("it runs", || leader.log().contains(r"a script says: a\nb"));
    assert_eq!(leader.redis().call("GET key"), "$3 old");
    assert_eq!(operator.call("SCRIPT KILL"), "+OK");
    assert_mentions(&busy.reply().unwrap(), &["killed by user"]);
    assert_eq!(busy.call("APPEND key !; GET key"), ":4; $4 old!");
}

#[test]
fn nothing_of_a_script_shows_until_it_is_durable() {
    let cluster = Cluster::of(3).redis().flag("--redis-replies", "early").start();
    let (leader, followers) = cluster.settle();
    let mut connection = leader.redis();
    cluster.isolate(leader);
    connection.send(RedisConnection::encode(&["EVAL", COUNT, "1", "count"])).unwrap();
    // Whether it ran is in doubt, or the leader knew by then that it was cut off.
    assert!(connection.reply().map_or(true, |reply| reply.starts_with("-LOADING")));
    assert_eq!(cluster.settle_among(&followers).0.redis().call("GET count"), "$-1");
}

#[test]
fn a_read_only_token_runs_scripts_and_cannot_write_through_them() {
    let cluster = Cluster::of(1).redis().build();
    let node = cluster.node(1);
    Shell::new(&cluster).run("echo alpha >full; echo beta >read");
    let [full, read] = ["full", "read"].map(|it| cluster.sandbox.path(it).display().to_string());
    node.launch(node.command(&[("--auth-token-file", &full), ("--read-token-file", &read)]));
    wait_until("it listens", || node.log().contains("redis://"));
    let [mut writer, mut reader] = [(); 2].map(|()| node.redis());
    assert_eq!(
        [writer.call("AUTH alpha; SET count 5"), reader.call("AUTH beta")],
        ["+OK; +OK", "+OK"]
    );

    let look = load(&mut reader, "return redis.call('get', 'count')");
    assert_eq!(reader.call(&format!("EVALSHA {look} 0")), "$1 5");
    let (sha, library) = (
        load(&mut writer, COUNT),
        "#!lua name=lib\n\
        redis.register_function('count', function() return redis.call('incr', 'count') end)",
    );
    send(&mut writer, &["FUNCTION", "LOAD", library]);
    for words in [
        &["EVAL", COUNT, "1", "count"][..],
        &["EVALSHA", &sha, "1", "count"],
        &["EVAL", "return redis.call('publish', 'news', 'forged')", "0"],
        &["FCALL", "count", "0"],
        &["FUNCTION", "LOAD", "REPLACE", library],
        &["FUNCTION", "FLUSH"],
        &["SCRIPT", "FLUSH"],
        &["SCRIPT", "KILL"],
    ] {
        let reply = send(&mut reader, words);
        assert!(
            ["read-only", "write flag", "NOPERM"].iter().any(|it| reply.contains(it)),
            "{reply}"
        );
    }
    assert_eq!(writer.call(&format!("GET count; SCRIPT EXISTS {look} {sha}")), "$1 5; *2 :0 :1");
}
