//! Runs the commands of a pipeline together, and replies to each in turn.

use std::pin::pin;
use std::{iter, mem};

use bytes::Buf;
use tokio::time::Instant;

use super::connection::Connection;
use super::dialect::Dialect;
use super::errors::out_of_memory;
use super::plan::{Plan, Shape};
use super::render::{Renderer, Version};
use super::server::Server;
use super::waiting::Unconfirmed;
use crate::data::commands::{Class, Command};
use crate::data::{Abort, Call, OK, Output, Pipeline, Program, Replied, Reply, Watched};
use crate::gate::slow_log::{Caller, Timing};
use crate::node::{Failure, Woken, durability_wait};
use crate::types::{Consistency, Database, Durability, Index};

/// These keep a group short enough to run under the replica's lock. An argument weighs over 64.
const MAX_WEIGHT: usize = 128 << 10;
const MAX_PARTS: usize = 2000;
/// Replies that weigh more count against the budget, and are sent as they are spelt. If there is no
/// room, that of a read is refused. That of a write is sent for as long as the client keeps taking it.
const HEAVY_WEIGHT: usize = 8 << 20;
const PIECE_BYTES: usize = 256 << 10;

/// A command whose reply is yet to be made.
struct Part {
    command: Option<&'static Command>,
    shape: Shape,
    calls: usize,
    /// A later command in the group may change the connection's. `None` if no reply is wanted.
    version: Option<Version>,
}

#[derive(Default)]
struct Group {
    calls: Vec<Call>,
    parts: Vec<Part>,
    weight: usize,
    writes: bool,
}

/// The replies to some calls. `None` if a watched key had changed.
type Ran = Result<Option<Vec<Reply>>, Failure>;

/// A connection's output, with the commands that are gathering for it.
pub struct Replier<'a> {
    pub server: &'a Server,
    pub connection: Connection<'a>,
    group: Group,
    /// The blocked clients that the last write woke.
    woken: Woken,
    pub unconfirmed: Unconfirmed,
    /// The index of the last write, or of the value that was last read.
    pub last_index: Option<Index>,
    /// Whether the commands that last ran may have written.
    has_written: bool,
    /// When the commands in hand were read.
    pub received_at: Instant,
    /// No more commands are taken, and none that were are begun.
    pub is_over: bool,
    pub dialect: Dialect,
    /// For the slow log.
    pub caller: Caller,
}

impl<'a> Replier<'a> {
    pub fn new(server: &'a Server, connection: Connection<'a>, caller: Caller) -> Self {
        let (group, woken, unconfirmed, last_index, is_over, dialect) = Default::default();
        let received_at = Instant::now();
        Self {
            server,
            connection,
            group,
            woken,
            unconfirmed,
            last_index,
            has_written: false,
            received_at,
            is_over,
            dialect,
            caller,
        }
    }

    pub async fn submit(
        &mut self,
        command: Option<&'static Command>,
        plan: Plan,
        version: Option<Version>,
    ) {
        let (group, weight) = (&self.group, plan.weight());
        let writes = plan.has_call(|call| call.class().needs_leader());
        // In a group with a write, a walk would keep every other writer waiting.
        let walks = plan.has_call(|call| call.command.class == Class::Walk);
        // The reads before a pipeline's first write need not go to the leader with it.
        let ends_reads = writes && !group.writes && !group.calls.is_empty();
        if walks
            || ends_reads
            || group.parts.len() >= MAX_PARTS
            || group.weight + weight > MAX_WEIGHT
        {
            self.run_group().await;
        }
        self.add(command, plan, version);
        (self.group.weight, self.group.writes) =
            (self.group.weight + weight, self.group.writes || writes);
        if walks {
            self.run_group().await;
        }
    }

    /// For an EXEC that may not run, and so cannot share a group. Returns whether it ran.
    pub async fn submit_alone(
        &mut self,
        command: &'static Command,
        plan: Plan,
        version: Option<Version>,
        watched: Vec<Watched>,
    ) -> bool {
        self.run_group().await;
        self.add(Some(command), plan, version);
        let Group { calls, parts, .. } = mem::take(&mut self.group);
        let ran = self.run(&Program::Pipeline(Pipeline { watched, ..Pipeline::of(calls) })).await;
        let succeeded = matches!(ran, Ok(Some(_)));
        self.reply(parts, ran).await;
        succeeded
    }

    /// For a command that has run by itself, after all before it.
    pub async fn send_alone(
        &mut self,
        command: &'static Command,
        reply: Reply,
        version: Option<Version>,
    ) {
        let part = Part { command: Some(command), shape: Shape::Call, calls: 1, version };
        self.reply(vec![part], Ok(Some(vec![reply]))).await;
    }

    /// For what a subscriber gets, which is sent even if the client wants no replies.
    pub fn push(&mut self, reply: Reply, version: Version) {
        Renderer::new(reply, version).write(&mut self.connection.output, usize::MAX);
    }

    pub fn explain(&self, failure: Failure) -> Reply {
        self.dialect.explain(failure)
    }

    /// Runs the commands so far, and waits for the clients that they have woken.
    pub async fn finish(&mut self) {
        self.run_group().await;
        self.await_woken().await;
    }

    pub fn take_woken(&mut self) -> Woken {
        mem::take(&mut self.woken)
    }

    pub async fn await_woken(&mut self) {
        if !self.woken.is_empty() {
            Box::pin(self.take_woken().served()).await;
        }
    }

    fn add(&mut self, command: Option<&'static Command>, plan: Plan, version: Option<Version>) {
        let Group { calls, parts, .. } = &mut self.group;
        let before = calls.len();
        let shape = plan.move_calls_to(calls);
        parts.push(Part { command, shape, calls: calls.len() - before, version });
    }

    pub async fn run_group(&mut self) {
        if self.group.parts.is_empty() {
            return;
        }
        let Group { calls, parts, .. } = mem::take(&mut self.group);
        let is_divisible = parts.len() > 1;
        let program = Program::Pipeline(Pipeline { is_divisible, ..Pipeline::of(calls) });
        match (self.run(&program).await, program) {
            // Nothing was done, and each command may well succeed alone. Boxed, since that is rare.
            (Err(Failure::Aborted(abort)), Program::Pipeline(Pipeline { calls, .. })) => {
                Box::pin(self.run_singly(parts, calls, abort)).await;
            }
            (ran, _) => self.reply(parts, ran).await,
        }
    }

    async fn run_singly(&mut self, parts: Vec<Part>, calls: Vec<Call>, abort: Abort) {
        let (was_alone, mut calls) = (parts.len() == 1, calls.into_iter());
        for part in parts {
            let calls: Vec<_> = calls.by_ref().take(part.calls).collect();
            let database = calls.first().map(|call| call.database).unwrap_or_default();
            let mut ran = match was_alone {
                true => Err(abort.clone().into()),
                false => self.run(&Program::Pipeline(Pipeline::of(calls))).await,
            };
            if let (Err(Failure::Aborted(Abort::NeedsUpgrade)), Some(command)) =
                (&ran, part.command)
            {
                ran = match command.name {
                    "flushdb" => self.flush_v1(database).await,
                    "flushall" => self.flush_v1(Database::FIRST).await,
                    _ => ran,
                };
            }
            self.reply(vec![part], ran).await;
        }
    }

    /// The first release had FLUSHDB, so it must work before the cluster's version is raised.
    async fn flush_v1(&mut self, database: Database) -> Ran {
        let outcome = self.connection.activity.during(self.server.node.flush_v1(database)).await;
        self.is_over |= outcome == Err(Failure::Unknown);
        let doubt = "INDOUBT the leader was lost, and some keys may be left; send it again";
        Ok(Some(vec![outcome.map_or_else(|_| Reply::error(doubt), |()| OK)]))
    }

    pub async fn run(&mut self, program: &Program) -> Ran {
        let Program::Pipeline(pipeline) = program else { unreachable!("a group is a pipeline") };
        if pipeline.calls.is_empty() && pipeline.watched.is_empty() {
            return Ok(Some(Vec::new()));
        }
        let began = Instant::now();
        let (ran, durability_wait) =
            durability_wait::measure(pin!(self.run_at_node(program, pipeline.only_reads()))).await;
        let (timing, log) =
            (Timing { total: began.elapsed(), durability_wait }, &self.server.gate.slow_log);
        if log.is_slow(timing) {
            // The commands of a group run together, so each has taken as long as all of them.
            for Call { command, arguments, .. } in
                &pipeline.calls[pipeline.calls.len().saturating_sub(log.capacity())..]
            {
                log.add(timing, &self.caller, command.name, arguments);
            }
        }
        ran
    }

    async fn run_at_node(&mut self, program: &Program, only_reads: bool) -> Ran {
        if self.is_over {
            return Err(Failure::Unavailable);
        }
        self.await_woken().await;
        let (node, activity) = (&self.server.node, self.connection.activity);
        let outcome = match only_reads {
            true => activity.during(node.read(program, Consistency::Monotonic, None)).await,
            // Each command's class says what its reply waits for.
            false => {
                let written =
                    activity.during(node.write_and_wake(program, Durability::Memory)).await;
                written.map(|(answer, woken)| {
                    self.woken = woken;
                    answer
                })
            }
        };
        activity.note();
        (self.last_index, self.has_written) = (None, !only_reads);
        // A write in doubt could still overtake whatever this connection did next.
        let executed = outcome.inspect_err(|it| self.is_over |= *it == Failure::Unknown)?.found;
        let Output::Replied(Replied { replies, last_seen }) = executed.output else {
            return Err(Failure::Unknown);
        };
        self.last_index = if only_reads { last_seen } else { Some(executed.index) };
        if !only_reads {
            self.unconfirmed.on_written(node, executed.index);
        }
        Ok(replies)
    }

    async fn reply(&mut self, parts: Vec<Part>, ran: Ran) {
        let seconds = self.received_at.elapsed().as_secs_f64();
        let weight: usize = ran.iter().flatten().flatten().map(Reply::weight).sum();
        let (is_heavy, held_before) = (weight > HEAVY_WEIGHT, self.connection.held_elsewhere);
        let mut ran = match ran {
            Err(Failure::Unknown) if self.dialect.hangs_up_in_doubt() => {
                // Nor is any later command answered, or its reply would be taken for this one's.
                self.connection.flush().await;
                return self.hang_up().await;
            }
            Ok(_) if is_heavy && !self.connection.hold(weight) && !self.has_written => {
                Err(out_of_memory())
            }
            ran => ran.map(|replies| replies.map(Vec::into_iter)).map_err(|it| self.explain(it)),
        };
        for Part { command, shape, version, .. } in parts {
            let reply = match (&mut ran, shape) {
                (Ok(Some(replies)), shape) => shape.fill(replies),
                (Ok(None), _) => Reply::NullArray,
                (Err(error), Shape::Call | Shape::All(_) | Shape::Joint(Reply::Status(_))) => {
                    error.clone()
                }
                (Err(_), shape) => shape.fill(&mut iter::empty()),
            };
            self.server.statistics.on_reply(command, &reply, seconds);
            let Some(version) = version else { continue };
            let mut renderer = Renderer::new(reply, version);
            match is_heavy {
                true => Box::pin(self.send_by_pieces(renderer, held_before)).await,
                false => drop(renderer.write(&mut self.connection.output, usize::MAX)),
            }
        }
        self.connection.held_elsewhere = held_before;
        self.make_room().await;
    }

    /// What moves to the output no longer counts as held elsewhere, down to `least_held`.
    async fn send_by_pieces(&mut self, mut renderer: Renderer, least_held: usize) {
        loop {
            let Connection { output, held_elsewhere, .. } = &mut self.connection;
            let before = output.remaining();
            let has_ended = renderer.write(output, PIECE_BYTES);
            *held_elsewhere =
                held_elsewhere.saturating_sub(output.remaining() - before).max(least_held);
            self.connection.send_some().await;
            self.make_room().await;
            if has_ended {
                return;
            }
        }
    }

    pub async fn make_room(&mut self) {
        if self.connection.make_room().await.is_err() {
            self.hang_up().await;
        }
    }

    /// Never returns: the gate ends the connection, and so this wait.
    async fn hang_up(&mut self) {
        self.connection.output = Default::default();
        self.connection.activity.hang_up();
        std::future::pending().await
    }
}
