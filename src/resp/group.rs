//! Runs the commands of a pipeline together, and replies to each in turn.

use std::{iter, mem};

use tokio::time::Instant;

use super::connection::Connection;
use super::plan::{Plan, Shape};
use super::render::{Version, render};
use super::server::Server;
use super::waiting::Unconfirmed;
use crate::data::commands::{Class, Command};
use crate::data::{Abort, Call, OK, Output, Pipeline, Program, Replied, Reply, Watched};
use crate::node::Failure;
use crate::types::{Consistency, Database, Durability, Index};

/// These keep a group short enough to run under the replica's lock. An argument weighs over 64.
const MAX_WEIGHT: usize = 128 << 10;
const MAX_PARTS: usize = 2000;

/// A command whose reply is yet to be made.
struct Part {
    command: Option<&'static Command>,
    shape: Shape,
    calls: usize,
    /// A later command in the group may change the connection's.
    version: Version,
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
    server: &'a Server,
    pub connection: Connection<'a>,
    group: Group,
    pub unconfirmed: Unconfirmed,
    /// The index of the last write, or of the value that was last read.
    pub last_index: Option<Index>,
    /// When the commands in hand were read.
    pub received_at: Instant,
    /// No more commands are taken, and none that were are begun.
    pub is_over: bool,
}

impl<'a> Replier<'a> {
    pub fn new(server: &'a Server, connection: Connection<'a>) -> Self {
        let (group, unconfirmed, last_index, is_over) = Default::default();
        let received_at = Instant::now();
        Self { server, connection, group, unconfirmed, last_index, received_at, is_over }
    }

    pub async fn submit(
        &mut self,
        command: Option<&'static Command>,
        plan: Plan,
        version: Version,
    ) {
        let (group, weight) = (&self.group, plan.weight());
        let writes = plan.has_call(|call| call.command.class.writes());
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
        version: Version,
        watched: Vec<Watched>,
    ) -> bool {
        self.run_group().await;
        self.add(Some(command), plan, version);
        let Group { calls, parts, .. } = mem::take(&mut self.group);
        let ran = self.run(&Program::Pipeline(Pipeline { watched, calls })).await;
        let succeeded = matches!(ran, Ok(Some(_)));
        self.reply(parts, ran).await;
        succeeded
    }

    fn add(&mut self, command: Option<&'static Command>, plan: Plan, version: Version) {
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
        let program = Program::Pipeline(Pipeline { watched: Vec::new(), calls });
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
                false => {
                    self.run(&Program::Pipeline(Pipeline { watched: Vec::new(), calls })).await
                }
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

    async fn run(&mut self, program: &Program) -> Ran {
        let (Program::Pipeline(pipeline), node) = (program, &self.server.node) else {
            unreachable!("a group is a pipeline");
        };
        if pipeline.calls.is_empty() && pipeline.watched.is_empty() {
            return Ok(Some(Vec::new()));
        }
        if self.is_over {
            return Err(Failure::Unavailable);
        }
        let (only_reads, activity) = (pipeline.only_reads(), self.connection.activity);
        let outcome = match only_reads {
            true => activity.during(node.read(program, Consistency::Monotonic, None)).await,
            // Each command's class says what its reply waits for.
            false => node.write(program, Durability::Memory).await,
        };
        activity.note();
        self.last_index = None;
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
        let mut ran = ran.map(|replies| replies.map(Vec::into_iter));
        for Part { command, shape, version, .. } in parts {
            let reply = match (&mut ran, shape) {
                (Ok(Some(replies)), shape) => shape.fill(replies),
                (Ok(None), _) => Reply::NullArray,
                (Err(failure), Shape::Call | Shape::All(_)) => failure.clone().into(),
                (Err(_), shape) => shape.fill(&mut iter::empty()),
            };
            render(reply, version, &mut self.connection.output);
            command.inspect(|command| self.server.observe(command, seconds));
        }
        if self.connection.make_room().await.is_err() {
            self.connection.output.clear();
            self.connection.activity.hang_up();
            // The gate now ends the connection, and so this wait.
            std::future::pending().await
        }
    }
}
