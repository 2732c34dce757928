//! The same seeded commands go to Redis and to Ratchet, and every reply must be the same.

use fastrand::Rng;
use ratchet_harness::{Cluster, RedisConnection, RedisServer};

const SEEDS: u64 = 30;
const PIPELINES_PER_SEED: usize = 40;

/// A word in capitals stands for itself, and any other for one of its [`choices`]. One that ends in
/// `?` may be left out, and one in `*` repeated.
const COMMANDS: &[&str] = &[
    "GET key",
    "SET key value",
    "SET key number",
    "SET key value set*",
    "SET key value set*",
    "SETNX key value",
    "SETEX key ttl value",
    "PSETEX key ttl value",
    "GETSET key value",
    "GETDEL key",
    "GETEX key getex*",
    "MGET key key*",
    "MSET pair pair* key?",
    "MSETNX pair pair*",
    "APPEND key value",
    "STRLEN key",
    "GETRANGE key place place",
    "SETRANGE key offset value",
    "INCR key",
    "DECR key",
    "INCRBY key number",
    "DECRBY key number",
    "INCRBYFLOAT key float",
    "INCRBYFLOAT FLOAT float",
    "DEL key key*",
    "UNLINK key",
    "EXISTS key key*",
    "TYPE key",
    "RENAME key key",
    "RENAMENX key key",
    "EXPIRE key ttl unranked*",
    "PEXPIRE key ttl unranked*",
    "EXPIREAT key date proviso*",
    "PEXPIREAT key date proviso*",
    "EXPIREAT key 9223372036854775807",
    "PERSIST key",
    "TTL key",
    "PTTL key",
    "EXPIRETIME key",
    "PEXPIRETIME key",
    "PING value*",
    "ECHO value",
    "SELECT db",
    "MOVE key db",
    "SWAPDB db db",
    "FLUSHDB flush?",
    "MULTI",
    "EXEC",
    "EXEC",
    "DISCARD",
    "UNWATCH",
    "CLIENT SETNAME value",
    "CLIENT GETNAME",
    "GET value*",
    "NOSUCH value*",
];
/// Redis lists keys in no order, which could not be told apart within the reply to EXEC.
const OUTSIDE_MULTI: &[&str] =
    &["KEYS pattern", "KEYS pattern", "DBSIZE", "SCAN 0 COUNT 1000 MATCH pattern"];

fn choices(kind: &str) -> Vec<&'static str> {
    let choices = match kind {
        "key" => "a|b|ab|a*b|[c]|é",
        "value" => "x|hello|0|7|-3|007|1.5|+1|x\r\ny|\0",
        "pair" => "key value",
        "number" => {
            "1|-1|10|0|-0|9223372036854775807|-9223372036854775808|9223372036854775808|1.0|x"
        }
        "float" => {
            "0.1|0.2|-0.3|1e3|5.0e-3|3|.5|1.|+2|123456789.123456789|1e-20|1e21|-1e21|inf|nan|x|1e"
        }
        "place" => "0|1|2|-1|-2|-9|99|x",
        "db" => "0|0|1|1|15|16|-1|x|4294967296",
        "flush" => "SYNC|async|NOW",
        "offset" => "0|1|5|-1|4194304|x",
        // None ends while the test runs.
        "ttl" => "9000000|70000000|0|-5|9223372036854775807|x",
        "date" => "4102444800000|4102444800001|5000000000000|1|0|-1|x",
        "set" => "NX|XX|GET|get|KEEPTTL|EX ttl|PX ttl|PXAT date|EXAT date|PERSIST",
        "getex" => "PERSIST|EX ttl|PX ttl|EXAT date|PXAT date|NX",
        "proviso" => "NX|XX|GT|LT|gt|SOON",
        // Of two equal times to live, which ends later depends on the millisecond.
        "unranked" => "NX|XX",
        "pattern" => r"*|a*|?|*b|a\*b|[ab]|[^a]*|[a-c]?|[c-a]|\[c]|[[]*|a[|*?*b|??|[\]a]",
        literal => panic!("{literal}"),
    };
    choices.split('|').collect()
}

fn expand(template: &str, random: &mut Rng, words: &mut Vec<String>) {
    const KINDS: &str = "key value pair number float place db flush offset ttl date set getex proviso unranked pattern";
    for word in template.split(' ') {
        let kind = word.trim_end_matches(['?', '*']);
        if !KINDS.split(' ').any(|it| it == kind) {
            words.push(word.into());
            continue;
        }
        let times = match word.as_bytes()[word.len() - 1] {
            b'?' => usize::from(random.u8(..8) == 0),
            b'*' => random.usize(..3),
            _ => 1,
        };
        for _ in 0..times {
            expand(random.choice(choices(kind)).unwrap(), random, words);
        }
    }
}

fn pipeline(random: &mut Rng) -> Vec<Vec<String>> {
    let mut templates = Vec::new();
    // After a flush, EXEC can refuse for a missing key that has not changed; see docs/redis.md.
    if random.u8(..5) == 0 {
        templates.extend(["SET a value", "WATCH a", random.choice(COMMANDS).unwrap(), "MULTI"]);
    }
    templates.extend((0..random.usize(1..12)).map(|_| *random.choice(COMMANDS).unwrap()));
    templates.extend([
        "EXEC",
        // Redis counts a key whose deadline has passed until something touches it.
        "EXISTS a b ab a*b [c] é",
        if random.u8(..30) == 0 { "FLUSHDB" } else { random.choice(OUTSIDE_MULTI).unwrap() },
    ]);
    let command = |template| {
        let mut words = Vec::new();
        expand(template, random, &mut words);
        words
    };
    templates.into_iter().map(command).collect()
}

/// Keys come in no order from Redis, and a deadline that was given as a duration moves with the clock.
fn agree(command: &str, theirs: &str, ours: &str) -> bool {
    let [mut theirs, mut ours] = [theirs, ours].map(|it| it.split(' ').collect::<Vec<_>>());
    if ["KEYS", "SCAN"].contains(&command) {
        theirs.sort_unstable();
        ours.sort_unstable();
    }
    let timed = ["TTL", "PTTL", "EXPIRETIME", "PEXPIRETIME", "EXEC"].contains(&command);
    let time =
        |word: &str| word.strip_prefix(':')?.parse::<i64>().ok().filter(|&it| timed && it > 1000);
    let near = |one, other| {
        time(one).zip(time(other)).is_some_and(|(one, other)| one.abs_diff(other) < 20_000)
    };
    theirs.len() == ours.len()
        && theirs.iter().zip(ours).all(|(one, other)| *one == other || near(one, other))
}

#[test]
fn every_reply_is_what_redis_gives() {
    let cluster = Cluster::of(3).redis().start();
    let redis = RedisServer::start(&cluster.sandbox);
    let mut replies = std::collections::BTreeSet::new();
    for seed in 0..std::env::var("REDIS_SEEDS").map_or(SEEDS, |it| it.parse().unwrap()) {
        let mut random = Rng::with_seed(seed);
        let mut both = [redis.connect(), cluster.node(seed % 3 + 1).redis()];
        for connection in &mut both {
            connection.call(&format!("HELLO {}; FLUSHALL", 2 + seed % 2));
        }
        let mut transcript = Vec::new();
        for _ in 0..PIPELINES_PER_SEED {
            // Half of the time in one piece, which Ratchet runs as one transaction.
            let commands = pipeline(&mut random);
            for piece in commands.chunks(if random.bool() { usize::MAX } else { 1 }) {
                let bytes: Vec<_> =
                    piece.iter().flat_map(|it| RedisConnection::encode(it)).collect();
                both.iter_mut().for_each(|it| it.send(&bytes).unwrap());
                for command in piece {
                    let [theirs, ours] = both.each_mut().map(|it| it.reply().unwrap());
                    transcript.push(format!("{command:?} {theirs}"));
                    let recent = || transcript[transcript.len().saturating_sub(40)..].join("\n");
                    assert!(
                        agree(&command[0], &theirs, &ours),
                        "seed {seed}:\n{}\nbut: {ours}",
                        recent()
                    );
                    replies.insert(theirs);
                }
            }
        }
    }
    for rare in [
        "*-1",
        "-EXECABORT",
        "-ERR no such key",
        "-ERR increment or decrement",
        "-ERR string exceeds",
    ] {
        assert!(replies.iter().any(|it| it.starts_with(rare)), "no command came to {rare}");
    }
}

#[test]
fn a_date_comes_back_exactly_and_rounded_as_redis_rounds_it() {
    let cluster = Cluster::of(1).redis().start();
    let redis = RedisServer::start(&cluster.sandbox);
    for date in [4_102_444_800_499_u64, 4_102_444_800_500] {
        let commands =
            format!("SET key x PXAT {date}; APPEND key y; PEXPIRETIME key; EXPIRETIME key");
        assert_eq!(cluster.node(1).redis().call(&commands), redis.connect().call(&commands));
    }
}

#[test]
fn inline_commands_and_malformed_frames_get_what_redis_gives() {
    let cluster = Cluster::of(1).redis().start();
    let redis = RedisServer::start(&cluster.sandbox);
    for (bytes, closes) in [
        (&b"\r\n\n  ECHO  \"a\\x41\\n\\\" b\"\r\n"[..], false),
        (b"*0\r\n*-1\r\nECHO 'it\\'s \\n'\n", false),
        (b"AUTH secret\r\n", false),
        (b"HELLO 4\r\n", false),
        (b"HELLO 3 AUTH nobody secret\r\n", false),
        (b"HELLO 3 SOON\r\n", false),
        (b"CLIENT NOSUCH\r\n", false),
        (b"CONFIG GET data*\r\n", false),
        (b"SCAN x\r\n", false),
        (b"SCAN 0 COUNT 0\r\n", false),
        (b"WAIT 1 -1\r\n", false),
        (b"FLUSHDB SOON\r\n", false),
        (b"RESET\r\n", false),
        (b"QUIT\r\nPING\r\n", true),
        (b"ECHO \"open\r\n", true),
        (b"ECHO \"a\"b\r\n", true),
        (b"*x\r\n", true),
        (b"*1\r\n*1\r\n", true),
        (b"*1\r\n$-1\r\n", true),
        (b"*1\r\n$999999999999\r\n", true),
        (&[b'x'; 70_000], true),
    ] {
        let [theirs, ours] = [redis.connect(), cluster.node(1).redis()].map(|mut connection| {
            connection.send(bytes).unwrap();
            let reply = connection.reply().unwrap();
            assert!(if closes {
                connection.is_closed()
            } else {
                connection.call("PING") == "+PONG"
            });
            reply
        });
        assert_eq!(ours, theirs, "{:.80}", bytes.escape_ascii().to_string());
    }
}
