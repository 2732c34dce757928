//! `ratchet import` and `ratchet export`

mod files;
mod from_redis;
mod redis_access;
mod redis_changes;
mod relay;

use ratchet_harness::{Cluster, RedisConnection, RedisServer, RedisValue, Shell};

/// A Ratchet of one node, and a Redis to import from.
struct Pair {
    redis: RedisServer,
    cluster: Cluster,
}

impl Pair {
    fn start(redis_arguments: &str) -> Self {
        let cluster = Cluster::of(1).redis().flag("--request-timeout", "20s").start();
        Self { redis: RedisServer::start_with(&cluster.sandbox, 0, redis_arguments), cluster }
    }

    /// In its scripts, `$SOURCE` is the Redis's `HOST:PORT`.
    fn shell(&self) -> Shell<'_> {
        let mut shell = Shell::new(&self.cluster);
        shell.variables.push(("SOURCE", self.redis.address.to_string()));
        shell.variables.push(("RATCHET_TIMEOUT", "20s".into()));
        shell
    }

    fn source(&self) -> RedisConnection {
        self.redis.connect()
    }

    fn ratchet(&self) -> RedisConnection {
        self.cluster.node(1).redis()
    }

    /// Asks both sides through the Redis protocol, and so does not rely on `--verify`.
    #[track_caller]
    fn assert_same_answers(&self, questions: &str) {
        let (expected, found) = (self.source().call(questions), self.ratchet().call(questions));
        assert!(!expected.contains("-ERR"), "{expected:.2000}");
        assert!(found == expected, "{questions}\n{found:.2000}\n{expected:.2000}");
    }
}

/// Runs a command whose words may be binary or large.
#[track_caller]
fn send(connection: &mut RedisConnection, words: &[&[u8]]) {
    connection.send(RedisConnection::encode(words)).unwrap();
    let reply = connection.value().unwrap();
    assert!(!matches!(reply, RedisValue::Error(_)), "{reply:?}");
}

/// Runs `command` once for each number from 1 to `count`, with that number in place of `#`.
#[track_caller]
fn repeat(connection: &mut RedisConnection, count: usize, command: &str) {
    let commands: Vec<_> = (1..=count).map(|at| command.replace('#', &at.to_string())).collect();
    let replies = connection.try_call(&commands.join(";")).unwrap();
    assert_eq!(replies.iter().find(|reply| reply.starts_with('-')), None);
}
