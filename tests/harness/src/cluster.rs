//! Some nodes and the network between them.

use std::net::SocketAddr;
use std::thread;
use std::time::Duration;

use rustix::process::Signal;

use super::network::Network;
use super::node::host_name;
use super::{Disk, Flags, Node, Role, Sandbox, Shim, wait_for};

/// Slower than the defaults, so that on a busy machine the only elections and mark-outs in a test
/// are those that it causes.
const RELAXED_TIMEOUTS: [(&str, &str); 4] = [
    ("--heartbeat-interval", "200ms"),
    ("--election-timeout", "800ms"),
    ("--mark-out-timeout", "500ms"),
    ("--removal-timeout", "1s"),
];

/// The far end of a proxy that anyone may dial.
const ANYONE: u64 = u64::MAX;

pub struct Builder {
    size: u64,
    spares: u64,
    flags: Flags,
    default_timeouts: bool,
    sandbox: fn() -> Sandbox,
    redis: bool,
    shim: bool,
    named: bool,
    disks: bool,
}

impl Builder {
    /// Gives every node this flag.
    pub fn flag(mut self, name: &'static str, value: impl ToString) -> Self {
        self.flags.insert(name, value.to_string());
        self
    }

    /// Runs with the timeouts that users get, and so with no other cluster beside it.
    pub fn default_timeouts(mut self) -> Self {
        (self.default_timeouts, self.sandbox) = (true, Sandbox::exclusive);
        self
    }

    /// Runs with no other cluster beside it, for a test in which no request may time out.
    pub fn alone(self) -> Self {
        Self { sandbox: Sandbox::exclusive, ..self }
    }

    /// Does not wait for other clusters to end. For a program that limits its clusters itself.
    pub fn beside_any_others(self) -> Self {
        Self { sandbox: Sandbox::unmetered, ..self }
    }

    /// More nodes, with the next ids, which `--join` through node 1 once a test starts them.
    pub fn spares(self, spares: u64) -> Self {
        Self { spares, ..self }
    }

    /// Has every node speak the Redis protocol too.
    pub fn redis(self) -> Self {
        Self { redis: true, ..self }
    }

    /// Gives every node a [`Shim`].
    pub fn shim(self) -> Self {
        Self { shim: true, ..self }
    }

    /// Has peers go by [names](Node::host_name), which each node's [`Shim`] resolves.
    pub fn named(self) -> Self {
        Self { named: true, ..self.shim() }
    }

    /// Gives every node a [`Disk`].
    pub fn disks(self) -> Self {
        Self { disks: true, ..self }
    }

    /// Starts every founder, and waits for the cluster to settle.
    #[track_caller]
    pub fn start(self) -> Cluster {
        let (size, cluster) = (self.size as usize, self.build());
        cluster.start_these(&cluster.nodes.iter().take(size).collect::<Vec<_>>());
        cluster.settle();
        cluster
    }

    /// Starts nothing.
    pub fn build(self) -> Cluster {
        let (sandbox, mut flags) = ((self.sandbox)(), Flags::new());
        if !self.default_timeouts {
            flags.extend(RELAXED_TIMEOUTS.map(|(name, value)| (name, value.to_owned())));
        }
        flags.extend(self.flags);

        let network = Network::connected();
        let spell = |id, address: SocketAddr| match self.named {
            true => format!("{}:{}", host_name(id), address.port()),
            false => address.to_string(),
        };
        let peer = |from, to| match sandbox.ports.peer(to) {
            own if from == to => format!("{to}={}", spell(to, own)),
            other => format!("{to}={}", spell(to, network.proxy(from, to, other))),
        };
        let node = |id| {
            let mut flags = flags.clone();
            if self.redis {
                flags.insert("--redis-listen", sandbox.ports.redis(id).to_string());
            }
            if id > self.size {
                flags.insert("--join", spell(1, sandbox.ports.peer(1)));
                // The founders know no other address, so they all come through this proxy.
                let own = network.proxy(ANYONE, id, sandbox.ports.peer(id));
                flags.insert("--advertise", spell(id, own));
            }
            if self.size > 1 {
                let peers: Vec<_> = (1..=self.size).map(|to| peer(id, to)).collect();
                flags.insert("--peers", peers.join(","));
            }
            let mut node = Node::new(id, &sandbox, flags);
            node.shim = self.shim.then(|| Shim::new(&node.data_dir));
            node.disk = self.disks.then(|| Disk::new(&node.data_dir));
            node
        };
        Cluster { nodes: (1..=self.size + self.spares).map(node).collect(), network, sandbox }
    }
}

/// Fails the test, when dropped, if a node has panicked or has died of its own accord.
pub struct Cluster {
    // Dropped in this order: the processes go before their ports and directories do.
    nodes: Vec<Node>,
    network: Network,
    pub sandbox: Sandbox,
}

impl Cluster {
    /// Nodes with the ids `1..=size`. A single one gets no `--peers`.
    pub fn of(size: u64) -> Builder {
        let (flags, sandbox) = (Flags::new(), Sandbox::shared);
        Builder {
            size,
            spares: 0,
            flags,
            default_timeouts: false,
            sandbox,
            redis: false,
            shim: false,
            named: false,
            disks: false,
        }
    }

    pub fn node(&self, id: u64) -> &Node {
        &self.nodes[id as usize - 1]
    }

    pub fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    pub fn endpoints(&self) -> Vec<String> {
        self.nodes.iter().map(|node| node.address.to_string()).collect()
    }

    pub fn started(&self) -> Vec<&Node> {
        self.nodes.iter().filter(|node| node.is_started()).collect()
    }

    /// Starts the nodes that are down, and returns once they listen.
    #[track_caller]
    pub fn start_all(&self) {
        self.start_these(&self.nodes.iter().collect::<Vec<_>>());
    }

    #[track_caller]
    pub fn start_these(&self, nodes: &[&Node]) {
        for node in nodes.iter().filter(|node| !node.is_started()) {
            node.launch(node.command(&[]));
        }
        for node in nodes {
            node.wait_until_listening();
        }
    }

    /// `kill -9` at one instant: every node is frozen before any can see another die.
    pub fn kill_all(&self) {
        let nodes = self.started();
        nodes.iter().for_each(|node| node.signal(Signal::STOP));
        nodes.iter().for_each(|node| node.kill());
    }

    pub fn terminate_all(&self) {
        let nodes = self.started();
        nodes.iter().for_each(|node| node.signal(Signal::TERM));
        nodes.iter().for_each(|node| node.wait_for_clean_exit());
    }

    /// Waits until the started nodes share a leader and fill the active set. Returns the leader and
    /// the followers.
    #[track_caller]
    pub fn settle(&self) -> (&Node, Vec<&Node>) {
        self.settle_among(&self.started())
    }

    /// The same for one side of a partition, or for the nodes that are not paused.
    #[track_caller]
    pub fn settle_among<'a>(&self, nodes: &[&'a Node]) -> (&'a Node, Vec<&'a Node>) {
        let cap = self.nodes[0].flags.get("--active-set-size");
        let size = cap.map_or(nodes.len(), |cap| nodes.len().min(cap.parse().unwrap()));
        let leader = wait_for("one leader and a full active set", || settled_leader(nodes, size));
        let followers = nodes.iter().filter(|node| node.id != leader.id);
        (leader, followers.copied().collect())
    }

    /// Swallows what `from` sends to `to`, replies included. The other direction still flows.
    pub fn cut(&self, from: &Node, to: &Node) {
        self.network.cut(from.id, to.id);
    }

    pub fn heal(&self, from: &Node, to: &Node) {
        self.network.heal(from.id, to.id);
    }

    /// From now on small messages from `from` reach `to`, and a large one breaks its connection.
    pub fn drop_large_packets(&self, from: &Node, to: &Node) {
        self.network.narrow(from.id, to.id);
    }

    /// Cuts a node off from its peers, both ways. Clients still reach it.
    pub fn isolate(&self, node: &Node) {
        self.partition(&[node], &self.nodes.iter().collect::<Vec<_>>());
        self.network.cut(ANYONE, node.id);
        self.network.cut(node.id, ANYONE);
    }

    /// For founders only.
    pub fn partition(&self, side: &[&Node], other_side: &[&Node]) {
        for (one, other) in side.iter().flat_map(|one| other_side.iter().map(move |it| (one, it))) {
            self.cut(one, other);
            self.cut(other, one);
        }
    }

    /// What `from` sends to `to` from now on arrives this much later.
    pub fn delay(&self, from: &Node, to: &Node, delay: Duration) {
        self.network.delay(from.id, to.id, delay);
    }

    /// An address at which clients reach the node, and get its replies this much later.
    pub fn distant(&self, node: &Node, delay: Duration) -> SocketAddr {
        const CLIENT: u64 = 0;
        self.network.delay(node.id, CLIENT, delay);
        self.network.proxy(CLIENT, node.id, node.address)
    }

    pub fn delay_all(&self, delay: Duration) {
        for from in &self.nodes {
            self.nodes.iter().for_each(|to| self.delay(from, to, delay));
        }
    }

    pub fn heal_all(&self) {
        for from in &self.nodes {
            self.nodes.iter().for_each(|to| self.heal(from, to));
            self.network.heal(ANYONE, from.id);
            self.network.heal(from.id, ANYONE);
        }
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        if !thread::panicking() {
            self.started().into_iter().for_each(Node::assert_alive);
        }
    }
}

fn settled_leader<'a>(nodes: &[&'a Node], active_set_size: usize) -> Option<&'a Node> {
    let statuses: Option<Vec<_>> = nodes.iter().map(|node| node.try_status()).collect();
    let statuses = statuses?;
    let position = statuses.iter().position(|it| it.role == Role::Leader)?;
    let leader = &statuses[position];
    let agreed = statuses.iter().all(|status| {
        (status.leader, status.epoch) == (Some(leader.id), leader.epoch)
            && status.active_set == leader.active_set
            && status.active == leader.active_set.contains(&status.id)
    });
    let active = statuses.iter().filter(|status| status.active).count();
    let full = active == active_set_size && leader.active_set.len() == active_set_size;
    (leader.active && agreed && full).then_some(nodes[position])
}
