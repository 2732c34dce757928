//! Takes requests through the replica's steps, as the real node does.

use std::time::Duration;

use super::network;
use super::node::{Node, Timer};
use super::world::{Context, ELECTION_TIMEOUT, Event};
use crate::cad::{
    Acknowledgement, Durability, Index, NodeId, Read, ReadStep, Refusal, Stored, Time, Wait, Write,
    WriteStep,
};

const REQUEST_TIMEOUT: Duration = ELECTION_TIMEOUT.saturating_mul(4);

#[derive(Clone, Debug)]
pub enum Work {
    Read(Read),
    Write(Write, Durability),
    Acknowledge(Index, Durability),
}

#[derive(Clone, Debug)]
pub enum Outcome {
    Read(Option<Stored>),
    Written(Index),
    Refused(Refusal),
    Unavailable,
    Unknown,
}

/// Each carries the sender's serial number for the call.
#[derive(Clone, Debug)]
pub enum Packet {
    Call(u32, Work),
    Reply(u32, Outcome),
}

#[derive(Clone, Copy)]
enum Origin {
    Client(usize),
    Peer(NodeId, u32),
}

enum State {
    Waiting(Wait),
    Forwarded(NodeId),
    Fetching,
    Fetched(Option<Stored>),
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
}

impl Node {
    pub fn on_request(&mut self, context: &mut Context, number: usize, work: Work) {
        self.begin(context, Origin::Client(number), work);
    }

    fn begin(&mut self, context: &mut Context, origin: Origin, work: Work) {
        let (deadline, state) = (self.now + REQUEST_TIMEOUT, State::Waiting(Wait::Leadership));
        self.advance(context, Request { serial: 0, origin, work, deadline, state });
    }

    pub fn on_forward(&mut self, context: &mut Context, from: NodeId, packet: Packet) {
        let (serial, outcome) = match packet {
            Packet::Call(serial, work) => {
                return self.begin(context, Origin::Peer(from, serial), work);
            }
            Packet::Reply(serial, outcome) => (serial, outcome),
        };
        let Some(mut request) = self.remove(serial) else { return };
        if let (Work::Write(write, _), Outcome::Written(index)) = (&request.work, &outcome) {
            self.machine.replica.on_forwarded(*index, write);
        }
        if let Outcome::Unavailable = outcome {
            request.state = State::Waiting(Wait::Leadership);
            return self.requests.push(request);
        }
        self.finish(context, request.origin, outcome);
    }

    /// Anything may happen between the check and the fetch, and between that and the next check.
    pub fn on_fetch(&mut self, context: &mut Context, serial: u32) {
        let Some(mut request) = self.remove(serial) else { return };
        if let (State::Fetching, Work::Read(read)) = (&request.state, &request.work) {
            request.state = State::Fetched(self.machine.get(&read.key));
            return self.start_fetch_timer(context, request);
        }
        self.advance(context, request);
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
            (State::Forwarded(to), Work::Read(_)) if leader != Some(*to) => true,
            (State::Forwarded(_), _) => now >= request.deadline,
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
        let (replica, now) = (&mut self.machine.replica, self.now);
        match &mut request.work {
            Work::Read(read) => {
                let step = match &mut request.state {
                    State::Fetched(stored) => replica.fetched(now, read, stored.take()),
                    _ => replica.read(now, read),
                };
                match step {
                    ReadStep::Answer(stored) => {
                        context.coverage.reads_at_followers += u64::from(!self.leads());
                        let waited = matches!(request.state, State::Waiting(Wait::Durable));
                        context.coverage.reads_that_waited += u64::from(waited);
                        Step::Done(Outcome::Read(stored))
                    }
                    ReadStep::Refuse(refusal) => Step::Done(Outcome::Refused(refusal)),
                    ReadStep::Fetch => Step::Then(State::Fetching),
                    ReadStep::Wait(wait) => Step::Then(State::Waiting(wait)),
                    ReadStep::Forward(leader) => Step::Then(State::Forwarded(leader)),
                }
            }
            Work::Write(write, durability) => match replica.write(now, write, *durability) {
                WriteStep::Sequenced(index) => {
                    request.work = Work::Acknowledge(index, *durability);
                    self.step(context, request)
                }
                WriteStep::Wait(wait) => Step::Then(State::Waiting(wait)),
                WriteStep::Forward(leader) => Step::Then(State::Forwarded(leader)),
            },
            &mut Work::Acknowledge(index, durability) => {
                match replica.acknowledgement(index, durability) {
                    Acknowledgement::Due => Step::Done(Outcome::Written(index)),
                    Acknowledgement::Unknown => Step::Done(Outcome::Unknown),
                    Acknowledgement::Wait(wait) => Step::Then(State::Waiting(wait)),
                }
            }
        }
    }

    fn advance(&mut self, context: &mut Context, mut request: Request) {
        request.state = match self.step(context, &mut request) {
            Step::Done(outcome) => return self.finish(context, request.origin, outcome),
            Step::Then(state) => state,
        };
        self.last_serial += 1;
        request.serial = self.last_serial;

        let misdirected = matches!(request.origin, Origin::Peer(..))
            && matches!(request.state, State::Forwarded(_) | State::Waiting(Wait::Leadership))
            && self.machine.replica.leader(self.now) != Some(self.id);
        match request.state {
            State::Fetching => return self.start_fetch_timer(context, request),
            _ if misdirected || self.now >= request.deadline => {
                let sequenced = matches!(request.work, Work::Acknowledge(..));
                let outcome = if sequenced { Outcome::Unknown } else { Outcome::Unavailable };
                return self.finish(context, request.origin, outcome);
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
            Origin::Client(number) => {
                context.schedule(Duration::ZERO, Event::Reply(number, outcome))
            }
            Origin::Peer(to, serial) => {
                let reply = network::Packet::Forward(Packet::Reply(serial, outcome));
                context.send(self.id, to, reply);
            }
        }
    }
}
