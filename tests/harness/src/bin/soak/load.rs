//! The steady load: paced clients on every node, half over HTTP and half over the Redis protocol.
//!
//! The amount of live data stays the same, so whatever grows in a node is waste.

use std::collections::VecDeque;
use std::error::Error;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::sleep;
use std::time::{Duration, Instant};

use fastrand::Rng;
use ratchet_harness::{Client, Node, RedisConnection, RedisValue};

use crate::data_set::{self, DataSet};
use crate::tally::{Access, SharedTally};

/// Enough that each has time for its requests that wait for a disk.
const CLIENTS: u32 = 48;
const COUNTERS: u32 = 1000;
const LARGE_KEYS: u32 = 64;
const SCAN_ITEMS: usize = 20;
/// A client creates a key again once it has deleted this many others.
const DELETED_AT_ONCE: usize = 20;

#[derive(Clone, Copy)]
enum Kind {
    HotRead,
    ColdRead,
    Scan,
    HotOverwrite,
    ColdOverwrite,
    DeleteOrCreate,
    Deadline,
    Counter,
    Large,
}

/// Each kind's share of a thousand requests.
const MIX: [(Kind, u32, &str); 9] = [
    (Kind::HotRead, 300, "reads of hot keys"),
    (Kind::ColdRead, 250, "reads of any key"),
    (Kind::Scan, 20, "scans"),
    (Kind::HotOverwrite, 50, "overwrites of hot keys"),
    (Kind::ColdOverwrite, 170, "overwrites of any key"),
    (Kind::DeleteOrCreate, 80, "deletes and re-creations"),
    (Kind::Deadline, 98, "new keys that live 1 to 10 s"),
    (Kind::Counter, 30, "counters"),
    (Kind::Large, 2, "writes and reads of 16 KiB to 1 MiB"),
];

pub fn describe_mix() -> String {
    MIX.map(|(_, share, name)| format!("{}% {name}", f64::from(share) / 10.0)).join(", ")
}

enum Request {
    /// The value must start with the key.
    Get {
        key: String,
        may_be_missing: bool,
    },
    Scan {
        start: String,
    },
    Put {
        key: String,
        value: Vec<u8>,
        ttl_ms: Option<u32>,
    },
    Delete {
        key: String,
    },
    Increment {
        key: String,
    },
}

pub struct PacedClient<'a> {
    node: &'a Node,
    protocol: Protocol,
    data_set: DataSet,
    random: Rng,
    period: Duration,
    deleted: VecDeque<u64>,
}

enum Protocol {
    Http(Client),
    /// `None` until the first request, and after a failure.
    Redis(Option<RedisConnection>),
}

pub fn clients(nodes: &[Node], data_set: DataSet, rate: u32) -> Vec<PacedClient<'_>> {
    let client = |number: u32| {
        let node = &nodes[number as usize / 2 % nodes.len()];
        let protocol = match number % 2 {
            0 => Protocol::Http(Client::new(node.address)),
            _ => Protocol::Redis(None),
        };
        let (random, period) =
            (Rng::with_seed(number.into()), Duration::from_secs(1) * CLIENTS / rate);
        PacedClient { node, protocol, data_set, random, period, deleted: VecDeque::new() }
    };
    (0..CLIENTS).map(client).collect()
}

impl PacedClient<'_> {
    pub fn run(mut self, tally: &SharedTally, over: &AtomicBool) {
        let mut due = Instant::now() + self.period.mul_f64(self.random.f64());
        while !over.load(Relaxed) {
            let request = self.choose();
            sleep(due.saturating_duration_since(Instant::now()));
            let outcome = match &mut self.protocol {
                Protocol::Http(client) => request.over_http(client),
                Protocol::Redis(connection) => request.over_redis(self.node, connection),
            };
            let access = match request {
                Request::Get { .. } | Request::Scan { .. } => Access::Read,
                _ => Access::Write,
            };
            let outcome = outcome.map_err(|error| format!("node {}: {error}", self.node.id));
            // Counted from when it was due: a stall would otherwise hide the requests behind it.
            tally.record(access, due.elapsed(), outcome.map(|()| 1));
            due += self.period;
        }
    }

    fn choose(&mut self) -> Request {
        let (random, data_set) = (&mut self.random, self.data_set);
        let (mut ticket, mut kinds) = (random.u32(..1000), MIX.iter());
        let kind = loop {
            let &(kind, share, _) = kinds.next().expect("the shares add up to a thousand");
            let Some(rest) = ticket.checked_sub(share) else { break kind };
            ticket = rest;
        };
        let get = |number| Request::Get {
            key: data_set::key(number),
            may_be_missing: data_set::is_deletable(number),
        };
        let put = |key: String, ttl_ms, random: &mut Rng| Request::Put {
            value: data_set::value(&key, random),
            key,
            ttl_ms,
        };
        match kind {
            Kind::HotRead => get(data_set.hot(random)),
            Kind::ColdRead => get(data_set.any(random)),
            // Some go over the range in which keys keep expiring.
            Kind::Scan if random.u32(..4) == 0 => Request::Scan { start: "brief/".into() },
            Kind::Scan => Request::Scan { start: data_set::key(data_set.any(random)) },
            Kind::HotOverwrite => put(data_set::key(data_set.hot(random)), None, random),
            Kind::ColdOverwrite => put(data_set::key(data_set.any(random)), None, random),
            Kind::DeleteOrCreate if self.deleted.len() > DELETED_AT_ONCE => {
                put(data_set::key(self.deleted.pop_front().unwrap()), None, random)
            }
            Kind::DeleteOrCreate => {
                let number = data_set.deletable(random);
                self.deleted.push_back(number);
                Request::Delete { key: data_set::key(number) }
            }
            Kind::Deadline => {
                let key = format!("brief/{:016x}", random.u64(..));
                put(key, Some(random.u32(1000..=10_000)), random)
            }
            Kind::Counter => {
                Request::Increment { key: format!("count/{}", random.u32(..COUNTERS)) }
            }
            Kind::Large => {
                let key = format!("large/{}", random.u32(..LARGE_KEYS));
                if random.bool() {
                    return Request::Get { key, may_be_missing: true };
                }
                let mut value = vec![0; (16 << 10) << random.u32(..=6)];
                random.fill(&mut value);
                value[..key.len()].copy_from_slice(key.as_bytes());
                Request::Put { key, value, ttl_ms: None }
            }
        }
    }
}

impl Request {
    fn over_http(&self, client: &Client) -> Result<(), Box<dyn Error>> {
        let (method, path, body): (_, _, &[u8]) = match self {
            Self::Get { key, .. } => ("GET", format!("/v1/kv/{key}"), &[]),
            Self::Scan { start } => {
                ("GET", format!("/v1/kv?start={start}&limit={SCAN_ITEMS}"), &[])
            }
            Self::Put { key, value, ttl_ms } => {
                let ttl = ttl_ms.map(|ttl| format!("?ttl={ttl}ms")).unwrap_or_default();
                ("PUT", format!("/v1/kv/{key}{ttl}"), value)
            }
            Self::Delete { key } => ("DELETE", format!("/v1/kv/{key}"), &[]),
            Self::Increment { key } => ("POST", format!("/v1/incr/{key}"), &[]),
        };
        let reply = match method {
            "PUT" | "POST" => client.try_request(method, &path, &[], body),
            _ => client.try_request(method, &path, &[], ()),
        };
        let reply = reply.map_err(|error| format!("{method} {path}: {error}"))?;
        let is_right = match (self, reply.status) {
            (Self::Get { key, .. }, 200) => reply.body.starts_with(key.as_bytes()),
            (Self::Get { may_be_missing, .. }, 404) => *may_be_missing,
            (_, status) => status == 200,
        };
        if is_right { Ok(()) } else { Err(format!("{method} {path}: {reply:?}").into()) }
    }

    fn over_redis(
        &self,
        node: &Node,
        idle: &mut Option<RedisConnection>,
    ) -> Result<(), Box<dyn Error>> {
        let (command, key, mut rest) = match self {
            Self::Get { key, .. } => ("GET", &**key, vec![]),
            // SCAN cannot start at a key, so it takes the keys that share all but two characters.
            Self::Scan { start } => {
                let pattern = format!("{}*", &start[..start.len() - 2]);
                let words = ["MATCH", &pattern, "COUNT", &SCAN_ITEMS.to_string()];
                ("SCAN", "0", words.map(Vec::from).into())
            }
            Self::Put { key, value, .. } => ("SET", &**key, vec![value.clone()]),
            Self::Delete { key } => ("DEL", &**key, vec![]),
            Self::Increment { key } => ("INCR", &**key, vec![]),
        };
        if let Self::Put { ttl_ms: Some(ttl), .. } = self {
            rest.extend(["PX".into(), ttl.to_string().into()]);
        }
        let words = [vec![command.into(), key.into()], rest].concat();

        let mut connection = match idle.take() {
            Some(connection) => connection,
            None => RedisConnection::try_open(node.redis_address)?,
        };
        let reply =
            connection.send(RedisConnection::encode(&words)).and_then(|()| connection.value());
        let reply = reply.map_err(|error| format!("{command} {key}: {error}"))?;
        let is_right = match (self, &reply) {
            (Self::Get { .. }, RedisValue::Bulk(value)) => value.starts_with(key.as_bytes()),
            (Self::Get { may_be_missing, .. }, RedisValue::Null) => *may_be_missing,
            (Self::Get { .. }, _) | (_, RedisValue::Error(_)) => false,
            _ => true,
        };
        if !is_right {
            return Err(format!("{command} {key}: {reply:?}").into());
        }
        *idle = Some(connection);
        Ok(())
    }
}
