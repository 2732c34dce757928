//! One process: its clock, its life, and the driver that gives the replica its turns.

use std::mem;
use std::time::Duration;

use super::changes::{self, Order, Orders};
use super::faults::Fault;
use super::network::Packet;
use super::raft::{self, Raft};
use super::requests::{Asker, Outcome, Request, Work};
use super::world::{Context, ELECTION_TIMEOUT, Event, pick};
use crate::Machine;
use crate::cad::{Config, NodeId, Progress, StopStep, Time, Timestamp};

pub const TRUE_WALL_ORIGIN: Timestamp = Timestamp(1 << 50);

#[derive(Debug)]
pub enum Input {
    Packet(NodeId, Packet),
    Request(Asker, Work),
    Order(Order),
    /// From the run of the process with this number.
    Timer(u32, Timer),
}

#[derive(Debug)]
pub enum Timer {
    Drive(Time),
    Raft(raft::Timer),
    Change(changes::Timer),
    /// The next step of a fetch, for the request with this serial number.
    Fetch(u32),
}

enum Life {
    Running,
    /// With all that has happened since.
    Paused(Vec<Input>),
    Down,
}

pub struct Node {
    pub id: NodeId,
    pub machine: Machine,
    pub raft: Raft,
    pub requests: Vec<Request>,
    pub orders: Orders,
    pub last_serial: u32,
    pub disk_stall: Duration,
    /// The clock's reading for the event in hand.
    pub now: Time,
    /// In thousandths of true time. The bound is a tenth between any two nodes.
    pub clock_rate: u32,
    clock_offset: Duration,
    /// What the wall clock read when the run began.
    pub wall_origin: Timestamp,
    life: Life,
    run: u32,
    stopping: bool,
    progress: Progress,
    drive_at: Time,
}

impl Node {
    pub fn new(context: &mut Context, config: Config, clock_rate: u32) -> Self {
        let mut node = Self {
            id: config.id,
            machine: Machine::new(Time::ZERO, config, 0),
            raft: Raft::default(),
            requests: Vec::new(),
            orders: Orders::default(),
            last_serial: 0,
            disk_stall: Duration::ZERO,
            now: Time::ZERO,
            clock_rate,
            clock_offset: Duration::ZERO,
            wall_origin: TRUE_WALL_ORIGIN,
            life: Life::Down,
            run: 0,
            stopping: false,
            progress: Progress::default(),
            drive_at: Time::NEVER,
        };
        node.start(context);
        node
    }

    fn clock(&self, context: &Context) -> Time {
        Time::ZERO + (self.clock_offset + context.now * self.clock_rate / 1000)
    }

    fn read_clock(&mut self, context: &Context) {
        self.now = self.clock(context);
    }

    pub fn serves_as_leader(&self, context: &Context) -> bool {
        self.leads() && self.machine.replica.is_active(self.clock(context))
    }

    /// `delay` is on this node's clock.
    pub fn set_timer(&self, context: &mut Context, delay: Duration, timer: Timer) {
        let delay = delay * 1000 / self.clock_rate + Duration::from_nanos(2);
        context.schedule(delay, Event::Node(self.id, Input::Timer(self.run, timer)));
    }

    pub fn start(&mut self, context: &mut Context) {
        if !matches!(self.life, Life::Down) {
            return;
        }
        // A reboot starts the clock again.
        self.clock_offset = context.up_to(20 * ELECTION_TIMEOUT);
        self.read_clock(context);
        (self.life, self.drive_at) = (Life::Running, Time::NEVER);
        self.run += 1;

        // What was never synced may or may not have reached the disk.
        let machine = &mut self.machine;
        let logged = context.random.usize(machine.flushed..=machine.log.len());
        let logged = pick(&mut context.random, &[machine.flushed, logged]);
        let applied = context.random.usize(machine.checkpoint..=machine.applied);
        machine.restart(self.now, logged, applied, context.random.u64(..));
        self.start_raft(context);
        self.settle(context);
    }

    pub fn crash(&mut self, context: &mut Context) {
        context.coverage.crashes += 1;
        self.end();
    }

    fn end(&mut self) {
        (self.life, self.stopping) = (Life::Down, false);
        self.requests.clear();
        self.orders = Orders::default();
        self.raft.forget();
    }

    pub fn stop(&mut self, context: &mut Context) {
        if let Life::Running = self.life {
            self.stopping = true;
            self.read_clock(context);
            self.settle(context);
        }
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping
    }

    pub fn pause(&mut self) {
        if let Life::Running = self.life {
            self.life = Life::Paused(Vec::new());
        }
    }

    /// A waking process gets to its timers and sockets in any order.
    pub fn resume(&mut self, context: &mut Context) {
        if let Life::Paused(inputs) = &mut self.life {
            for input in mem::take(inputs) {
                let delay = context.up_to(Duration::from_micros(500));
                context.schedule(delay, Event::Node(self.id, input));
            }
            self.life = Life::Running;
        }
    }

    pub fn take(&mut self, context: &mut Context, input: Input) {
        match (&mut self.life, input) {
            (Life::Running, input) => {
                self.read_clock(context);
                self.handle(context, input);
                self.settle(context);
            }
            (Life::Paused(inputs), input) => inputs.push(input),
            (Life::Down, Input::Request(asker, _)) => {
                context.schedule(Duration::ZERO, Event::Reply(asker, Outcome::Unavailable));
            }
            (Life::Down, _) => {}
        }
    }

    fn handle(&mut self, context: &mut Context, input: Input) {
        match input {
            Input::Request(asker, work) => self.on_request(context, asker, work),
            Input::Order(order) | Input::Packet(_, Packet::Order(order)) => {
                self.on_order(context, order)
            }
            Input::Packet(from, Packet::Raft(packet)) => self.on_raft(context, from, packet),
            Input::Packet(from, Packet::Forward(packet)) => self.on_forward(context, from, packet),
            Input::Packet(from, Packet::Lease(message)) => {
                self.machine.replica.on_message(self.now, from, message);
            }
            Input::Timer(run, _) if run != self.run => {}
            Input::Timer(_, Timer::Raft(timer)) => self.on_raft_timer(context, timer),
            Input::Timer(_, Timer::Change(timer)) => self.on_change_timer(context, timer),
            Input::Timer(_, Timer::Fetch(serial)) => self.on_fetch(context, serial),
            Input::Timer(_, Timer::Drive(at)) if at != self.drive_at => {}
            Input::Timer(_, Timer::Drive(_)) => {
                self.drive_at = Time::NEVER;
                if self.machine.replica.tick(self.now) {
                    self.machine.replica.on_wall_clock(self.now, self.wall_origin + context.now);
                    self.machine.expire(self.now);
                    self.wake(context, |_| true);
                    self.finish_changes(context);
                }
                if let Some(batch) = self.machine.replica.cut(self.now) {
                    self.propose(context, batch);
                }
            }
        }
    }

    /// What the real driver does after every event.
    fn settle(&mut self, context: &mut Context) {
        let step = self.stopping.then(|| self.machine.replica.stop(self.now));
        if let Some(StopStep::HandOver(successor)) = step {
            self.hand_over(context, successor);
        }
        loop {
            let progress = self.machine.replica.progress(self.now);
            let earlier = mem::replace(&mut self.progress, progress);
            if progress == earlier {
                break;
            }
            self.wake(context, |wait| progress.may_end(&earlier, wait));
        }
        for (to, message) in self.machine.replica.messages() {
            context.send(self.id, to, Packet::Lease(message));
        }
        let due_at = self.machine.replica.due_at();
        if due_at < self.drive_at {
            self.drive_at = due_at;
            let delay = due_at.since(self.now) + context.up_to(Duration::from_micros(300));
            self.set_timer(context, delay, Timer::Drive(due_at));
        }
        if step == Some(StopStep::Stop) {
            self.end();
            let downtime = context.up_to(3 * ELECTION_TIMEOUT);
            context.schedule(downtime, Event::Fault(Some(Fault::Start(self.id))));
        }
    }
}
