//! The loads on which Ratchet is compared with Valkey.

/// What a cluster holds before a row is measured.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Data {
    /// A string under each name that `GET` asks for.
    Strings {
        keys: u64,
        value_bytes: usize,
    },
    /// As many hashes as there are keys, each with a few short fields.
    Hashes,
    Nothing,
}

#[derive(Clone, Copy)]
pub struct Row {
    pub name: &'static str,
    /// What valkey-benchmark is to send.
    pub command: &'static str,
    pub clients: usize,
    pub pipeline: usize,
    pub data: Data,
    /// Ratchet's `--redis-replies`.
    pub replies: &'static str,
    /// Only for Ratchet, since Valkey's replicas take no writes.
    pub is_through_follower: bool,
    /// Sent as many times before each trial, unmeasured.
    pub refill: Option<&'static str>,
}

pub const KEYS: u64 = 100_000;
const VALUE_BYTES: usize = 100;
const SMALL: Data = Data::Strings { keys: KEYS, value_bytes: VALUE_BYTES };
const MANY: Data = Data::Strings { keys: 2_000_000, value_bytes: VALUE_BYTES };
const LARGE: Data = Data::Strings { keys: 2000, value_bytes: 64 << 10 };
const HSET: &str = "HSET hash:__rand_int__ field-0 value:__rand_int__";

/// Rows with the same data and setting share their clusters.
#[rustfmt::skip]
pub const ROWS: [Row; 19] = [
    Row { clients: 10, ..row("SET, 10 clients", "-t set", SMALL) },
    Row { clients: 10, ..row("GET, 10 clients", "-t get", SMALL) },
    Row { pipeline: 16, ..row("SET, pipelines of 16", "-t set", SMALL) },
    Row { pipeline: 16, ..row("GET, pipelines of 16", "-t get", SMALL) },
    Row { is_through_follower: true, ..row("SET through a follower", "-t set", SMALL) },
    row("INCR", "-t incr", SMALL),
    Row { pipeline: 16, ..row("INCR, pipelines of 16", "-t incr", SMALL) },
    row("GET over 2 million keys", "-t get", MANY),
    Row { pipeline: 16, ..row("GET over 2 million keys, pipelines of 16", "-t get", MANY) },
    Row { clients: 10, ..row("SET of 64 KiB, 10 clients", "-t set", LARGE) },
    Row { clients: 10, ..row("GET of 64 KiB, 10 clients", "-t get", LARGE) },
    row("HSET over many small hashes", HSET, Data::Hashes),
    row("HGETALL over many small hashes", "HGETALL hash:__rand_int__", Data::Hashes),
    row("LPUSH on one key", "-t lpush", Data::Nothing),
    Row { refill: Some("-t lpush"), ..row("RPOP on one key", "-t rpop", Data::Nothing) },
    row("ZADD on one key", "-t zadd", Data::Nothing),
    Row { replies: "early", ..row("INCR, early replies", "-t incr", Data::Nothing) },
    Row { replies: "early", ..row("LPUSH, early replies", "-t lpush", Data::Nothing) },
    Row { replies: "early", ..row("SADD, early replies", "-t sadd", Data::Nothing) },
];

const fn row(name: &'static str, command: &'static str, data: Data) -> Row {
    let (clients, pipeline, replies) = (50, 1, "safe");
    Row {
        name,
        command,
        clients,
        pipeline,
        data,
        replies,
        is_through_follower: false,
        refill: None,
    }
}

impl Data {
    /// How many keys there are to choose from, and the length of a value.
    pub fn shape(self) -> (u64, usize) {
        match self {
            Self::Strings { keys, value_bytes } => (keys, value_bytes),
            Self::Hashes | Self::Nothing => (KEYS, VALUE_BYTES),
        }
    }
}
