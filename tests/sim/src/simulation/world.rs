//! True time, the queue of events, and the course of one run.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use fastrand::Rng;

use super::applications::{Applications, Turn};
use super::clients::{Clients, Plan};
use super::collections::Collections;
use super::faults::{Fault, Faults};
use super::network::Network;
use super::node::{Input, Node};
use super::operator::{MAX_NODES, Operator};
use super::requests::{Asker, Outcome};
use super::{Coverage, Run};
use crate::cad::{Config, NodeId};

pub const ELECTION_TIMEOUT: Duration = Duration::from_millis(100);
const FAULTY_TIME: Duration = Duration::from_millis(1500);

#[derive(Debug)]
pub enum Event {
    Node(NodeId, Input),
    /// A client's request; `None` for a random one, which also schedules the next.
    Client(Option<Plan>),
    Application(Turn),
    /// A random request to a collection, which also schedules the next.
    Collections,
    /// A random order, which also schedules the next.
    Operator,
    Reply(Asker, Outcome),
    /// `None` for a random one, which also schedules the next.
    Fault(Option<Fault>),
}

/// What a node can reach of the world.
pub struct Context {
    pub now: Duration,
    pub random: Rng,
    pub network: Network,
    pub operator: Operator,
    pub coverage: Coverage,
    /// The time of each event, a tie-breaker, and its place in `events`.
    queue: BinaryHeap<Reverse<(u64, u32, u32)>>,
    events: Vec<Option<Event>>,
    free: Vec<u32>,
    scheduled: u32,
}

impl Context {
    pub fn schedule(&mut self, delay: Duration, event: Event) {
        let place = self.free.pop().unwrap_or_else(|| {
            self.events.push(None);
            self.events.len() as u32 - 1
        });
        self.events[place as usize] = Some(event);
        self.scheduled += 1;
        self.queue.push(Reverse(((self.now + delay).as_nanos() as u64, self.scheduled, place)));
    }

    fn next(&mut self) -> Event {
        let Reverse((at, _, place)) = self.queue.pop().expect("nodes tick for ever");
        self.now = Duration::from_nanos(at);
        self.free.push(place);
        self.events[place as usize].take().expect("each place is queued once")
    }

    pub fn up_to(&mut self, longest: Duration) -> Duration {
        Duration::from_nanos(self.random.u64(1..=longest.as_nanos() as u64))
    }

    pub fn one_in(&mut self, times: u32) -> bool {
        self.random.u32(..times) == 0
    }
}

pub struct World {
    pub context: Context,
    pub nodes: Vec<Node>,
    pub clients: Clients,
    pub applications: Applications,
    pub collections: Collections,
    pub faults: Faults,
    pub clock_rates: &'static [u32],
    trace: bool,
}

pub fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

impl World {
    pub fn new(seed: u64, trace: bool) -> Self {
        let mut random = Rng::with_seed(seed);
        let size = pick(&mut random, &[1, 3, 3, 3, 3, 3, 5, 5]);
        // Some leases outlast an election, so that a new leader must wait for them.
        let mark_out_timeout = Duration::from_millis(pick(&mut random, &[40, 100, 300]));
        let operator = Operator::new(&mut random);
        let all = if operator.is_present() { MAX_NODES } else { size as usize };
        let config = Config {
            id: 0,
            members: (1..=size).collect(),
            flush_interval: Duration::from_millis(pick(&mut random, &[0, 5, 30, 1000])),
            mark_out_timeout,
            removal_timeout: 2 * mark_out_timeout,
            election_timeout: ELECTION_TIMEOUT,
            active_set_size: pick(&mut random, &[all, all, all, all / 2 + 1]),
            max_pending_bytes: pick(&mut random, &[1000, 1 << 20, 1 << 20]),
        };
        let (clients, faults) = (Clients::new(&mut random), Faults::new(&mut random));
        let (applications, collections) =
            (Applications::new(&mut random), Collections::new(&mut random));
        // Without drift, the checker can tell exactly when a key may expire.
        let drifting = !applications.are_present() || random.bool();
        let clock_rates = if drifting { &[1000, 1000, 1037, 1100, 1100][..] } else { &[1000] };
        if trace {
            println!("{config:?}\n{clients:?}\n{faults:?}\n{operator:?}");
        }
        let mut context = Context {
            now: Duration::ZERO,
            network: Network::new(&mut random, faults.only_planned),
            random,
            operator,
            coverage: Coverage::default(),
            queue: BinaryHeap::new(),
            events: Vec::new(),
            free: Vec::new(),
            scheduled: 0,
        };
        let node = |id| {
            let rate = pick(&mut context.random, clock_rates);
            Node::new(&mut context, Config { id, ..config.clone() }, rate)
        };
        let nodes = (1..=size).map(node).collect();
        Self { context, nodes, clients, applications, collections, faults, clock_rates, trace }
    }

    pub fn node(&mut self, id: NodeId) -> (&mut Node, &mut Context) {
        (&mut self.nodes[id as usize - 1], &mut self.context)
    }

    pub fn random_node(&mut self) -> NodeId {
        self.context.random.u64(1..=self.nodes.len() as u64)
    }

    pub fn step(&mut self) {
        let event = self.context.next();
        if self.trace {
            println!("{:.6} {event:?}", self.context.now.as_secs_f64());
        }
        match event {
            Event::Node(id, input) => {
                let (node, context) = self.node(id);
                let elections = context.coverage.elections;
                node.take(context, input);
                if context.coverage.elections > elections {
                    self.check_election(id);
                }
            }
            Event::Client(plan) => self.on_client(plan),
            Event::Operator => self.on_operator(),
            Event::Application(turn) => self.on_turn(turn),
            Event::Reply(Asker::Clients(number), outcome) => self.on_reply(number, outcome),
            Event::Reply(Asker::Applications(number), outcome) => self.on_answer(number, outcome),
            Event::Collections => self.use_a_collection(),
            Event::Reply(Asker::Collections(number), outcome) => {
                self.on_collection_reply(number, outcome)
            }
            Event::Fault(fault) => self.on_fault(fault),
        }
    }

    /// Clients would have to be lucky to notice.
    fn check_election(&self, winner: NodeId) {
        let term = self.nodes[winner as usize - 1].term();
        for node in self.nodes.iter().filter(|node| node.term() < term) {
            let (id, serves) = (node.id, node.serves_as_leader(&self.context));
            assert!(!serves, "node {winner} was elected within the lease of node {id}");
        }
    }

    pub fn suffer(&mut self) {
        self.upset_wall_clocks();
        self.start_applications();
        self.context.schedule(2 * ELECTION_TIMEOUT, Event::Collections);
        self.context.schedule(2 * ELECTION_TIMEOUT, Event::Client(None));
        self.context.schedule(3 * ELECTION_TIMEOUT, Event::Fault(None));
        self.context.schedule(2 * ELECTION_TIMEOUT, Event::Operator);
        // One change can take several timeouts.
        let end = FAULTY_TIME * if self.context.operator.is_present() { 2 } else { 1 };
        while self.context.now < end {
            self.step();
        }
    }

    /// G5: each node of a connected majority serves, whatever has become of the others.
    pub fn recover(&mut self) -> Result<(), String> {
        (self.clients.busy, self.context.operator.has_left) = (false, true);
        let majority = self.leave_a_majority()?;
        let calm_since = self.context.now;
        for &id in &majority {
            self.insist(Plan::probe_write(id))?;
        }
        self.look_at_collections(majority[0]);
        for key in 0..self.clients.keys {
            for &id in &majority {
                self.insist(Plan::read(id, key, None))?;
            }
        }
        while let Some(index) = ratchet_checker::unsettled(&self.clients.history, calm_since) {
            self.insist(Plan::read(majority[0], 0, Some(index)))?;
        }
        self.close_ledger(majority[0])
    }

    pub fn judge(mut self) -> Result<Run, String> {
        let requests = self.judge_applications()?;
        self.collections.judge()?;
        let (strong, history) = (self.clients.is_strong(), self.clients.history);
        ratchet_checker::check(&history).map_err(|violation| violation.to_string())?;
        if strong {
            ratchet_checker::check_linearizable(&history).map_err(|it| it.to_string())?;
        }
        if self.faults.only_planned {
            ratchet_checker::check_nothing_lost(&history).map_err(|it| it.to_string())?;
        }
        let it = self.context.coverage;
        let changes = it.additions
            + it.promotions
            + it.demotions
            + it.removals
            + it.replacements
            + it.transfers;
        let coverage = Coverage {
            lossless_changes: if self.faults.only_planned { changes } else { 0 },
            operations: history.len() as u64,
            lost_writes: ratchet_checker::lost_writes(&history) as u64,
            ..it
        };
        Ok(Run { history, requests, coverage })
    }
}
