//! Orders changes of members and of leader in half of the runs, without waiting for the last to end.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;

use super::changes::Order;
use super::node::{Input, Node};
use super::world::{ELECTION_TIMEOUT, Event, World, pick};
use crate::cad::{Change, Config, Members, NodeId};
use crate::entry::Entry;

pub const MAX_NODES: usize = 8;

#[derive(Debug)]
pub struct Operator {
    longest_gap: Option<Duration>,
    /// From then on, only a change that was left halfway goes on.
    pub has_left: bool,
    /// All that any leader has put in its log, in order of time.
    pub proposed: Vec<Arc<Members>>,
    /// The last change that was committed, and its slot. Nodes forget that when they crash.
    committed: Option<(usize, Arc<Members>)>,
}

impl Operator {
    pub fn new(random: &mut Rng) -> Self {
        let longest_gap = random.bool().then(|| ELECTION_TIMEOUT * pick(random, &[1, 3, 5]));
        Self { longest_gap, has_left: false, proposed: Vec::new(), committed: None }
    }

    pub fn on_committed(&mut self, log: &[Entry]) {
        let known = self.committed.as_ref().map_or(0, |(slot, _)| *slot);
        let mut later = log.iter().enumerate().skip(known + 1).rev();
        let latest = later.find_map(|(slot, entry)| Some((slot, entry.members()?.clone())));
        self.committed = latest.or(self.committed.take());
    }

    pub fn is_present(&self) -> bool {
        self.longest_gap.is_some()
    }
}

impl World {
    pub fn on_operator(&mut self) {
        let operator = &self.context.operator;
        let Some(longest_gap) = operator.longest_gap.filter(|_| !operator.has_left) else { return };
        let members = self.committed_members();
        let order = Order { change: self.choose_change(&members), acted: false };
        let through = pick(&mut self.context.random, &Vec::from_iter(members.ids()));
        self.context.schedule(Duration::ZERO, Event::Node(through, Input::Order(order)));
        let gap = self.context.up_to(longest_gap);
        self.context.schedule(gap, Event::Operator);
    }

    fn choose_change(&mut self, members: &Members) -> Change {
        let (anyone, random) = (self.random_node(), &mut self.context.random);
        let voter = pick(random, &Vec::from_iter(members.new_voters()));
        let learner = random.choice(&members.learners).copied();
        match (random.u32(..10), learner) {
            (0..2, _) => Change::Lead(voter),
            (2, _) => Change::Demote(voter),
            (3, _) => Change::Remove(anyone),
            (4..6, Some(id)) => Change::Promote(id),
            (6..8, Some(new)) => Change::Replace { old: voter, new },
            (8, Some(id)) => Change::Remove(id),
            _ => self.newcomer().map_or(Change::Promote(anyone), Change::Add),
        }
    }

    /// A node that no leader has heard of, if need be a new one with an empty disk.
    fn newcomer(&mut self) -> Option<NodeId> {
        let last = self.nodes.last().expect("a founder");
        let proposed = &self.context.operator.proposed;
        if last.machine.log.is_empty() && !proposed.iter().any(|it| it.contains(last.id)) {
            return Some(last.id);
        }
        if self.nodes.len() == MAX_NODES {
            return None;
        }
        let (id, members) = (last.id + 1, Members::default());
        let config = Config { id, members, ..last.machine.config.clone() };
        let clock_rate = pick(&mut self.context.random, self.clock_rates);
        self.nodes.push(Node::new(&mut self.context, config, clock_rate));
        Some(id)
    }

    fn committed_members(&self) -> Arc<Members> {
        let changed = self.context.operator.committed.as_ref().map(|(_, members)| members);
        changed.or(self.nodes[0].machine.log[0].members()).expect("the founders").clone()
    }

    /// The committed members, and any later ones that may yet take their place.
    pub fn possible_members(&self) -> Vec<Arc<Members>> {
        let committed = self.committed_members();
        let proposed = self.context.operator.proposed.iter().rev();
        let later = proposed.take_while(|it| !Arc::ptr_eq(it, &committed));
        later.chain([&committed]).cloned().collect()
    }
}
