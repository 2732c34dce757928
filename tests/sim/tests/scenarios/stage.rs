//! A cluster in which nothing happens unless a scenario says so. Where a step takes a list of
//! nodes, the first is their leader, and the nodes that are left out hear nothing.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::time::Duration;

use bytes::Bytes;
use ratchet_sim::Machine;
use ratchet_sim::cad::{
    self, Address, Batch, Config, MAX_MEMBERS, Members, Message, NodeId, ReadStep, Replica, Space,
    Time, Timestamp, WriteStep,
};
use ratchet_sim::data::{Abort, Operation, Outcome, Output, Program, Run, Transaction};
use ratchet_sim::types::{Consistency, Database, Durability, Index, Key};

use crate::redis::describe;

pub const ALL: &[NodeId] = &[1, 2, 3];

pub fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

pub fn key(name: &'static str) -> Key {
    Key::try_from(Bytes::from(name)).unwrap()
}

pub fn address(name: &'static str) -> Address {
    Space::FIRST.address(key(name))
}

pub type Decision<T = Outcome> = cad::Decision<T, Abort>;

/// A read in progress.
pub struct Read {
    pub program: Program,
    pub progress: cad::Read<Result<Output, Abort>>,
}

impl Read {
    pub fn new(key: Key, consistency: Consistency, after: Option<Index>) -> Self {
        let progress = cad::Read::new(consistency, after);
        Self { program: Program::Get(Database::FIRST, key), progress }
    }
}

pub fn monotonic(name: &'static str) -> Read {
    Read::new(key(name), Consistency::Monotonic, None)
}

pub fn write(name: &'static str, value: Option<&'static str>) -> Transaction {
    let put = |value: &'static str| Operation::Put { value: value.into(), ttl: None };
    Transaction::of(key(name), value.map_or(Operation::Delete, put))
}

pub struct Stage {
    pub now: Time,
    /// What each node's wall clock read at the start. A node that is left out has none.
    pub walls: BTreeMap<NodeId, Timestamp>,
    machines: BTreeMap<NodeId, Machine>,
    /// Each node's epoch and leader.
    votes: BTreeMap<NodeId, (u64, NodeId)>,
    /// How much of an epoch's log each follower has confirmed.
    matched: BTreeMap<(u64, NodeId), usize>,
    mail: Vec<(NodeId, NodeId, Message)>,
}

impl Stage {
    pub fn new(size: u64) -> Self {
        Self::with(size, |_| ())
    }

    pub fn with(size: u64, change: impl Fn(&mut Config)) -> Self {
        let machine = |id| {
            let mut config = Config {
                id,
                members: (1..=size).collect(),
                flush_interval: Duration::from_secs(5),
                mark_out_timeout: millis(100),
                removal_timeout: millis(500),
                election_timeout: millis(300),
                active_set_size: MAX_MEMBERS,
                max_pending_bytes: 1 << 20,
            };
            change(&mut config);
            (id, Machine::new(Time::ZERO, config, 0))
        };
        let machines = (1..=size).map(machine).collect();
        let (walls, votes, matched, mail) = Default::default();
        let mut stage = Self { now: Time::ZERO, walls, machines, votes, matched, mail };
        let all: Vec<_> = (1..=size).collect();
        stage.elect(&all);
        stage.run(1000, &all);
        stage.reveal("old", &all);
        stage
    }

    /// Starts a node with an empty disk, which is no member yet.
    pub fn start(&mut self, id: NodeId) {
        let config = Config { id, members: Members::default(), ..self.machines[&1].config.clone() };
        self.machines.insert(id, Machine::new(self.now, config, 0));
    }

    pub fn machine(&mut self, id: NodeId) -> &mut Machine {
        self.machines.get_mut(&id).unwrap()
    }

    pub fn replica(&mut self, id: NodeId) -> &mut Replica {
        &mut self.machine(id).replica
    }

    pub fn active_set(&self, leader: NodeId) -> Vec<NodeId> {
        self.machines[&leader].replica.status(self.now).active_set
    }

    pub fn durable_index(&self, id: NodeId) -> Index {
        self.machines[&id].replica.status(self.now).durable_index
    }

    pub fn try_write<R: Run<Output: Debug>>(
        &mut self,
        id: NodeId,
        txn: &R,
        durability: Durability,
    ) -> WriteStep<R::Output, Abort> {
        let now = self.now;
        self.machine(id).write(now, txn, durability)
    }

    #[track_caller]
    pub fn decide<R: Run<Output: Debug>>(
        &mut self,
        leader: NodeId,
        txn: &R,
        durability: Durability,
    ) -> Decision<R::Output> {
        match self.try_write(leader, txn, durability) {
            WriteStep::Decided(decision) => decision,
            other => panic!("node {leader} did not take the write: {other:?}"),
        }
    }

    #[track_caller]
    pub fn write<R: Run<Output: Debug>>(
        &mut self,
        leader: NodeId,
        txn: &R,
        durability: Durability,
    ) -> Index {
        self.decide(leader, txn, durability).written.unwrap()
    }

    /// The follower passes the write on to node 1, and hears that it is acknowledged.
    #[track_caller]
    pub fn forward<R: Run<Output: Debug>>(
        &mut self,
        follower: NodeId,
        txn: &R,
        durability: Durability,
    ) {
        let (index, footprint) =
            (self.decide(1, txn, durability).index, self.machine(1).footprint.clone());
        self.replica(follower).on_forwarded(index, footprint);
    }

    #[track_caller]
    pub fn put(&mut self, leader: NodeId, name: &'static str, value: &'static str) -> Index {
        self.write(leader, &write(name, Some(value)), Durability::Memory)
    }

    pub fn takes_writes(&mut self, id: NodeId) -> bool {
        let step = self.try_write(id, &write("probe", None), Durability::Memory);
        matches!(step, WriteStep::Decided(_))
    }

    /// The value, or one of "404", "lost", "waits", "fetches" and "forwards".
    pub fn get(&mut self, id: NodeId, name: &'static str) -> String {
        self.resume(id, &mut monotonic(name))
    }

    pub fn resume(&mut self, id: NodeId, read: &mut Read) -> String {
        let now = self.now;
        match self.machine(id).read(now, &read.program, &mut read.progress) {
            ReadStep::Answer(seen) => describe(seen.found.unwrap()),
            ReadStep::Refuse(_) => "lost".into(),
            ReadStep::Wait(_) => "waits".into(),
            ReadStep::Fetch => "fetches".into(),
            ReadStep::Expire(overdue) => {
                match self.try_write(id, &Program::Examine(overdue), Durability::Memory) {
                    WriteStep::Decided(_) => self.resume(id, read),
                    _ => "waits".into(),
                }
            }
            ReadStep::Forward(_) => "forwards".into(),
        }
    }

    /// Whether the node answers a read of `a` from its own state, now.
    pub fn serves(&mut self, id: NodeId) -> bool {
        !["waits", "forwards"].contains(&self.get(id, "a").as_str())
    }

    /// Writes `a` and reads it at the leader. Returns how many milliseconds the read took.
    #[track_caller]
    pub fn reveal(&mut self, value: &'static str, nodes: &[NodeId]) -> u64 {
        self.put(nodes[0], "a", value);
        assert_eq!(self.get(nodes[0], "a"), "waits");
        self.round(nodes);
        for elapsed in (0..3000).step_by(5) {
            if self.get(nodes[0], "a") == value {
                return elapsed;
            }
            self.run(5, nodes);
        }
        panic!("the read of {value:?} never ended");
    }

    /// Time passes, and no node gets a turn.
    pub fn wait(&mut self, milliseconds: u64) {
        self.now = self.now + millis(milliseconds);
    }

    pub fn run(&mut self, milliseconds: u64, nodes: &[NodeId]) {
        for _ in 0..milliseconds / 5 {
            self.wait(5);
            nodes.iter().for_each(|&id| self.tick(id));
            self.round(nodes);
        }
    }

    pub fn tick(&mut self, id: NodeId) {
        let now = self.now;
        let wall = self.walls.get(&id).map(|&start| start + now.since(Time::ZERO));
        let machine = self.machine(id);
        if machine.replica.tick(now) {
            wall.into_iter().for_each(|wall| machine.replica.on_wall_clock(now, wall));
            machine.expire(now);
        }
    }

    /// One round of replication, with the news of its commit, in no time at all.
    pub fn round(&mut self, nodes: &[NodeId]) {
        self.exchange(nodes);
        self.cut(nodes[0]);
        self.commit(nodes[0]);
        for _ in 0..2 {
            nodes[1..].iter().for_each(|&follower| self.replicate(nodes[0], follower));
        }
        self.exchange(nodes);
    }

    /// Puts the batch that is due, if there is one, on the leader's own disk.
    pub fn cut(&mut self, leader: NodeId) {
        let (now, machine) = (self.now, self.machine(leader));
        if let Some(batch) = machine.replica.cut(now) {
            machine.append(batch);
        }
        machine.flush(usize::MAX);
    }

    pub fn replicate(&mut self, leader: NodeId, follower: NodeId) {
        let (now, (epoch, _)) = (self.now, self.votes[&leader]);
        let Machine { log, committed, .. } = &self.machines[&leader];
        let (log, committed) = (log.clone(), *committed);
        self.enter(follower, epoch, leader);
        let machine = self.machine(follower);
        machine.accept(now, 0, &log);
        machine.flush(usize::MAX);
        machine.commit(now, committed);
        machine.apply(now);
        self.confirm(leader, follower, now);

        self.matched.insert((epoch, follower), log.len());
        self.commit(leader);
    }

    fn commit(&mut self, leader: NodeId) {
        let (now, (epoch, _)) = (self.now, self.votes[&leader]);
        self.matched.insert((epoch, leader), self.machines[&leader].log.len());
        let matched = |id| self.matched.get(&(epoch, id)).copied().unwrap_or(0);
        let agreed = self.machines[&leader].agreed(matched);
        let machine = self.machine(leader);
        machine.commit(now, agreed);
        machine.apply(now);
    }

    /// The follower has the leader's log in memory, and Raft's reply is yet to come.
    pub fn receive(&mut self, leader: NodeId, follower: NodeId) {
        let (now, log) = (self.now, self.machines[&leader].log.clone());
        self.machine(follower).accept(now, 0, &log);
    }

    /// The leader gets the follower's reply to a heartbeat that it sent at `sent_at`.
    pub fn confirm(&mut self, leader: NodeId, follower: NodeId, sent_at: Time) {
        let (now, (epoch, _)) = (self.now, self.votes[&leader]);
        self.enter(follower, epoch, leader);
        let report = self.replica(follower).report();
        self.replica(leader).on_confirmed(now, follower, epoch, sent_at, report);
    }

    fn enter(&mut self, id: NodeId, epoch: u64, leader: NodeId) {
        if self.votes.insert(id, (epoch, leader)) != Some((epoch, leader)) {
            let now = self.now;
            self.replica(id).on_epoch(now, epoch, Some(leader));
        }
    }

    pub fn elect(&mut self, nodes: &[NodeId]) {
        let epoch = 1 + self.votes.values().map(|vote| vote.0).max().unwrap_or(0);
        nodes.iter().for_each(|&id| self.enter(id, epoch, nodes[0]));
        self.machine(nodes[0]).append(Batch::opening(epoch).into());
    }

    /// A crash that keeps the flushed log and the applied state.
    pub fn restart(&mut self, id: NodeId) {
        let (now, (epoch, leader)) = (self.now, self.votes[&id]);
        let machine = self.machine(id);
        machine.restart(now, machine.flushed, machine.applied, 1 << 32);
        machine.replica.on_epoch(now, epoch, Some(leader).filter(|&leader| leader != id));
    }

    /// Takes what `from` has sent to `to` out of the network.
    pub fn intercept(&mut self, from: NodeId, to: NodeId) -> Vec<Message> {
        for (&sender, machine) in &mut self.machines {
            self.mail.extend(machine.replica.messages().map(|(to, message)| (sender, to, message)));
        }
        self.mail.extract_if(.., |it| (it.0, it.1) == (from, to)).map(|it| it.2).collect()
    }

    pub fn hand(&mut self, from: NodeId, to: NodeId, messages: Vec<Message>) {
        let now = self.now;
        messages.into_iter().for_each(|message| self.replica(to).on_message(now, from, message));
    }

    pub fn deliver(&mut self, from: NodeId, to: NodeId) {
        let messages = self.intercept(from, to);
        self.hand(from, to, messages);
    }

    /// Lease messages only: there and back, twice.
    pub fn exchange(&mut self, nodes: &[NodeId]) {
        for &follower in nodes[1..].iter().chain(&nodes[1..]) {
            self.deliver(follower, nodes[0]);
            self.deliver(nodes[0], follower);
        }
    }

    /// The follower asks for a lease, and the leader's answer is held up.
    pub fn ask(&mut self, follower: NodeId, leader: NodeId) -> Vec<Message> {
        self.tick(follower);
        self.deliver(follower, leader);
        self.intercept(leader, follower)
    }
}
