//! Sends random requests to random nodes, and records what comes back.

use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use ratchet_checker::{Action, Consistency, Durability, Index, Operation, Seen, Written};

use super::convert;
use super::node::Input;
use super::requests::{Asker, Outcome, Work};
use super::world::{ELECTION_TIMEOUT, Event, World, pick};
use crate::cad::{self, NodeId, ReadRefusal};
use crate::data::{self, Output, Program};

const AT_ONCE: Duration = Duration::from_nanos(1);

/// A request to send. Its action holds the outcome that stands until a reply comes.
#[derive(Clone, Copy, Debug)]
pub struct Plan {
    node: NodeId,
    key: u32,
    action: Action,
}

impl Plan {
    pub fn read(node: NodeId, key: u32, after: Option<Index>) -> Self {
        let (consistency, outcome) = (Consistency::Monotonic, Seen::Nothing);
        Self { node, key, action: Action::Read { consistency, after, outcome } }
    }

    /// On a key of its own, so that it hides nothing from the final reads.
    pub fn probe_write(node: NodeId) -> Self {
        Self::write(node, u32::MAX, true, Durability::Memory)
    }

    fn write(node: NodeId, key: u32, put: bool, durability: Durability) -> Self {
        let (value, outcome) = (put.then_some(0), Written::Unknown);
        Self { node, key, action: Action::Write { value, durability, outcome } }
    }
}

#[derive(Debug)]
pub struct Clients {
    pub history: Vec<Operation>,
    pub keys: u32,
    pub busy: bool,
    durabilities: &'static [Durability],
    consistencies: &'static [Consistency],
    write_share: f32,
    last_answered: Option<usize>,
}

impl Clients {
    pub fn new(random: &mut Rng) -> Self {
        use Consistency::*;
        use Durability::*;
        let defaults = (&[Memory][..], &[Monotonic][..]);
        let strong = (&[Disk][..], &[Linearizable][..]);
        let mixed = (&[Memory, Replicated, Disk][..], &[Monotonic, Linearizable, Eventual][..]);
        let (durabilities, consistencies) = pick(random, &[defaults, defaults, strong, mixed]);
        Self {
            history: Vec::new(),
            keys: pick(random, &[1, 3, 8]),
            busy: true,
            durabilities,
            consistencies,
            write_share: pick(random, &[0.1, 0.3, 0.6]),
            last_answered: None,
        }
    }

    pub fn is_strong(&self) -> bool {
        self.durabilities == [Durability::Disk]
    }

    /// Keeps a strong history within reach of the search for a linearization.
    fn hold_back(&self, now: Duration, plan: &Plan) -> bool {
        let others = || self.history.iter().filter(|other| other.key == plan.key);
        let open = |it: &&Operation| it.end == it.start && now < it.start + 7 * ELECTION_TIMEOUT;
        let in_doubt = |it: &&Operation| {
            matches!(it.action, Action::Write { value: None, outcome: Written::Unknown, .. })
        };
        let deletes = matches!(plan.action, Action::Write { value: None, .. });
        self.is_strong()
            && (others().filter(open).count() >= 4 || deletes && others().any(|it| in_doubt(&it)))
    }
}

impl World {
    pub fn on_client(&mut self, plan: Option<Plan>) {
        if !self.clients.busy {
            return;
        }
        let plan = plan.unwrap_or_else(|| {
            let gap = self.context.up_to(ELECTION_TIMEOUT / 5);
            self.context.schedule(gap, Event::Client(None));
            self.random_plan()
        });
        if !self.clients.hold_back(self.context.now, &plan) {
            self.send(plan);
        }
    }

    fn random_plan(&mut self) -> Plan {
        let (node, random) = (self.random_node(), &mut self.context.random);
        let key = random.u32(..self.clients.keys);
        if random.f32() < self.clients.write_share {
            let put = random.u32(..4) > 0;
            return Plan::write(node, key, put, pick(random, self.clients.durabilities));
        }
        let consistency = pick(random, self.clients.consistencies);
        Plan {
            node,
            key,
            action: Action::Read { consistency, after: None, outcome: Seen::Nothing },
        }
    }

    fn send(&mut self, Plan { node, key, mut action }: Plan) -> usize {
        let number = self.clients.history.len();
        let name =
            crate::types::Key::try_from(Bytes::copy_from_slice(&key.to_be_bytes())).expect("a key");
        let work = match &mut action {
            Action::Write { value, durability, .. } => {
                *value = value.map(|_| number as u64);
                let put = |value: u64| data::Operation::Put {
                    value: value.to_be_bytes().to_vec().into(),
                    ttl: None,
                };
                let txn = data::Transaction::of(name, value.map_or(data::Operation::Delete, put));
                Work::Write(Program::Transaction(txn), convert::durability(*durability))
            }
            Action::Read { consistency, after, .. } => {
                let (consistency, after) =
                    (convert::consistency(*consistency), after.map(convert::to_store));
                Work::Read(
                    Program::Get(Default::default(), name),
                    cad::Read::new(consistency, after),
                )
            }
        };
        let now = self.context.now;
        self.clients.history.push(Operation { node, key, start: now, end: now, action });
        self.context
            .schedule(AT_ONCE, Event::Node(node, Input::Request(Asker::Clients(number), work)));
        number
    }

    pub fn on_reply(&mut self, number: usize, reply: Outcome) {
        let operation = &mut self.clients.history[number];
        operation.end = self.context.now;
        match (&mut operation.action, reply) {
            (Action::Write { outcome, .. }, Outcome::Decided(_, index, _)) => {
                *outcome = Written::At(convert::from_store(index))
            }
            (Action::Write { outcome, .. }, Outcome::Unavailable) => *outcome = Written::Refused,
            (Action::Read { outcome, .. }, Outcome::Read(Output::Got(stored))) => {
                *outcome = stored.map_or(Seen::NotFound, |stored| {
                    let value = stored.value[..].try_into().expect("a value that was written");
                    Seen::Value(u64::from_be_bytes(value), convert::from_store(stored.index))
                });
            }
            (Action::Read { outcome, .. }, Outcome::Refused(refusal)) => {
                assert!(matches!(refusal, ReadRefusal::Lost(_)), "{refusal}");
                *outcome = Seen::Lost;
            }
            _ => {}
        }
        self.clients.last_answered = Some(number);

        // The likeliest read to go wrong is one that comes at once, for the same key.
        let operation = *operation;
        if operation.succeeded() && self.context.random.u32(..5) < 3 {
            let (key, elsewhere) = (operation.key, self.random_node());
            let plan = match operation.acknowledged() {
                Some(_) if self.context.random.bool() => Plan::read(operation.node, key, None),
                after => Plan::read(elsewhere, key, after),
            };
            let lull = self.context.up_to(3 * ELECTION_TIMEOUT);
            let delay = pick(&mut self.context.random, &[AT_ONCE, AT_ONCE, lull]);
            self.context.schedule(delay, Event::Client(Some(plan)));
        }
    }

    /// Sends the request until it succeeds.
    pub fn insist(&mut self, plan: Plan) -> Result<(), String> {
        let deadline = self.context.now + 100 * ELECTION_TIMEOUT;
        let mut number = self.send(plan);
        while self.context.now < deadline {
            self.step();
            if self.clients.last_answered.take() == Some(number) {
                if self.clients.history[number].succeeded() {
                    return Ok(());
                }
                number = self.send(plan);
            }
        }
        Err(format!("G5: a connected majority never served {plan:?}"))
    }
}
