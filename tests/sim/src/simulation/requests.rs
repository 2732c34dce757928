//! Takes requests through the replica's steps, as the real node does.

use std::mem;
use std::time::Duration;

use super::network;
use super::node::{Node, Timer};
use super::world::{Context, ELECTION_TIMEOUT, Event};
use crate::cad::{
    Acknowledgement, Address, Decision, Evaluation, Findings, Footprint, NodeId, Page, Read,
    ReadRefusal, ReadStep, Scan, Time, TurnStep, Update, Wait, WriteStep, WritersTurn,
};
use crate::data::{Abort, Output, Program};
use crate::types::{Durability, Index, WriteState};

const REQUEST_TIMEOUT: Duration = ELECTION_TIMEOUT.saturating_mul(4);

#[derive(Clone, Debug)]
pub enum Work {
    Read(Program, Read<Result<Output, Abort>>),
    Scan(Scan),
    Fate(Index),
    /// After this index.
    Watch(Index),
    Write(Program, Durability),
    /// A write that holds the writer's turn.
    Long(Program, Durability, WritersTurn),
    Acknowledge(Decision<Output, Abort>, Footprint),
}

impl Work {
    fn failure(&self) -> Outcome {
        match self {
            Self::Acknowledge(decision, _) if decision.written.is_some() => Outcome::Unknown,
            _ => Outcome::Unavailable,
        }
    }
}

#[derive(Clone, Debug)]
pub enum Outcome {
    Read(Output),
    Page(Page),
    Fate(WriteState),
    Events(Vec<(Index, Update)>),
    Decided(Output, Index, Footprint),
    Refused(ReadRefusal),
    Unavailable,
    Unknown,
}

/// Each carries the sender's serial number for the call.
#[derive(Clone, Debug)]
pub enum Packet {
    Call(u32, Work),
    Reply(u32, Outcome),
}

/// Who waits for a reply, and the number of the request in their history.
#[derive(Clone, Copy, Debug)]
pub enum Asker {
    Clients(usize),
    Applications(usize),
    Collections(usize),
}

#[derive(Clone, Copy)]
enum Origin {
    Client(Asker),
    Peer(NodeId, u32),
}

enum State {
    Waiting(Wait),
    Forwarded(NodeId),
    Fetching,
    Fetched,
    /// In the writer's turn, with what the command has come to on its own thread.
    Evaluated(Box<(Findings, Evaluation<Output, Abort>)>),
    Scanned(Page),
}

pub struct Request {
    /// New for each fetch or call, so that a late answer to an earlier one finds nothing.
    serial: u32,
    origin: Origin,
    work: Work,
    deadline: Time,
    state: State,
}

enum Step {
    Done(Outcome),
    Then(State),
    Expire(Vec<Address>),
}

impl Step {
    fn of_read<T>(step: ReadStep<T>, outcome: fn(T) -> Outcome) -> Self {
        match step {
            ReadStep::Answer(found) => Self::Done(outcome(found)),
            ReadStep::Refuse(refusal) => Self::Done(Outcome::Refused(refusal)),
            ReadStep::Fetch => Self::Then(State::Fetching),
            ReadStep::Expire(overdue) => Self::Expire(overdue),
            ReadStep::Wait(wait) => Self::Then(State::Waiting(wait)),
            ReadStep::Forward(leader) => Self::Then(State::Forwarded(leader)),
        }
    }
}

impl Node {
    pub fn on_request(&mut self, context: &mut Context, asker: Asker, work: Work) {
        self.begin(context, Origin::Client(asker), work);
    }

    fn begin(&mut self, context: &mut Context, origin: Origin, work: Work) {
        let (deadline, state) = (self.now + REQUEST_TIMEOUT, State::Waiting(Wait::Leadership));
        self.advance(context, Request { serial: 0, origin, work, deadline, state });
    }

    pub fn on_forward(&mut self, context: &mut Context, from: NodeId, packet: Packet) {
        let (serial, outcome) = match packet {
            // A follower lacks the marks of the writes that the caller has forwarded (G4).
            Packet::Call(serial, Work::Read(..) | Work::Scan(_))
                if self.machine.replica.leader(self.now) != Some(self.id) =>
            {
                return self.finish(context, Origin::Peer(from, serial), Outcome::Unavailable);
            }
            Packet::Call(serial, work) => {
                return self.begin(context, Origin::Peer(from, serial), work);
            }
            Packet::Reply(serial, outcome) => (serial, outcome),
        };
        let Some(mut request) = self.remove(serial) else { return };
        if let Outcome::Decided(_, index, footprint) = &outcome {
            self.machine.replica.on_forwarded(*index, footprint.clone());
        }
        if let Outcome::Unavailable = outcome {
            request.state = State::Waiting(Wait::Leadership);
            return self.requests.push(request);
        }
        self.finish(context, request.origin, outcome);
    }

    /// Anything may happen while a request waits for the disk, or does long work.
    pub fn on_fetch(&mut self, context: &mut Context, serial: u32) {
        let Some(mut request) = self.remove(serial) else { return };
        request.state = match (&request.state, &request.work) {
            (State::Fetching, Work::Read(..) | Work::Write(..)) => State::Fetched,
            (State::Fetching, Work::Scan(scan)) => State::Scanned(self.machine.page(scan)),
            _ => return self.advance(context, request),
        };
        self.start_fetch_timer(context, request);
    }

    fn start_fetch_timer(&mut self, context: &mut Context, request: Request) {
        let longest =
            if context.one_in(8) { ELECTION_TIMEOUT / 2 } else { Duration::from_micros(20) };
        let delay = context.up_to(longest);
        self.set_timer(context, delay, Timer::Fetch(request.serial));
        self.requests.push(request);
    }

    fn remove(&mut self, serial: u32) -> Option<Request> {
        let at = self.requests.iter().position(|request| request.serial == serial)?;
        Some(self.requests.remove(at))
    }

    pub fn wake(&mut self, context: &mut Context, may_end: impl Fn(Wait) -> bool) {
        let (now, leader) = (self.now, self.machine.replica.leader(self.now));
        let wakes = |request: &mut Request| match (&request.state, &request.work) {
            (State::Waiting(wait), _) => may_end(*wait),
            (State::Forwarded(_), Work::Write(..)) => now >= request.deadline,
            (State::Forwarded(to), _) => leader != Some(*to) || now >= request.deadline,
            _ => false,
        };
        for request in self.requests.extract_if(.., wakes).collect::<Vec<_>>() {
            match (&request.state, &request.work) {
                (State::Forwarded(_), Work::Write(..)) => {
                    self.finish(context, request.origin, Outcome::Unknown);
                }
                _ => self.advance(context, request),
            }
        }
    }

    fn step(&mut self, context: &mut Context, request: &mut Request) -> Step {
        let runs_command = matches!(request.work, Work::Read(..) | Work::Write(..));
        self.machine.is_cold =
            runs_command && !matches!(request.state, State::Fetched) && context.one_in(3);
        let (replica, now) = (&mut self.machine.replica, self.now);
        match &mut request.work {
            Work::Read(program, read) => {
                let step = self.machine.read(now, program, read);
                if let ReadStep::Answer(_) = step {
                    context.coverage.reads_at_followers += u64::from(!self.leads());
                    let is_local_mget = !self.leads() && matches!(program, Program::Pipeline(_));
                    context.coverage.multi_key_reads_at_followers += u64::from(is_local_mget);
                    let learns = self.machine.config.members.learners.contains(&self.id);
                    context.coverage.reads_at_learners += u64::from(learns);
                    let waited = matches!(request.state, State::Waiting(Wait::Durable));
                    context.coverage.reads_that_waited += u64::from(waited);
                }
                Step::of_read(step, |seen| Outcome::Read(seen.found.expect("reads are small")))
            }
            Work::Scan(scan) => match &request.state {
                State::Scanned(page) => {
                    Step::of_read(replica.scanned(now, scan, page.clone()), Outcome::Page)
                }
                _ => Step::of_read(replica.scan(now, scan), Outcome::Page),
            },
            Work::Fate(index) => Step::of_read(replica.write_state(now, *index), Outcome::Fate),
            Work::Watch(after) => {
                let updates = self.machine.durable_updates().filter(|it| it.0 > *after);
                Step::Done(Outcome::Events(updates.map(|(at, it)| (at, it.clone())).collect()))
            }
            Work::Write(program, durability) => match self.machine.write(now, program, *durability)
            {
                WriteStep::Decided(decision) => {
                    request.work = Work::Acknowledge(decision, self.machine.footprint.clone());
                    self.step(context, request)
                }
                // Some commands turn out to be long work.
                WriteStep::Fetch
                    if context.one_in(3)
                        && let Some(turn) = self.machine.replica.begin_turn(now) =>
                {
                    request.work = Work::Long(program.clone(), *durability, turn);
                    self.step(context, request)
                }
                WriteStep::Fetch => Step::Then(State::Fetching),
                WriteStep::Outgrown(_) => unreachable!("writes of any size are admitted"),
                WriteStep::Wait(wait) => Step::Then(State::Waiting(wait)),
                WriteStep::Forward(leader) => Step::Then(State::Forwarded(leader)),
            },
            Work::Long(..) => self.step_in_turn(context, request),
            Work::Acknowledge(decision, footprint) => match replica.acknowledgement(decision) {
                Acknowledgement::Due => {
                    let output = decision.outcome.clone().expect("counters are integers");
                    Step::Done(Outcome::Decided(output, decision.index, footprint.clone()))
                }
                Acknowledgement::Unknown => Step::Done(request.work.failure()),
                Acknowledgement::Wait(wait) => Step::Then(State::Waiting(wait)),
            },
        }
    }

    fn step_in_turn(&mut self, context: &mut Context, request: &mut Request) -> Step {
        let (Work::Long(program, durability, turn), now) = (&mut request.work, self.now) else {
            unreachable!("the request holds the turn");
        };
        let replica = &mut self.machine.replica;
        if let State::Evaluated(result) = mem::replace(&mut request.state, State::Fetched) {
            let (footprint, (findings, evaluation)) = (Footprint::of(&result.1.update), *result);
            if let Some(decision) =
                replica.commit_turn(now, turn, findings, evaluation, *durability)
            {
                replica.end_turn(turn);
                context.coverage.long_writes += 1;
                request.work = Work::Acknowledge(decision, footprint);
                return self.step(context, request);
            }
        }
        match replica.turn_step(now, turn) {
            // Only a walk over many keys waits for the earlier writes.
            TurnStep::Wait if now < request.deadline && !context.one_in(3) => {
                Step::Then(State::Evaluated(self.machine.evaluate_in_turn(program, *turn).into()))
            }
            TurnStep::Wait if now < request.deadline => Step::Then(State::Waiting(Wait::Settled)),
            TurnStep::Run(moment) => {
                Step::Then(State::Evaluated(self.machine.evaluate(program, moment).into()))
            }
            TurnStep::Wait | TurnStep::Lost => {
                replica.end_turn(turn);
                context.coverage.turns_lost += 1;
                request.work = Work::Write(program.clone(), *durability);
                Step::Then(State::Waiting(Wait::Leadership))
            }
        }
    }

    fn advance(&mut self, context: &mut Context, mut request: Request) {
        request.state = match self.step(context, &mut request) {
            Step::Done(outcome) => return self.finish(context, request.origin, outcome),
            Step::Then(state) => state,
            Step::Expire(overdue) => {
                context.coverage.reads_of_overdue_keys += 1;
                self.machine.write(self.now, &Program::Examine(overdue), Durability::Memory);
                State::Waiting(Wait::Durable)
            }
        };
        self.last_serial += 1;
        request.serial = self.last_serial;

        let misdirected = matches!(request.origin, Origin::Peer(..))
            && matches!(request.state, State::Forwarded(_) | State::Waiting(Wait::Leadership))
            && self.machine.replica.leader(self.now) != Some(self.id);
        match request.state {
            State::Fetching | State::Evaluated(_) => {
                return self.start_fetch_timer(context, request);
            }
            _ if misdirected || self.now >= request.deadline => {
                return self.finish(context, request.origin, request.work.failure());
            }
            State::Forwarded(leader) => {
                let call = Packet::Call(request.serial, request.work.clone());
                context.send(self.id, leader, network::Packet::Forward(call));
            }
            _ => {}
        }
        self.requests.push(request);
    }

    fn finish(&self, context: &mut Context, origin: Origin, outcome: Outcome) {
        match origin {
            Origin::Client(asker) => context.schedule(Duration::ZERO, Event::Reply(asker, outcome)),
            Origin::Peer(to, serial) => {
                let reply = network::Packet::Forward(Packet::Reply(serial, outcome));
                context.send(self.id, to, reply);
            }
        }
    }
}
