//! A long write, in the writer's turn.

use std::sync::Arc;

use tokio::task::spawn_blocking;

use super::source::{Basis, LongSource};
use crate::cad::{Decision, Footprint, SizeClass, TurnStep, Update, Wait, WritersTurn, weigh};
use crate::data::{Abort, Run, Staging};
use crate::node::answer::Failure;
use crate::node::deadline::RequestDeadline;
use crate::node::{Node, clock, durability_wait};
use crate::types::Durability;

/// Ends the turn even if the client hangs up.
struct HeldTurn<'a> {
    node: &'a Node,
    turn: WritersTurn,
}

impl HeldTurn<'_> {
    fn is_lost(&self) -> bool {
        self.node.replica.update(|replica, now| replica.turn_step(now, &self.turn))
            == TurnStep::Lost
    }

    /// Waits until every write so far is in the stored state. False if the turn is lost.
    async fn settle(&self, deadline: &mut RequestDeadline<'_>) -> Result<bool, Failure> {
        loop {
            let (step, waking) = self.node.replica.update(|replica, now| {
                (replica.turn_step(now, &self.turn), deadline.wait(replica, now, Wait::Settled))
            });
            match (step, waking.ok_or(Failure::Unavailable)?) {
                (TurnStep::Run(_), _) => return Ok(true),
                (TurnStep::Lost, _) => return Ok(false),
                (TurnStep::Wait, waking) => durability_wait::during(Wait::Settled, waking).await,
            }
        }
    }

    /// Sequences the updates one by one, at the pace at which they settle. False if the turn is lost.
    async fn stage(
        &mut self,
        updates: Vec<Update>,
        deadline: &mut RequestDeadline<'_>,
    ) -> Result<bool, Failure> {
        for update in updates {
            if !self.settle(deadline).await.or(Err(Abort::TooSlow))?
                || !self
                    .node
                    .replica
                    .update(|replica, now| replica.stage(now, &mut self.turn, update))
            {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

impl Drop for HeldTurn<'_> {
    fn drop(&mut self) {
        self.node.replica.update(|replica, _| replica.end_turn(&self.turn));
    }
}

impl Node {
    /// `None` if this node could not write after all. Nothing has been done then.
    pub(in crate::node) async fn write_at_length<R>(
        self: &Arc<Self>,
        program: &R,
        durability: Durability,
        deadline: &mut RequestDeadline<'_>,
    ) -> Result<Option<(Decision<R::Output, Abort>, Footprint)>, Failure>
    where
        R: Run<Output: Send> + Clone + Send + Sync + 'static,
    {
        let _queue = deadline.bound(self.turns.write()).await?;
        // Before the turn begins, so that other writers go on if scripts have taken every thread.
        let place = program.has_scripts().then(|| self.scripts.writers.clone().try_acquire_owned());
        let place = Arc::new(place.transpose().or(Err(Failure::Unavailable))?);
        let Some(turn) = self.replica.update(|replica, now| replica.begin_turn(now)) else {
            return Ok(None);
        };
        let (mut held, began) = (HeldTurn { node: self, turn }, clock::now());
        let end = match program.has_scripts() {
            true => began + self.settings.script_timeout,
            false => deadline.end(began),
        };
        loop {
            let (node, own, turn, started) =
                (self.clone(), program.clone(), held.turn, clock::now());
            let place = place.clone();
            let work = spawn_blocking(move || {
                let _place = place;
                LongSource::new(&node, Basis::Turn(turn), &own, end).evaluate(&own, turn.moment())
            });
            let (evaluation, findings) =
                self.await_work(program, work).await?.or(Err(Failure::Unavailable))?;
            if program.has_scripts() {
                deadline.extend(clock::now().since(started));
            }
            let Some((evaluation, Staging { before, after })) = evaluation else { return Ok(None) };
            // With an overdue record, the command runs again.
            if findings.overdue.is_empty() && !held.stage(before, deadline).await? {
                return Ok(None);
            }
            // Only now is it known how much a short command, such as a script, has written.
            let weight = weigh(&evaluation.update);
            self.await_room(SizeClass::of(weight), deadline).await?;
            let writes = evaluation.update.len();
            let footprint = Footprint::of(&evaluation.update);
            if let Some(decision) = self.replica.update(|replica, now| {
                replica.commit_turn(now, &mut held.turn, findings, evaluation, durability)
            }) {
                let (weight, writes) = (
                    weight.saturating_sub(program.weight()),
                    writes.saturating_sub(program.writes()),
                );
                self.throttle.charge_afterwards(weight, writes);
                // The command has happened. What is left only frees space, and has its own time.
                let (started, own) =
                    (clock::now(), &mut RequestDeadline::new(self, deadline.origin));
                let _ = held.stage(after, own).await;
                deadline.extend(clock::now().since(started));
                return Ok(Some((decision, footprint)));
            }
            if held.is_lost() {
                return Ok(None);
            }
            deadline.check(clock::now())?;
        }
    }
}
