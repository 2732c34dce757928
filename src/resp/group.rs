//! Runs the plans of a pipeline together, and replies to each in turn.

use std::collections::BTreeSet;
use std::mem;

use super::commands::Command;
use super::plan::{Operation, Plan, Render};
use super::reply::{Reply, Version};
use super::session::Session;
use crate::cad::{Abort, Action, Edit, Effect, Read, Test, Timestamp, Transaction};
use crate::node::{Answer, Failure};
use crate::types::{Consistency, Durability, Key, MAX_INTERNAL_PARTS};

/// The leader holds its lock while it evaluates a group.
const MAX_OPERATIONS: usize = 2000;
const MAX_REPLIES: usize = 4000;
const MAX_REPLY_WEIGHT: usize = 256 << 10;

/// A command whose reply is yet to be made.
struct Part {
    command: Option<&'static Command>,
    operations: usize,
    render: Render,
    /// A later command in the group may change the session's.
    version: Version,
}

#[derive(Default)]
pub struct Group {
    operations: Vec<Operation>,
    parts: Vec<Part>,
    weight: usize,
}

/// The effects are `None` if a condition failed.
pub type Ran = Result<(Option<Vec<Effect>>, Timestamp), Failure>;

impl Session<'_> {
    pub async fn submit(&mut self, command: Option<&'static Command>, plan: Plan) {
        let Plan { operations, render, weight } = plan;
        let part = Part { command, operations: operations.len(), render, version: self.version };
        if self.group.operations.len() + operations.len() > MAX_OPERATIONS
            || self.group.parts.len() >= MAX_REPLIES
            || self.group.weight + weight > MAX_REPLY_WEIGHT
        {
            self.run_group().await;
        }
        // With nothing before it to wait for, a read stays on this node.
        let alone = match &operations[..] {
            _ if !self.group.parts.is_empty() => None,
            [] => Some(Ok((Some(Vec::new()), Timestamp::default()))),
            [(key, Action::Get)] => self.read(key).await,
            _ => None,
        };
        match alone {
            Some(ran) => self.reply([part], ran).await,
            None => {
                self.group.operations.extend(operations);
                self.group.parts.push(part);
                self.group.weight += weight;
            }
        }
    }

    /// For a plan that depends on `conditions`, and so cannot share a transaction. Returns whether
    /// it ran.
    pub async fn submit_if(
        &mut self,
        conditions: Vec<(Key, Test)>,
        command: &'static Command,
        plan: Plan,
    ) -> bool {
        self.run_group().await;
        let Plan { operations, render, .. } = plan;
        let part = Part {
            command: Some(command),
            operations: operations.len(),
            render,
            version: self.version,
        };
        let ran = self.run(conditions, &operations).await;
        let succeeded = matches!(ran, Ok((Some(_), _)));
        self.reply([part], ran).await;
        succeeded
    }

    pub async fn run_group(&mut self) {
        if self.group.parts.is_empty() {
            return;
        }
        let Group { operations, parts, .. } = mem::take(&mut self.group);
        match self.run(Vec::new(), &operations).await {
            // Nothing was done, and each may well fit alone.
            Err(Failure::Aborted(Abort::TooLarge)) if parts.len() > 1 => {
                let mut rest = &operations[..];
                for part in parts {
                    let own = rest.split_off(..part.operations).unwrap_or_default();
                    let ran = self.run(Vec::new(), own).await;
                    self.reply([part], ran).await;
                }
            }
            ran => self.reply(parts, ran).await,
        }
    }

    /// `None` if the key is overdue, as it can be in the answer of a leader of version 1. The caller
    /// then reads it through [`Self::run`], which has it deleted first.
    pub async fn read(&mut self, key: &Key) -> Option<Ran> {
        let answer =
            self.server.node.read(Read::new(key.clone(), Consistency::Monotonic, None)).await;
        self.last_index = answer.as_ref().ok().and_then(|it| Some(it.found.as_ref()?.index));
        match answer {
            Ok(Answer { found: Some(it), time, .. })
                if it.deadline.is_some_and(|it| it <= time) =>
            {
                None
            }
            Ok(Answer { found, time, .. }) => Some(Ok((Some(vec![Effect::Got(found)]), time))),
            Err(failure) => Some(Err(failure)),
        }
    }

    pub async fn run(&mut self, conditions: Vec<(Key, Test)>, operations: &[Operation]) -> Ran {
        if operations.is_empty() && conditions.is_empty() {
            return Ok((Some(Vec::new()), Timestamp::default()));
        }
        if self.is_over {
            return Err(Failure::Unavailable);
        }
        // A leader of version 1 deletes overdue keys only when it is asked to.
        let examined: BTreeSet<_> =
            operations.iter().filter_map(|(key, it)| it.examines(key)).collect();
        let reaps = examined.iter().map(|&key| (key.clone(), Action::Edit(Edit::Reap)));
        let then = reaps.chain(operations.iter().cloned()).collect();
        // Others act on the outcome of a condition. Guards and edits wait for more than this anyway.
        let durability = if conditions.is_empty() { Durability::Memory } else { Durability::Disk };
        let transaction = Transaction { conditions, then, otherwise: Vec::new() };
        transaction
            .check_size_within(MAX_INTERNAL_PARTS)
            .or(Err(Failure::Aborted(Abort::TooLarge)))?;

        let outcome = self.server.node.write(&transaction, durability).await;
        self.connection.activity.note();
        self.last_index = outcome.as_ref().ok().map(|it| it.found.index);
        if let Err(Failure::Unknown) = outcome {
            // It could still overtake whatever this connection did next.
            self.is_over = true;
        }
        let Answer { found: mut outcome, time, .. } = outcome?;
        if outcome.effects.len() != transaction.branch(outcome.succeeded).len() {
            return Err(Failure::Unknown);
        }
        self.unconfirmed.on_written(&self.server.node, outcome.index);
        outcome.effects.drain(..examined.len().min(outcome.effects.len()));
        Ok((outcome.succeeded.then_some(outcome.effects), time))
    }

    async fn reply(&mut self, parts: impl IntoIterator<Item = Part>, ran: Ran) {
        let (seconds, mut start) = (self.received_at.elapsed().as_secs_f64(), 0);
        for Part { command, operations, render, version } in parts {
            let reply = match &ran {
                Ok((Some(effects), time)) => render(&effects[start..start + operations], *time),
                Ok((None, _)) => Reply::NullArray,
                Err(failure) if operations > 0 || command.is_some_and(|it| it.name == "exec") => {
                    failure.clone().into()
                }
                Err(_) => render(&[], Timestamp::default()),
            };
            start += operations;
            reply.encode(version, &mut self.connection.output);
            command.inspect(|it| self.server.durations[it.number()].observe(seconds));
        }
        if self.connection.make_room().await.is_err() {
            self.connection.output.clear();
            self.connection.activity.hang_up();
            // The gate now ends the connection, and so this wait.
            std::future::pending().await
        }
    }
}
