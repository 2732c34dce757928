//! Concurrent clients on every node, and the history of what they saw.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;
use parking_lot::Mutex;
use ratchet_checker::{Action, Consistency, Durability, Index, Operation, Seen, Written};

use super::redis_workload::RedisClients;
use super::{Client, Cluster, Node, Reply, padding, wait_until};

const CLIENTS_PER_NODE: u64 = 2;
const KEYS: u32 = 6;
const PROBE_KEY: u32 = KEYS;
/// From here on, keys get only `disk` writes and `linearizable` reads. Each is used briefly, which
/// keeps the search for a linearization small.
pub const FIRST_STRONG_KEY: u32 = 100;
const OPERATIONS_PER_STRONG_KEY: u32 = 60;

pub struct Workload {
    began: Instant,
    history: Mutex<Vec<Operation>>,
    last_value: AtomicU64,
    strong_operations: AtomicU32,
    /// What some client has just done, for the others to chase.
    latest: Mutex<(u32, Option<Index>)>,
    redis: OnceLock<RedisClients>,
    large_values: bool,
    over: AtomicBool,
}

/// Raises a flag when dropped, and so stops the clients even if the test is failing.
pub struct Stop<'a>(pub &'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

fn read(consistency: Consistency, after: Option<Index>) -> Action {
    Action::Read { consistency, after, outcome: Seen::Nothing }
}

fn endpoints<'a>(nodes: impl IntoIterator<Item = &'a Node>) -> Vec<(u64, SocketAddr)> {
    nodes.into_iter().map(|node| (node.id, node.address)).collect()
}

impl Workload {
    /// Keeps the clients going during `faults`, which must leave all members running. Then asks what
    /// became of every write, and returns the history.
    pub fn record(cluster: &Cluster, seed: u64, faults: impl FnOnce(&Self)) -> Vec<Operation> {
        Self::record_padded(cluster, seed, false, faults)
    }

    /// The same, with some values of up to 4 MiB if `large_values` is set.
    pub(super) fn record_padded(
        cluster: &Cluster,
        seed: u64,
        large_values: bool,
        faults: impl FnOnce(&Self),
    ) -> Vec<Operation> {
        Self::new(large_values).run(&endpoints(cluster.nodes()), seed, |workload| {
            let speakers =
                cluster.nodes().iter().filter(|it| it.flags.contains_key("--redis-listen"));
            let redis = RedisClients::new(speakers.map(|it| (it.id, it.redis_address)));
            let redis = workload.redis.get_or_init(|| redis);
            faults(workload);
            redis.assert_used();
            endpoints(cluster.started())
        })
    }

    /// Like [`Self::record`], for nodes that are known only by id and address. `faults` returns the members
    /// that it leaves.
    pub fn record_at(
        nodes: &[(u64, SocketAddr)],
        seed: u64,
        faults: impl FnOnce(&Self) -> Vec<(u64, SocketAddr)>,
    ) -> Vec<Operation> {
        Self::new(false).run(nodes, seed, faults)
    }

    fn new(large_values: bool) -> Self {
        Self {
            began: Instant::now(),
            history: Mutex::default(),
            last_value: 0.into(),
            strong_operations: 0.into(),
            latest: Mutex::default(),
            redis: OnceLock::new(),
            large_values,
            over: false.into(),
        }
    }

    fn run(
        &self,
        nodes: &[(u64, SocketAddr)],
        seed: u64,
        faults: impl FnOnce(&Self) -> Vec<(u64, SocketAddr)>,
    ) -> Vec<Operation> {
        let mut random = Rng::with_seed(seed);
        let members = thread::scope(|scope| {
            let _stop = Stop(&self.over);
            for &node in nodes.iter().flat_map(|it| [it; CLIENTS_PER_NODE as usize]) {
                let random = random.fork();
                scope.spawn(move || self.keep_sending(node, random));
            }
            faults(self)
        });

        let calm_since = self.began.elapsed();
        for &node in &members {
            (0..KEYS).for_each(|key| self.insist(node, key, || read(Consistency::Monotonic, None)));
        }
        let unsettled = || ratchet_checker::unsettled(&self.history.lock(), calm_since);
        while let Some(index) = unsettled() {
            self.insist(members[0], 0, || read(Consistency::Monotonic, Some(index)));
        }
        std::mem::take(&mut self.history.lock())
    }

    /// G5: each of these nodes takes a write, and a read that must wait for it.
    #[track_caller]
    pub fn assert_served_by(&self, nodes: &[&Node]) {
        self.assert_served_at(&endpoints(nodes.iter().copied()));
    }

    #[track_caller]
    pub fn assert_served_at(&self, nodes: &[(u64, SocketAddr)]) {
        for &node in nodes {
            self.insist(node, PROBE_KEY, || self.write(true, Durability::Memory));
            self.insist(node, PROBE_KEY, || read(Consistency::Monotonic, None));
        }
    }

    /// Waits until the clients have read a value through each node by the Redis protocol. By then
    /// they have also dropped their connections to any earlier process of that node.
    #[track_caller]
    pub fn assert_redis_served_by(&self, nodes: &[&Node]) {
        let redis = self.redis.get().expect("a workload on a `Cluster`");
        for &Node { id, .. } in nodes.iter().copied() {
            let (what, before) = (format!("node {id} serves RESP"), redis.values_read_through(id));
            wait_until(&what, || redis.values_read_through(id) > before);
        }
    }

    /// Writes a large value, and reads it through each node. Left to chance, a short run might
    /// never read one.
    #[track_caller]
    pub(super) fn assert_large_value_served_by(&self, nodes: &[&Node]) {
        let write = || {
            let first = self.last_value.fetch_add(padding::LARGE_EVERY, Relaxed);
            let value = Some(first.next_multiple_of(padding::LARGE_EVERY));
            Action::Write { value, durability: Durability::Disk, outcome: Written::Unknown }
        };
        let nodes = endpoints(nodes.iter().copied());
        self.insist(nodes[0], PROBE_KEY, write);
        for node in nodes {
            self.insist(node, PROBE_KEY, || read(Consistency::Monotonic, None));
        }
    }

    /// An `eventual` read of what [`Self::assert_served_by`] last wrote.
    #[track_caller]
    pub fn peek(&self, node: &Node) {
        self.insist((node.id, node.address), PROBE_KEY, || read(Consistency::Eventual, None));
    }

    #[track_caller]
    fn insist(&self, (id, address): (u64, SocketAddr), key: u32, action: impl Fn() -> Action) {
        let (what, client) = (format!("G5: node {id} serves"), Client::new(address));
        wait_until(&what, || self.send(id, &client, key, action()).succeeded());
    }

    fn write(&self, put: bool, durability: Durability) -> Action {
        let value = put.then(|| self.last_value.fetch_add(1, Relaxed));
        Action::Write { value, durability, outcome: Written::Unknown }
    }

    fn spell(&self, value: u64) -> String {
        if self.large_values && padding::is_large(value) {
            padding::pad(value)
        } else {
            value.to_string()
        }
    }

    fn keep_sending(&self, (id, address): (u64, SocketAddr), mut random: Rng) {
        let client = Client::new(address);
        while !self.over.load(Relaxed) {
            let (key, action) = self.choose(&mut random);
            let operation = self.send(id, &client, key, action);
            if operation.succeeded() && key < KEYS {
                *self.latest.lock() = (key, operation.acknowledged());
            }
            thread::sleep(Duration::from_millis(random.u64(..30)));
        }
    }

    fn choose(&self, random: &mut Rng) -> (u32, Action) {
        let (key, (chased, index)) = (random.u32(..KEYS), *self.latest.lock());
        match random.u32(..100) {
            ..30 => (key, self.write(random.u32(..5) > 0, Durability::Memory)),
            30..32 => (key, self.write(true, Durability::Replicated)),
            32..55 => (key, read(Consistency::Monotonic, None)),
            55..72 => (chased, read(Consistency::Monotonic, None)),
            72..75 => (chased, read(Consistency::Monotonic, index)),
            75..77 => (chased, read(Consistency::Linearizable, None)),
            77..90 => (chased, read(Consistency::Eventual, None)),
            _ => {
                let turn = self.strong_operations.fetch_add(1, Relaxed);
                let key = FIRST_STRONG_KEY + turn / OPERATIONS_PER_STRONG_KEY;
                match turn % OPERATIONS_PER_STRONG_KEY {
                    30 => (key, self.write(false, Durability::Disk)),
                    _ if random.bool() => (key, self.write(true, Durability::Disk)),
                    _ => (key, read(Consistency::Linearizable, None)),
                }
            }
        }
    }

    fn send(&self, node: u64, client: &Client, key: u32, mut action: Action) -> Operation {
        let start = self.began.elapsed();
        let text = match action {
            Action::Write { value: Some(value), .. } => Some(self.spell(value)),
            _ => None,
        };
        let sent =
            self.redis.get().and_then(|redis| redis.send(node, key, text.as_deref(), &mut action));
        match &mut action {
            _ if sent.is_some() => {}
            Action::Write { durability, outcome, .. } => {
                let path = format!("/v1/kv/{key}?durability={durability:?}").to_lowercase();
                let reply = match text {
                    Some(text) => client.try_request("PUT", &path, &[], text),
                    None => client.try_request("DELETE", &path, &[], ()),
                };
                *outcome = written(reply);
            }
            Action::Read { consistency, after, outcome } => {
                let after = after.map(|index| format!("&after={index}")).unwrap_or_default();
                let path =
                    format!("/v1/kv/{key}?consistency={consistency:?}{after}").to_lowercase();
                *outcome = client.try_request("GET", &path, &[], ()).map_or(Seen::Nothing, seen);
            }
        }
        let operation = Operation { node, key, start, end: self.began.elapsed(), action };
        self.history.lock().push(operation);
        operation
    }
}

fn written(reply: Result<Reply, ureq::Error>) -> Written {
    match reply {
        Ok(reply) if reply.status == 503 => Written::Refused,
        Ok(reply) if reply.status == 504 => Written::Unknown,
        Ok(reply) => Written::At(reply.acknowledged()),
        Err(ureq::Error::Io(it)) if it.kind() == ErrorKind::ConnectionRefused => Written::Refused,
        Err(_) => Written::Unknown,
    }
}

fn seen(reply: Reply) -> Seen {
    match reply.status {
        200 => Seen::Value(padding::parse(&reply.body), reply.update_index()),
        404 => Seen::NotFound,
        410 => Seen::Lost,
        503 => Seen::Nothing,
        _ => panic!("{reply:?}"),
    }
}
