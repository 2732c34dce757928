//! Taking a write, and deciding when to acknowledge it.
//!
//! A reply that depends on stored state is a read. The leader runs a command on the latest state,
//! durable or not, so that writers of one key share a flush; the reply then waits for the
//! durable-index.

use super::{Replica, State, Wait};
use crate::cad::sequencer::weigh;
use crate::cad::{
    Disclosure, Evaluation, Examiner, Findings, Footprint, Moment, NodeId, SizeClass, Time, Write,
};
use crate::types::limits::MAX_UPDATE_BYTES;
use crate::types::{Durability, Index};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum WriteStep<T, E> {
    /// [`Replica::acknowledgement`] says when to tell the client.
    Decided(Decision<T, E>),
    /// The command needs more of the stored state. Fetch that, and call [`Replica::write`] again.
    Fetch,
    /// Nothing was done. Call [`Replica::write`] again later.
    Wait(Wait),
    /// Nothing was done, since the command's writes weigh this much, which is more than it was
    /// admitted for. A short command can rewrite a long value.
    Outgrown(usize),
    /// Send the command to the leader, and pass its reply to [`Replica::on_forwarded`].
    Forward(NodeId),
}

/// A command's writes would not fit in one entry of the log, so none of them happens.
pub struct UpdateTooLarge;

/// A command has run, and its writes are in the sequencer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Decision<T, E> {
    pub outcome: Result<T, E>,
    /// The index of the writes, or of the state that was examined if there are none.
    pub index: Index,
    pub written: Option<Index>,
    durability: Durability,
    /// The highest write that the outcome gives away, unless all were durable already.
    revealed: Option<Index>,
}

impl<T, E> Decision<T, E> {
    /// Whether there is no need to ask [`Replica::acknowledgement`].
    pub fn is_due_at_once(&self) -> bool {
        self.revealed.is_none() && (self.written.is_none() || self.durability == Durability::Memory)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Acknowledgement {
    Due,
    Wait(Wait),
    /// The leader stepped down first. The next one may or may not have what was written.
    Unknown,
}

impl Replica {
    /// Whether a write of this class may go ahead now, or should [`Wait::Room`]. Only speed rests on
    /// this, so [`Self::write`] leaves it to the caller, who can keep the waiting writers in order.
    pub fn has_room(&self, now: Time, class: SizeClass) -> bool {
        match &self.state {
            State::Leading(leader) => leader.has_room(now, &self.common, class),
            _ => true,
        }
    }

    /// Runs a command that may write. `evaluate` returns `None` if a lookup was unknown, and may be
    /// called more than once. `admitted` is the largest class for which the caller has found room.
    pub fn write<T, E: From<UpdateTooLarge>>(
        &mut self,
        now: Time,
        durability: Durability,
        admitted: SizeClass,
        mut evaluate: impl FnMut(Examiner) -> Option<Evaluation<T, E>>,
    ) -> WriteStep<T, E> {
        if self.is_turn_taken() && self.can_sequence(now) {
            return WriteStep::Wait(Wait::Turn);
        }
        if !self.is_writable(now) {
            return self.write_later(now);
        }
        loop {
            let (moment, mut findings) = (self.leader_moment(now), Findings::default());
            let evaluation = evaluate(Examiner {
                moment,
                pending: Some(&self.common.pending),
                // The stored state has all that earlier leaders left, and their other writes are lost.
                oldest_pending: Index::opening(self.common.epoch),
                forwarded: None,
                findings: &mut findings,
            });
            if findings.lacks_time {
                return self.write_later(now);
            }
            if !findings.overdue.is_empty() {
                findings.overdue.into_iter().for_each(|address| self.expire(address));
                continue;
            }
            let Some(evaluation) = evaluation.map(bounded) else { return WriteStep::Fetch };
            // Until the leader is active, even a record that is not pending may not be durable.
            if evaluation.disclosure > Disclosure::Nothing && !self.is_active(now) {
                return self.write_later(now);
            }
            return match weigh(&evaluation.update) {
                weight if SizeClass::of(weight) > admitted => WriteStep::Outgrown(weight),
                _ => {
                    WriteStep::Decided(self.decide(now, moment, &findings, evaluation, durability))
                }
            };
        }
    }

    pub(super) fn leader_moment(&mut self, now: Time) -> Moment {
        let (time, next_index) = (self.leader_time(now), self.last_index().plus(1));
        Moment { durable_index: self.common.durable_index, next_index, time, began: time }
    }

    fn write_later<T, E>(&mut self, now: Time) -> WriteStep<T, E> {
        if let State::Leading(leader) = &mut self.state {
            leader.sequencer.hurry(leader.sequencer.last_index());
        }
        self.reachable_leader(now).map_or(WriteStep::Wait(Wait::Leadership), WriteStep::Forward)
    }

    /// Sequences a command's writes, and works out what its reply must wait for.
    pub(super) fn decide<T, E>(
        &mut self,
        now: Time,
        moment: Moment,
        findings: &Findings,
        Evaluation { outcome, update, disclosure }: Evaluation<T, E>,
        durability: Durability,
    ) -> Decision<T, E> {
        let (State::Leading(leader), common) = (&mut self.state, &mut self.common) else {
            unreachable!("only a leader runs a command that may write");
        };
        let written = (!update.is_empty()).then_some(moment.next_index);
        let examined = findings.highest_pending.filter(|&it| it > common.durable_index);
        let revealed = match disclosure {
            Disclosure::Nothing => None,
            Disclosure::Examined => examined,
            Disclosure::Written => written.or(examined),
        };
        if let Some(index) = written {
            update.iter().for_each(|write| common.pending.mark(index, write));
            // Only applied keys can expire, so a short time to live shortens the wait for a batch.
            let ttls = update.iter().filter_map(|it| Some(it.deadline?.since(moment.time?)));
            let delay = ttls.fold(common.config.flush_interval, Ord::min);
            let weight = weigh(&update);
            leader.windows[SizeClass::of(weight) as usize].on_sequenced(now, index, weight);
            leader.sequencer.push(update, now + delay);
        }

        let awaited = written.filter(|_| durability != Durability::Memory);
        leader.sequencer.hurry(awaited.max(revealed).unwrap_or_default());
        if let (Some(index), Durability::Replicated) = (awaited, durability) {
            leader.want_receipts(&common.config, index);
        }
        leader.revealed_index = leader.revealed_index.max(revealed.unwrap_or_default());
        let index = written.unwrap_or(findings.index(moment));
        Decision { outcome, index, written, durability, revealed }
    }

    pub fn acknowledgement<T, E>(&self, decision: &Decision<T, E>) -> Acknowledgement {
        let (common, durability) = (&self.common, decision.durability);
        let leader = |index: Index| match &self.state {
            State::Leading(leader) if common.epoch == index.epoch => Some(leader),
            _ => None,
        };
        let wait = |index, wait| match leader(index) {
            Some(_) => Acknowledgement::Wait(wait),
            None => Acknowledgement::Unknown,
        };
        let is_held = |index| match durability {
            Durability::Memory => true,
            _ if common.committed_index.covers(index) => true,
            Durability::Replicated => {
                leader(index).is_some_and(|it| it.replicated_index.covers(index))
            }
            Durability::Disk => false,
        };
        match (decision.revealed, decision.written) {
            (Some(index), _) if !common.durable_index.covers(index) => wait(index, Wait::Durable),
            (_, Some(index)) if !is_held(index) => wait(index, Wait::Majority),
            _ => Acknowledgement::Due,
        }
    }

    /// The leader has acknowledged a write that this node forwarded. Call this before replying, so
    /// that a read that follows through this node cannot miss the write.
    pub fn on_forwarded(&mut self, index: Index, footprint: Footprint) {
        if index > self.common.persisted_index {
            self.common.forwarded.mark(index, footprint);
        }
    }

    /// Whether this node may sequence a write now, for anyone but the holder of the writer's turn.
    pub(super) fn is_writable(&self, now: Time) -> bool {
        !self.is_turn_taken() && self.can_sequence(now)
    }

    pub(super) fn is_turn_taken(&self) -> bool {
        matches!(&self.state, State::Leading(leader) if leader.turn_is_taken)
    }

    pub(super) fn can_sequence(&self, now: Time) -> bool {
        let common = &self.common;
        let State::Leading(leader) = &self.state else { return false };
        leader.is_established(now, common)
            && leader.lease.allows_writes(now)
            && !leader.sequencer.refused
            && !leader.stall.is_stalled(now)
            && !leader.stall.is_giving_way(now)
            && now >= leader.draining_until
            && common.stopping.is_none()
            && common.pending.weight() < common.config.max_pending_bytes
    }
}

/// An entry that is accepted and then cannot be sent would stop replication for good.
pub(super) fn bounded<T, E: From<UpdateTooLarge>>(it: Evaluation<T, E>) -> Evaluation<T, E> {
    if it.update.iter().map(Write::encoded_bytes).sum::<usize>() <= MAX_UPDATE_BYTES {
        return it;
    }
    let (outcome, disclosure) = (Err(UpdateTooLarge.into()), Disclosure::Examined);
    Evaluation { outcome, update: Vec::new(), disclosure }
}
