//! The workload's operations through the Redis protocol, where that has words for them.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use ratchet_checker::{Action, Consistency, Durability, Index, Seen, Written};

use super::{RedisConnection, padding};

#[derive(Default)]
pub struct RedisClients {
    /// By node, with its idle connections.
    nodes: BTreeMap<u64, (SocketAddr, Mutex<Vec<RedisConnection>>)>,
    turns: AtomicU64,
    /// How many values have been read through each node.
    served: Mutex<BTreeMap<u64, u64>>,
}

impl RedisClients {
    pub fn new(addresses: impl Iterator<Item = (u64, SocketAddr)>) -> Self {
        let nodes = addresses.map(|(id, address)| (id, (address, Mutex::default()))).collect();
        Self { nodes, ..Self::default() }
    }

    pub fn assert_used(&self) {
        assert!(
            self.nodes.is_empty() || !self.served.lock().is_empty(),
            "no value was read through RESP"
        );
    }

    pub fn values_read_through(&self, node: u64) -> u64 {
        self.served.lock().get(&node).copied().unwrap_or(0)
    }

    /// Takes every other operation that it can, and fills in its outcome. Otherwise returns `None`.
    /// `text` is the value of a put.
    pub fn send(&self, node: u64, key: u32, text: Option<&str>, action: &mut Action) -> Option<()> {
        let ((address, idle), key) = (self.nodes.get(&node)?, &*key.to_string());
        let commands = match *action {
            Action::Read { consistency: Consistency::Monotonic, after: None, .. } => {
                vec![vec!["GET", key], vec!["LASTINDEX"]]
            }
            Action::Read { .. } | Action::Write { durability: Durability::Replicated, .. } => {
                return None;
            }
            Action::Write { durability, .. } => {
                // DEL of a missing key is no write, and the checker wants an index for each.
                let set =
                    text.map_or(vec!["SET", key, "x", "PXAT", "1"], |it| vec!["SET", key, it]);
                let wait = (durability == Durability::Disk).then(|| vec!["WAIT", "2", "1000"]);
                [set, vec!["LASTINDEX"]].into_iter().chain(wait).collect()
            }
        };
        self.turns.fetch_add(1, Relaxed).is_multiple_of(2).then_some(())?;
        let pooled = idle.lock().pop();
        let mut connection = pooled.or_else(|| RedisConnection::try_open(*address).ok())?;
        // The outcome is unknown to begin with.
        let Ok(replies) = connection.try_pipeline(&commands) else { return Some(()) };
        let replies: Vec<_> =
            replies.iter().map(|it| it.split_once(' ').unwrap_or((it, ""))).collect();
        let index = |text: &str| Index::try_from(text.to_owned()).unwrap();
        match (action, &replies[..]) {
            (Action::Write { outcome, .. }, [("-TRYAGAIN", _), ..]) => *outcome = Written::Refused,
            (_, [("-TRYAGAIN", _), ..] | [_, _, ("-LOST" | "-TRYAGAIN" | ":0", _)]) => {}
            (_, [("-INDOUBT", _), ..]) => return Some(()),
            (Action::Write { outcome, .. }, [("+OK", _), (_, at), ..]) => {
                *outcome = Written::At(index(at))
            }
            (Action::Read { outcome, .. }, [("$-1", _), _]) => *outcome = Seen::NotFound,
            (Action::Read { outcome, .. }, [(_, value), (_, at)]) => {
                *outcome = Seen::Value(padding::parse(value.as_bytes()), index(at));
                *self.served.lock().entry(node).or_default() += 1;
            }
            _ => panic!("{} {key}: {:.500}", commands[0][0], format!("{replies:?}")),
        }
        idle.lock().push(connection);
        Some(())
    }
}
