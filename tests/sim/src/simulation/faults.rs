//! What goes wrong, and when.

use std::time::Duration;

use fastrand::Rng;

use super::network::Cut;
use super::node::TRUE_WALL_ORIGIN;
use super::world::{ELECTION_TIMEOUT, Event, World, pick};
use crate::cad::{NodeId, Timestamp};
use crate::is_majority;

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    Crash(NodeId),
    /// A planned one.
    Stop(NodeId),
    Start(NodeId),
    Pause(NodeId),
    Resume(NodeId),
    Cut(NodeId, NodeId, Cut),
    Heal,
    SlowDisk(NodeId, Duration),
    WallClock(NodeId, Timestamp),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Crash,
    CrashAll,
    Stop,
    StopAll,
    Pause,
    Isolate,
    OneWay,
    OneLink,
    PairAgainstTheRest,
    SlowDisk,
}

#[derive(Debug)]
pub struct Faults {
    /// Then no write may be lost.
    pub only_planned: bool,
    /// Each run has only some kinds, so that rare combinations of those get their turn.
    kinds: Vec<Kind>,
    longest_gap: Duration,
    over: bool,
}

impl Faults {
    pub fn new(random: &mut Rng) -> Self {
        use Kind::*;
        let all = [
            Crash,
            Crash,
            CrashAll,
            Stop,
            StopAll,
            Pause,
            Pause,
            Isolate,
            OneWay,
            OneLink,
            PairAgainstTheRest,
            SlowDisk,
        ];
        let only_planned = random.u32(..10) == 0;
        let kinds = match only_planned {
            true => vec![Stop, Stop, StopAll],
            false => (0..random.u32(1..6)).map(|_| pick(random, &all)).collect(),
        };
        let longest_gap = ELECTION_TIMEOUT * pick(random, &[2, 4, 8]);
        Self { only_planned, kinds, longest_gap, over: false }
    }
}

impl World {
    pub fn on_fault(&mut self, fault: Option<Fault>) {
        match fault {
            _ if self.faults.over => {}
            Some(fault) => self.inflict(fault),
            None => {
                self.choose_fault();
                self.upset_wall_clocks();
                let gap = self.context.up_to(self.faults.longest_gap);
                self.context.schedule(gap, Event::Fault(None));
            }
        }
    }

    fn inflict(&mut self, fault: Fault) {
        let context = &mut self.context;
        let node = |id: NodeId| id as usize - 1;
        match fault {
            Fault::Crash(id) => self.nodes[node(id)].crash(context),
            Fault::Stop(id) => self.nodes[node(id)].stop(context),
            Fault::Start(id) => self.nodes[node(id)].start(context),
            Fault::Pause(id) => self.nodes[node(id)].pause(),
            Fault::Resume(id) => self.nodes[node(id)].resume(context),
            Fault::Cut(from, to, cut) => context.network.cut(from, to, cut),
            Fault::Heal => context.heal(),
            Fault::SlowDisk(id, extra) => self.nodes[node(id)].disk_stall = extra,
            Fault::WallClock(id, origin) => self.nodes[node(id)].wall_origin = origin,
        }
    }

    /// Any minority may be wrong by any amount. Each node is as likely to lead as another.
    pub fn upset_wall_clocks(&mut self) {
        // An operator can make a majority of any node.
        if self.context.operator.is_present() {
            return;
        }
        for id in 1..=self.nodes.len() as NodeId / 2 {
            let error = 1 << self.context.random.u32(10..50);
            let origin = TRUE_WALL_ORIGIN.0 - error + self.context.random.u64(..2 * error);
            self.inflict(Fault::WallClock(id, Timestamp(origin)));
        }
    }

    fn choose_fault(&mut self) {
        let leader = self.nodes.iter().filter(|node| node.leads()).max_by_key(|node| node.term());
        let leader = leader.map(|node| node.id).filter(|_| self.context.random.bool());
        let (one, other) = (leader.unwrap_or_else(|| self.random_node()), self.random_node());
        let all = 1..=self.nodes.len() as NodeId;
        let context = &mut self.context;
        let (lasting, slow) =
            (context.up_to(6 * ELECTION_TIMEOUT), context.up_to(ELECTION_TIMEOUT));
        // Some restarts are so quick that the old process's messages are still about.
        let downtime = if context.one_in(3) { lasting / 100 } else { lasting };
        let cut = pick(&mut context.random, &[Cut::Drops, Cut::Holds, Cut::Slows(2 * slow)]);
        let (kind, outward) =
            (pick(&mut context.random, &self.faults.kinds), context.random.bool());

        let mut plan = |delay, fault| context.schedule(delay, Event::Fault(Some(fault)));
        let mut sever = |severed: &dyn Fn(NodeId, NodeId) -> bool| {
            for (from, to) in all.clone().flat_map(|from| all.clone().map(move |to| (from, to))) {
                if from != to && severed(from, to) {
                    plan(Duration::ZERO, Fault::Cut(from, to, cut));
                }
            }
            plan(lasting, Fault::Heal);
        };
        let paired = |id| id == one || id == other;
        match kind {
            Kind::Isolate => sever(&|from, to| from == one || to == one),
            Kind::OneWay => sever(&|from, to| one == if outward { from } else { to }),
            Kind::OneLink => sever(&|from, to| paired(from) && paired(to)),
            Kind::PairAgainstTheRest => sever(&|from, to| paired(from) != paired(to)),
            Kind::Crash | Kind::CrashAll => {
                for id in all.filter(|&id| id == one || kind == Kind::CrashAll) {
                    plan(Duration::ZERO, Fault::Crash(id));
                    plan(downtime, Fault::Start(id));
                }
            }
            Kind::Stop | Kind::StopAll => {
                for id in all.filter(|&id| id == one || kind == Kind::StopAll) {
                    plan(Duration::ZERO, Fault::Stop(id));
                }
            }
            Kind::Pause => {
                plan(Duration::ZERO, Fault::Pause(one));
                plan(lasting, Fault::Resume(one));
            }
            Kind::SlowDisk => {
                plan(Duration::ZERO, Fault::SlowDisk(one, 4 * slow));
                plan(lasting, Fault::SlowDisk(one, Duration::ZERO));
            }
        }
    }

    /// Ends the faults for a random majority, and crashes or isolates the rest for good. Returns the
    /// members that must then serve, whichever way a change under way ends.
    pub fn leave_a_majority(&mut self) -> Result<Vec<NodeId>, String> {
        self.faults.over = true;
        self.context.network.mishaps = None;
        self.context.heal();
        let mut ids: Vec<NodeId> = (1..=self.nodes.len() as NodeId).collect();
        for &id in &ids {
            self.inflict(Fault::Resume(id));
            self.inflict(Fault::SlowDisk(id, Duration::ZERO));
            self.inflict(Fault::Start(id));
        }
        let deadline = self.context.now + 50 * ELECTION_TIMEOUT;
        while let Some(node) = self.nodes.iter().find(|node| node.is_stopping()) {
            if self.context.now > deadline {
                return Err(format!("node {} never finished its planned stop", node.id));
            }
            self.step();
            ids.iter().for_each(|&id| self.inflict(Fault::Start(id)));
        }

        let possible = self.possible_members();
        self.context.random.shuffle(&mut ids);
        let mut rest = Vec::new();
        for id in ids.clone() {
            let stays = |other| other != id && ids.contains(&other);
            let needed = !possible.iter().all(|members| is_majority(members, stays));
            let votes = possible.iter().any(|members| members.is_voter(id));
            if !self.faults.only_planned && !needed && (votes || self.context.random.bool()) {
                rest.extend(ids.extract_if(.., |other| *other == id));
            }
        }
        for id in rest {
            if self.context.random.bool() {
                self.inflict(Fault::Crash(id));
            }
            for &other in &ids {
                self.inflict(Fault::Cut(id, other, Cut::Drops));
                self.inflict(Fault::Cut(other, id, Cut::Drops));
            }
        }
        ids.retain(|&id| possible.iter().all(|members| members.contains(id)));
        Ok(ids)
    }
}
