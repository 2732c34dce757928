//! The flags that `serve` and `dev` share, and the parsers of flags' values.

use std::collections::BTreeMap;
use std::time::Duration;

use bytesize::ByteSize;
use clap::Args;
use tracing::level_filters::LevelFilter;

use super::logging;
use crate::cad::{Config, MAX_MEMBERS, Members, NodeId};
use crate::support::address;
use crate::types::Replies;

/// Acknowledged writes that are not yet durable. Past this, writers wait.
const MAX_PENDING_BYTES: usize = 32 << 20;

#[derive(Args)]
#[command(next_help_heading = "Tuning")]
pub struct Tuning {
    /// The longest that an unread write waits in the leader's memory
    #[arg(long, env = "RATCHET_FLUSH_INTERVAL", default_value = "5ms")]
    #[arg(value_name = "DURATION", value_parser = duration)]
    pub flush_interval: Duration,

    /// How long a follower serves reads without word from the leader; the same on all nodes
    #[arg(long, env = "RATCHET_MARK_OUT_TIMEOUT", default_value = "100ms")]
    #[arg(value_name = "DURATION", value_parser = timeout)]
    pub mark_out_timeout: Duration,

    /// How long the leader waits for a silent follower; at least twice the mark-out timeout, and
    /// the same on all nodes
    #[arg(long, env = "RATCHET_REMOVAL_TIMEOUT", default_value = "500ms")]
    #[arg(value_name = "DURATION", value_parser = timeout)]
    pub removal_timeout: Duration,

    /// The most nodes that serve reads, the leader included; at least a majority [default: all]
    #[arg(long, env = "RATCHET_ACTIVE_SET_SIZE", value_name = "NODES")]
    pub active_set_size: Option<usize>,

    /// How many nodes hold each key of the causal keyspace; the same on all nodes
    #[arg(long, env = "RATCHET_CAUSAL_REPLICAS", default_value = "3", value_name = "NODES")]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=MAX_MEMBERS as i64))]
    pub causal_replicas: u8,

    /// How long a node stays loyal to a silent leader; the same on all nodes
    #[arg(long, env = "RATCHET_ELECTION_TIMEOUT", default_value = "300ms")]
    #[arg(value_name = "DURATION", value_parser = timeout)]
    pub election_timeout: Duration,

    /// How often the leader makes itself heard
    #[arg(long, env = "RATCHET_HEARTBEAT_INTERVAL", default_value = "50ms")]
    #[arg(value_name = "DURATION", value_parser = timeout)]
    pub heartbeat_interval: Duration,

    /// How long a request waits for a leader, a majority or durability
    #[arg(long, env = "RATCHET_REQUEST_TIMEOUT", default_value = "3s")]
    #[arg(value_name = "DURATION", value_parser = timeout)]
    pub request_timeout: Duration,

    /// How long a Lua script may run before it is undone; other writers wait for it meanwhile
    #[arg(long, env = "RATCHET_SCRIPT_TIMEOUT", default_value = "5s")]
    #[arg(value_name = "DURATION", value_parser = timeout)]
    pub script_timeout: Duration,

    /// How long a client may idle, or take to send a request or to read a reply; counts as at
    /// least twice the request timeout
    #[arg(long, env = "RATCHET_CLIENT_TIMEOUT", default_value = "60s")]
    #[arg(value_name = "DURATION", value_parser = timeout)]
    pub client_timeout: Duration,

    /// What the reply to a Redis write waits for: durable, safe or early
    #[arg(long, env = "RATCHET_REDIS_REPLIES", default_value = "safe", value_name = "SETTING")]
    #[arg(value_parser = |text: &str| crate::wire::choose(Replies::NAMES, text))]
    pub redis_replies: Replies,

    /// A request that takes this long goes into the slow log
    #[arg(long, env = "RATCHET_SLOWLOG_THRESHOLD", default_value = "10ms")]
    #[arg(value_name = "DURATION", value_parser = duration)]
    pub slowlog_threshold: Duration,

    /// The most client connections at once
    #[arg(long, env = "RATCHET_MAX_CONNECTIONS", default_value = "10000", value_name = "COUNT")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    pub max_connections: u32,

    /// How much of the log is kept for nodes and watches that fall behind
    #[arg(long, env = "RATCHET_LOG_RETENTION", default_value = "64MiB")]
    #[arg(value_name = "SIZE", value_parser = size)]
    pub log_retention: u64,

    /// Memory for the values and disk blocks that are being read
    #[arg(long, env = "RATCHET_CACHE_SIZE", default_value = "256MiB")]
    #[arg(value_name = "SIZE", value_parser = size)]
    pub cache_size: u64,

    /// Threads that serve requests [default: half the cores]
    #[arg(long, env = "RATCHET_THREADS", value_name = "COUNT")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=1024))]
    pub threads: Option<u16>,

    /// error, warn, info, debug, or trace, which adds Raft's own log
    #[arg(long, env = "RATCHET_LOG_LEVEL", default_value = "info", value_name = "LEVEL")]
    pub log_level: LevelFilter,

    /// How each line of the log is written
    #[arg(long, env = "RATCHET_LOG_FORMAT", default_value = "text", value_name = "FORMAT")]
    pub log_format: logging::Format,
}

impl Tuning {
    pub fn config(&self, id: NodeId, members: Members) -> Result<Config, String> {
        let config = Config {
            id,
            flush_interval: self.flush_interval,
            mark_out_timeout: self.mark_out_timeout,
            removal_timeout: self.removal_timeout,
            election_timeout: self.election_timeout,
            active_set_size: self.active_set_size.unwrap_or(usize::MAX),
            max_pending_bytes: MAX_PENDING_BYTES,
            members,
        };
        if self.removal_timeout < 2 * self.mark_out_timeout {
            return Err(format!(
                "--removal-timeout ({:?}) must be at least twice --mark-out-timeout ({:?}), so \
                 that a follower stops serving before the leader stops waiting for it",
                self.removal_timeout, self.mark_out_timeout
            ));
        }
        if self.election_timeout < 3 * self.heartbeat_interval {
            return Err(format!(
                "--election-timeout ({:?}) must be at least three times --heartbeat-interval \
                 ({:?}), or the leader's lease lapses between heartbeats",
                self.election_timeout, self.heartbeat_interval
            ));
        }
        if config.active_set_size < config.majority() {
            return Err(format!(
                "--active-set-size must be at least a majority, which is {} of {} nodes",
                config.majority(),
                config.members.ids().len()
            ));
        }
        Ok(config)
    }
}

pub fn duration(text: &str) -> Result<Duration, String> {
    match crate::wire::parse_duration(text) {
        Some(duration) if duration <= Duration::from_secs(24 * 60 * 60) => Ok(duration),
        Some(_) => Err("the limit is 24h".into()),
        None => Err("a duration has a unit, as in 250ms or 30s".into()),
    }
}

pub fn timeout(text: &str) -> Result<Duration, String> {
    let timeout = Some(duration(text)?).filter(|&it| it >= Duration::from_millis(5));
    timeout.ok_or_else(|| "the least is 5ms".into())
}

pub fn size(text: &str) -> Result<u64, String> {
    // A bare 64 is more likely to mean mebibytes than bytes.
    if text != "0" && text.parse::<f64>().is_ok() {
        return Err("a size has a unit, as in 512KiB or 4MiB".into());
    }
    match text.parse() {
        Ok(ByteSize(bytes)) if bytes <= 1 << 40 => Ok(bytes),
        Ok(_) => Err("the limit is 1TiB".into()),
        Err(_) => Err("a size reads 512KiB or 4MiB".into()),
    }
}

pub fn peer(text: &str) -> Result<(NodeId, String), String> {
    let parts = text.split_once('=').and_then(|(id, rest)| Some((id.parse().ok()?, rest)));
    let (id, rest) = parts.ok_or_else(|| format!("{text:?} is not ID=HOST:PORT"))?;
    Ok((id, address::parse(rest)?))
}

pub fn peers(text: &str) -> Result<BTreeMap<NodeId, String>, String> {
    let mut peers = BTreeMap::new();
    for item in text.split(',').map(str::trim) {
        let (id, address) = peer(item)?;
        if peers.values().any(|other| *other == address) {
            return Err(format!("two nodes have the address {address}"));
        }
        if peers.insert(id, address).is_some() {
            return Err(format!("node {id} is named twice"));
        }
    }
    match peers.len() {
        ..=MAX_MEMBERS => Ok(peers),
        _ => Err(format!("the limit is {MAX_MEMBERS} nodes")),
    }
}
