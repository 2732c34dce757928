//! Takes a program that may write through the replica's steps.

use std::sync::Arc;

use super::answer::{Answer, Executed, Failure};
use super::attempts::Attempts;
use super::deadline::{Origin, RequestDeadline};
use super::durability_wait::{self, during};
use super::messages::{Reply, Request};
use super::{Node, Woken, clock};
use crate::cad::{
    Acknowledgement, Address, Decision, Footprint, NodeId, SizeClass, Wait, WriteStep,
};
use crate::data::catalog::LATEST_VERSION;
use crate::data::{self, Abort, Program, Run};
use crate::types::{Consistency, Durability};

/// Few enough to be examined under the replica's lock.
const EXPIRIES_AT_ONCE: usize = 1000;

enum Verdict<T> {
    /// The footprint is worked out only for a peer, or if some client is blocked.
    Decided(Answer<Decision<T, Abort>>, Footprint),
    Forward(NodeId),
    /// It is long work and writes nothing, so it must not take the writer's turn.
    LongRead,
}

impl Node {
    /// The caller has checked the size of a transaction.
    pub async fn write(
        self: &Arc<Self>,
        program: &Program,
        durability: Durability,
    ) -> Result<Answer<Executed>, Failure> {
        self.write_and_wake(program, durability).await.map(|(answer, _)| answer)
    }

    /// Like [`Self::write`], for a caller that waits for the clients that the write has unblocked.
    pub async fn write_and_wake(
        self: &Arc<Self>,
        program: &Program,
        durability: Durability,
    ) -> Result<(Answer<Executed>, Woken), Failure> {
        let deadline = &mut RequestDeadline::new(self, Origin::Client);
        match self.write_within(program, durability, deadline).await? {
            Some(written) => Ok(written),
            None => Ok((self.read_instead(program, Origin::Client).await?, Woken::default())),
        }
    }

    /// For a program that has turned out to be a long read. Like a write, it sees all acknowledged writes.
    pub(super) async fn read_instead(
        self: &Arc<Self>,
        program: &Program,
        origin: Origin,
    ) -> Result<Answer<Executed>, Failure> {
        Box::pin(self.read_at_length(program, Consistency::Linearizable, None, origin)).await
    }

    /// `None`, here and below, if the program is a long read.
    async fn write_within(
        self: &Arc<Self>,
        program: &Program,
        durability: Durability,
        deadline: &mut RequestDeadline<'_>,
    ) -> Result<Option<(Answer<Executed>, Woken)>, Failure> {
        let blocked = &self.replica.blocked;
        loop {
            let leader = match self.decide(program, durability, deadline).await? {
                Verdict::Decided(answer, footprint) => {
                    // At once, so that a push and the pop that it wakes can share a flush.
                    let woken = blocked.on_written(answer.found.index, &footprint);
                    return Ok(Some((self.acknowledge(answer, deadline).await?, woken)));
                }
                Verdict::Forward(leader) => leader,
                Verdict::LongRead => return Ok(None),
            };
            deadline.may_forward()?;
            match self.forward_write(leader, program, durability, deadline).await {
                Ok((answer, footprint)) => {
                    let (index, written) =
                        (answer.found.index, (!blocked.is_empty()).then(|| footprint.clone()));
                    self.replica.on_forwarded(index, footprint);
                    let woken = written.map(|written| blocked.on_written(index, &written));
                    return Ok(Some((answer, woken.unwrap_or_default())));
                }
                // Only a write that is known not to have happened is sent again.
                Err(Failure::Unavailable) => deadline.pause().await?,
                Err(failure) => return Err(failure),
            }
            deadline.check(clock::now())?;
        }
    }

    pub(super) async fn write_for_peer<R: Run<Output: Send> + Clone + Send + Sync + 'static>(
        self: &Arc<Self>,
        program: &R,
        durability: Durability,
    ) -> Result<Option<(Answer<Executed<R::Output>>, Footprint)>, Failure> {
        let deadline = &mut RequestDeadline::new(self, Origin::Peer);
        match self.decide(program, durability, deadline).await? {
            Verdict::Decided(answer, footprint) => {
                self.replica.blocked.on_written(answer.found.index, &footprint);
                Ok(Some((self.acknowledge(answer, deadline).await?, footprint)))
            }
            Verdict::Forward(_) => Err(Failure::Unavailable),
            Verdict::LongRead => Ok(None),
        }
    }

    /// Has the leader delete those of the records that are overdue.
    pub(super) async fn expire(
        self: &Arc<Self>,
        addresses: Vec<Address>,
        deadline: &mut RequestDeadline<'_>,
    ) -> Result<(), Failure> {
        for addresses in addresses.chunks(EXPIRIES_AT_ONCE) {
            deadline.check(clock::now())?;
            let program = Program::Examine(addresses.to_vec());
            // The read that asks for this has changed nothing, whatever has become of the deletes.
            let outcome = self.write_within(&program, Durability::Memory, deadline).await;
            outcome.or(Err(Failure::Unavailable))?;
        }
        Ok(())
    }

    async fn decide<R: Run<Output: Send> + Clone + Send + Sync + 'static>(
        self: &Arc<Self>,
        program: &R,
        durability: Durability,
        deadline: &mut RequestDeadline<'_>,
    ) -> Result<Verdict<R::Output>, Failure> {
        let (mut weight, mut admitted, mut place) = (program.weight(), false, None);
        let (mut attempts, mut footprint) = (Attempts::new(self), Footprint::Addresses(Vec::new()));
        let (is_forwarded, mut was_latest) = (deadline.origin == Origin::Peer, false);
        // Held from the end of another command's turn until this one has had its attempt.
        let mut between_turns = None;
        loop {
            let class = SizeClass::of(weight);
            let attempt = self.replica.update(|replica, now| {
                let is_open = || self.throttle.is_open(class) && replica.has_room(now, class);
                (weight == 0 || admitted || is_open()).then(|| {
                    let step = replica.write(now, durability, class, |examiner| {
                        let evaluation = data::evaluate(program, examiner, attempts.begin())?;
                        if is_forwarded || !self.replica.blocked.is_empty() {
                            footprint = Footprint::of(&evaluation.update);
                        }
                        Some(evaluation)
                    });
                    let waking = match step {
                        WriteStep::Wait(wait) => deadline.wait(replica, now, wait),
                        _ => None,
                    };
                    (step, waking, replica.cluster_time(now))
                })
            });
            let Some((step, waking, time)) = attempt else {
                between_turns = None;
                // Boxed, here and below, or every write would carry room for it.
                place =
                    Some(Box::pin(self.await_admission(weight, program.writes(), deadline)).await?);
                admitted = true;
                continue;
            };
            // A large write keeps its place until it is in the window, or all that queue behind it
            // would find room too. A small one lets go, so that small writes fetch side by side.
            place.take_if(|_| class == SizeClass::Small);
            let decision = match step {
                WriteStep::Decided(decision) => Some(decision),
                WriteStep::Forward(leader) => return Ok(Verdict::Forward(leader)),
                WriteStep::Outgrown(actual) => {
                    (weight, admitted) = (actual, false);
                    None
                }
                WriteStep::Wait(Wait::Turn) if !program.has_scripts() => {
                    drop(between_turns.take());
                    between_turns = Some(Box::pin(deadline.bound(self.turns.read())).await?);
                    None
                }
                WriteStep::Wait(wait) if wait != Wait::Turn => {
                    between_turns = None;
                    during(wait, waking.ok_or(Failure::Unavailable)?).await;
                    None
                }
                WriteStep::Fetch if attempts.fetch().await => None,
                WriteStep::Fetch | WriteStep::Wait(_) if !program.may_write() => {
                    return Ok(Verdict::LongRead);
                }
                WriteStep::Fetch | WriteStep::Wait(_) => {
                    between_turns = None;
                    match Box::pin(self.write_at_length(program, durability, deadline)).await? {
                        Some((decision, written)) => {
                            footprint = written;
                            Some(decision)
                        }
                        None => deadline.pause().await.map(|()| None)?,
                    }
                }
            };
            match decision {
                // A new cluster raises its version a moment after it has a leader. If the attempt
                // had the latest version, the command is from a later release, and is refused.
                Some(Decision { outcome: Err(Abort::NeedsUpgrade), .. })
                    if !was_latest && self.all_are_upgraded() =>
                {
                    was_latest = self.cluster_version() >= LATEST_VERSION;
                    deadline.pause().await?;
                }
                Some(found) => {
                    return Ok(Verdict::Decided(
                        Answer { found, node: self.id(), time },
                        footprint,
                    ));
                }
                None => {}
            }
            deadline.check(clock::now())?;
        }
    }

    async fn acknowledge<T>(
        &self,
        Answer { found: decision, node, time }: Answer<Decision<T, Abort>>,
        deadline: &mut RequestDeadline<'_>,
    ) -> Result<Answer<Executed<T>>, Failure> {
        while !decision.is_due_at_once() {
            let waking = self.replica.update(|it, now| match it.acknowledgement(&decision) {
                Acknowledgement::Due => Ok(None),
                Acknowledgement::Wait(wait) => {
                    deadline.wait(it, now, wait).map(|waking| Some(during(wait, waking))).ok_or(())
                }
                Acknowledgement::Unknown => Err(()),
            });
            match waking {
                Ok(Some(waking)) => waking.await,
                Ok(None) => break,
                Err(()) if decision.written.is_some() => return Err(Failure::Unknown),
                Err(()) => return Err(Failure::Unavailable),
            }
        }
        Ok(Answer {
            found: Executed { output: decision.outcome?, index: decision.index },
            node,
            time,
        })
    }

    async fn forward_write(
        &self,
        leader: NodeId,
        program: &Program,
        durability: Durability,
        deadline: &mut RequestDeadline<'_>,
    ) -> Result<(Answer<Executed>, Footprint), Failure> {
        if self.speaks_only_version_1(leader) {
            return Box::pin(self.forward_write_v1(leader, program, durability, deadline)).await;
        }
        let for_scripts = program.has_scripts().then_some(self.settings.script_timeout);
        let deadline = &mut deadline.later_by(for_scripts.unwrap_or_default());
        let request = Request::Write(program.clone(), durability);
        match self.order_leader(leader, &request, deadline).await {
            Ok(Reply::Written(answer, footprint, waited)) => {
                durability_wait::add(waited);
                Ok((answer, footprint))
            }
            Err(Failure::Unknown) if !program.may_write() => Err(Failure::Unavailable),
            outcome => outcome.and(Err(Failure::Unknown)),
        }
    }
}
