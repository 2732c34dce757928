//! The same seeded commands go to Redis and to Ratchet, and every reply must be the same.

mod agreement;
mod forms;

use std::collections::BTreeSet;

use fastrand::Rng;
use ratchet_harness::{Cluster, RedisConnection, RedisServer};

use self::forms::{FAMILIES, TOUCH_ALL, WALKS};

const SEEDS: u64 = 40;
const PIPELINES_PER_SEED: usize = 50;
/// Redis 7.0 lacks them, or they are about the server or its subscribers, and so have tests of their own.
const NOT_COMPARED: &str = "acl auth config delex hello info lastindex psubscribe punsubscribe quit \
    replies reset script_ro slowlog ssubscribe subscribe sunsubscribe time unsubscribe wait waitaof";

fn pipeline(family: &[&'static str], random: &mut Rng) -> Vec<Vec<String>> {
    let form = |random: &mut Rng| {
        let family = if random.u8(..6) == 0 { random.choice(FAMILIES).unwrap() } else { family };
        *random.choice(family).unwrap()
    };
    let mut forms = Vec::new();
    // After a flush, EXEC can refuse for a missing key that has not changed; see docs/redis.md.
    if random.u8(..5) == 0 {
        forms.extend(["SET a value", "WATCH a", form(random), "MULTI"]);
    }
    forms.extend((0..random.usize(1..16)).map(|_| form(random)));
    forms.extend([
        "EXEC",
        TOUCH_ALL,
        if random.u8(..50) == 0 { "FLUSHALL" } else { random.choice(WALKS).unwrap() },
    ]);
    forms.into_iter().map(|form| forms::command(form, random)).collect()
}

/// One seed's connections to Redis and to Ratchet.
struct Comparison {
    both: [RedisConnection; 2],
    queued: Vec<Vec<String>>,
    transcript: Vec<String>,
}

impl Comparison {
    /// Returns Redis's replies, or the end of the transcript if Ratchet's differ.
    fn send(&mut self, commands: &[Vec<String>]) -> Result<Vec<String>, String> {
        let bytes: Vec<_> = commands.iter().flat_map(|it| RedisConnection::encode(it)).collect();
        self.both.iter_mut().for_each(|it| it.send(&bytes).unwrap());
        let compare = |command: &Vec<String>| {
            let [theirs, ours] = self.both.each_mut().map(|it| it.tree().unwrap());
            let text = theirs.to_string();
            self.transcript.push(format!(
                "{:.300} -> {text:.600}",
                command.join(" ").escape_debug().to_string()
            ));
            match &*text {
                "+QUEUED" => self.queued.push(command.clone()),
                "+OK" if command[0] == "MULTI" => self.queued.clear(),
                _ => {}
            }
            let recent = || self.transcript[self.transcript.len().saturating_sub(30)..].join("\n");
            match agreement::compare(command, &self.queued, theirs, ours) {
                Ok(()) => Ok(text),
                Err(difference) => Err(format!("{}\n{difference}", recent())),
            }
        };
        commands.iter().map(compare).collect()
    }
}

#[test]
fn every_reply_is_what_redis_gives() {
    let cluster = Cluster::of(3).redis().start();
    let ((leader, followers), redis) = (cluster.settle(), RedisServer::start(&cluster.sandbox));
    let (mut replies, mut succeeded, mut differences) =
        (BTreeSet::new(), BTreeSet::new(), Vec::new());
    for seed in 0..std::env::var("REDIS_SEEDS").map_or(SEEDS, |it| it.parse().unwrap()) {
        let (random, family) =
            (&mut Rng::with_seed(seed), FAMILIES[seed as usize % FAMILIES.len()]);
        let mut both = [redis.connect(), if seed % 5 == 0 { leader } else { followers[0] }.redis()];
        for connection in &mut both {
            connection.call(&format!("HELLO {}; FLUSHALL", 2 + seed % 2));
        }
        let mut comparison = Comparison { both, queued: Vec::new(), transcript: Vec::new() };
        let outcome = (0..PIPELINES_PER_SEED).try_for_each(|_| {
            // Half of the time in one piece, which Ratchet runs as one transaction.
            let commands = pipeline(family, random);
            commands.chunks(if random.bool() { usize::MAX } else { 1 }).try_for_each(|piece| {
                for (command, reply) in piece.iter().zip(comparison.send(piece)?) {
                    succeeded.extend((!reply.starts_with('-')).then(|| command[0].to_lowercase()));
                    replies.insert(format!("{reply:.40}"));
                }
                Ok::<_, String>(())
            })
        });
        differences.extend(outcome.err().map(|transcript| format!("seed {seed}:\n{transcript}")));
    }
    assert!(differences.is_empty(), "{}", differences.join("\n\n"));

    for rare in [
        "*-1",
        "-EXECABORT",
        "-ERR no such key",
        "-ERR increment or decrement",
        "-ERR string exceeds",
    ] {
        assert!(replies.iter().any(|it| it.starts_with(rare)), "no command came to {rare}");
    }
    let all = leader.redis().call("COMMAND LIST");
    let names = all.split(' ').filter(|it| !it.starts_with(['*', '$']));
    let untried: BTreeSet<_> = names.filter(|&name| !succeeded.contains(name)).collect();
    assert_eq!(untried, NOT_COMPARED.split(' ').collect());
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
