//! Nodes, their network and their members. Time passes in steps of 10 ms.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use serde::Serialize;

use super::disk::Disk;
use crate::cad::{NodeId, Time, Timestamp};
use crate::causal::{CausalRefusal, Context, Era, Exchange, Keyspace, Settings, Writer};
use crate::types::Key;

pub const STEP: Duration = Duration::from_millis(10);
/// As a real node's.
const STEPS_PER_SYNC: u64 = 10;
const PATIENCE: Duration = Duration::from_secs(3);

pub fn encoded_length(record: &impl Serialize) -> usize {
    bincode::serde::encode_to_vec(record, bincode::config::standard()).unwrap().len()
}

pub struct Node {
    pub keyspace: Keyspace<Disk>,
    pub up: bool,
    pub replicas: usize,
    writer: Writer,
}

struct Letter {
    to: NodeId,
    exchange: Exchange,
    /// How many came before it in its round. The opener sends the even ones.
    turn: u32,
}

#[derive(Default)]
pub struct Weather {
    pub replication_loss: f64,
    /// Of any message.
    pub loss: f64,
    pub duplication: f64,
    /// Each message takes the latency, and up to the jitter more.
    pub latency_steps: u64,
    pub jitter_steps: u64,
    /// From, and to.
    pub cuts: BTreeSet<(NodeId, NodeId)>,
}

pub struct World {
    pub random: Rng,
    pub steps: u64,
    pub nodes: BTreeMap<NodeId, Node>,
    pub members: Era,
    pub weather: Weather,
    pub anti_entropy_bytes: usize,
    pub pages: u64,
    /// Off, for figures that would take long to encode for nothing.
    pub counts_bytes: bool,
    /// For the nodes that start from now on.
    pub settings: Settings,
    founders: Era,
    last_id: NodeId,
    mail: BTreeMap<u64, Vec<Letter>>,
}

impl World {
    pub fn new(seed: u64, size: u64, replicas: usize) -> Self {
        let founders = Era { slot: 0, members: (1..=size).collect() };
        let mut world = Self {
            random: Rng::with_seed(seed),
            steps: 0,
            nodes: BTreeMap::new(),
            members: founders.clone(),
            weather: Weather::default(),
            anti_entropy_bytes: 0,
            pages: 0,
            counts_bytes: false,
            settings: Settings { replicas, patience: PATIENCE },
            founders,
            last_id: size,
            mail: BTreeMap::new(),
        };
        (1..=size).for_each(|node| world.boot(Writer { node, since: 0 }, Disk::default()));
        world
    }

    pub fn now(&self) -> Time {
        Time::ZERO + STEP * self.steps as u32
    }

    fn boot(&mut self, writer: Writer, disk: Disk) {
        let keyspace = Keyspace::new(
            self.now(),
            self.settings,
            writer,
            self.founders.clone(),
            disk.saved.clone(),
            disk,
        );
        self.nodes.insert(
            writer.node,
            Node { keyspace, up: true, replicas: self.settings.replicas, writer },
        );
    }

    /// With only what is on its disk. A driver syncs that before anything leaves, so a power cut
    /// takes only steps that nobody heard of, as if their messages had been lost.
    pub fn restart(&mut self, id: NodeId) {
        let Node { keyspace, writer, .. } = self.nodes.remove(&id).unwrap();
        self.boot(writer, keyspace.storage);
    }

    pub fn add(&mut self) {
        (self.last_id, self.members.slot) = (self.last_id + 1, self.members.slot + 1);
        self.members.members.insert(self.last_id);
        self.boot(Writer { node: self.last_id, since: self.members.slot }, Disk::default());
        self.announce(self.last_id);
    }

    /// The node itself runs on, until it is taken out of `nodes`.
    pub fn remove(&mut self, id: NodeId) {
        self.members.slot += 1;
        self.members.members.remove(&id);
    }

    /// Raft tells the node who the members are.
    pub fn announce(&mut self, id: NodeId) {
        let (now, members) = (self.now(), self.members.clone());
        self.nodes.get_mut(&id).unwrap().keyspace.on_members(now, members);
    }

    pub fn put(
        &mut self,
        id: NodeId,
        key: &Key,
        value: Option<Bytes>,
        seen: &Context,
    ) -> Result<(), CausalRefusal> {
        let wall = Timestamp(self.steps * 10_000 + id * 7_777);
        let (others, exchange) =
            self.nodes.get_mut(&id).unwrap().keyspace.put(wall, key, value, seen)?.replication;
        for to in others {
            if self.random.f64() >= self.weather.replication_loss {
                self.send(to, exchange.clone(), 0);
            }
        }
        Ok(())
    }

    fn send(&mut self, to: NodeId, exchange: Exchange, turn: u32) {
        if self.counts_bytes && exchange.reports.is_some() {
            self.anti_entropy_bytes += encoded_length(&exchange);
        }
        if self.weather.cuts.contains(&(exchange.from.node, to))
            || self.random.f64() < self.weather.loss
        {
            return;
        }
        let repeat = (self.random.f64() < self.weather.duplication).then(|| exchange.clone());
        for exchange in repeat.into_iter().chain([exchange]) {
            let due = self.steps
                + 1
                + self.weather.latency_steps
                + self.random.u64(..=self.weather.jitter_steps);
            self.mail.entry(due).or_default().push(Letter { to, exchange, turn });
        }
    }

    pub fn step(&mut self) {
        self.steps += 1;
        let now = self.now();
        for Letter { to, exchange, turn } in self.mail.remove(&self.steps).unwrap_or_default() {
            let Some(node) = self.nodes.get_mut(&to).filter(|node| node.up) else { continue };
            let (from, more) = (exchange.from.node, exchange.more);
            self.pages += exchange.repairs.values().filter(|it| it.span.is_some()).count() as u64;
            let answer = node.keyspace.on_exchange(now, exchange);
            if let Some(answer) = answer.filter(|it| turn % 2 == 0 || it.continues(turn / 2, more))
            {
                self.send(from, answer, turn + 1);
            }
        }
        let due = self
            .nodes
            .iter()
            .filter(|(id, node)| node.up && (self.steps + *id).is_multiple_of(STEPS_PER_SYNC));
        for id in due.map(|it| *it.0).collect::<Vec<_>>() {
            let keyspace = &mut self.nodes.get_mut(&id).unwrap().keyspace;
            keyspace.tick(now);
            let (opening, members) = (keyspace.sync_clock(), keyspace.members().members.clone());
            members
                .into_iter()
                .filter(|&to| to != id)
                .for_each(|to| self.send(to, opening.clone(), 0));
        }
    }

    pub fn run(&mut self, duration: Duration) {
        (0..duration.as_millis() / STEP.as_millis()).for_each(|_| self.step());
    }

    /// Whether every node has just its own share, stripped, and nothing left to pass on.
    pub fn is_settled(&self) -> bool {
        self.nodes.values().all(|node| {
            let census = node.keyspace.census();
            let busy =
                census.moving_partitions + census.dot_keys + census.non_stripped_keys as usize;
            busy == 0 && *node.keyspace.members() == self.members
        })
    }
}
