//! The writer's turn, for a command that may write and is too long to run under the replica's lock.
//!
//! While one command holds the turn, the leader sequences no other write. So the latest version of
//! each record stands still, and the command can look records up one by one from another thread: first
//! [among the pending writes](Replica::pending_in_turn), and then in the stored state. Leases, heartbeats
//! and reads go on meanwhile.
//!
//! - **Its reply.** Nothing notes which pending writes the command met, so the reply waits until all
//!   that came before the turn is durable.
//! - **A walk over many keys** reads the stored state alone, and first waits until that has every
//!   earlier write.
//! - **A change of leader.** The command's writes are sequenced only if they would come directly
//!   after the state that it read. Otherwise nothing of it happens, and it can run again.
//! - **Expiry.** A command that meets overdue keys has them deleted, and runs again. Time stands
//!   still for the whole turn, or new keys could fall due before each run.
//! - **More than one entry holds.** A command may *stage* updates before and after its own, if no
//!   reader can see them apart from that one. No other write comes between them, and a leader that
//!   fails loses only a tail, so its own update never survives without those before it.

use super::write::bounded;
use super::{Decision, Replica, State, UpdateTooLarge};
use crate::cad::{Address, Disclosure, Evaluation, Findings, Moment, Stored, Time, Update};
use crate::types::{Durability, Index};

/// The right to make the next write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WritersTurn {
    /// The last write before the turn's own.
    basis: Index,
    moment: Moment,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TurnStep {
    /// Wait for [`Wait::Settled`](super::Wait::Settled), and ask again.
    Wait,
    /// Every earlier write is settled, so the command can run on the stored state alone.
    Run(Moment),
    /// This node can no longer write. Nothing was done.
    Lost,
}

impl Replica {
    /// `None` if this node cannot write now. Otherwise the caller must call [`Self::end_turn`].
    pub fn begin_turn(&mut self, now: Time) -> Option<WritersTurn> {
        let (basis, moment) = (self.last_index(), self.leader_moment(now));
        let is_ready = self.is_writable(now) && self.is_active(now) && moment.time.is_some();
        let State::Leading(leader) = &mut self.state else { return None };
        is_ready.then(|| {
            leader.turn_is_taken = true;
            leader.sequencer.hurry(basis);
            WritersTurn { basis, moment }
        })
    }

    pub fn turn_step(&self, now: Time, turn: &WritersTurn) -> TurnStep {
        match self.holds_turn(now, turn) {
            false => TurnStep::Lost,
            true if self.settled_index() < turn.basis => TurnStep::Wait,
            true => TurnStep::Run(turn.moment()),
        }
    }

    /// The index and the outcome of the pending write to an address. If there is none, the stored state
    /// has the latest version, and keeps it for the rest of the turn.
    pub fn pending_in_turn(
        &self,
        turn: &WritersTurn,
        address: &Address,
    ) -> Option<(Index, Option<Stored>)> {
        // The writes of earlier leaders are either applied or lost.
        let version =
            self.common.pending.get(address).filter(|it| it.index.epoch == turn.basis.epoch);
        version.map(|it| (it.index, it.stored.clone()))
    }

    /// Sequences what the command wrote. After `None`, run it again, unless the turn is lost.
    pub fn commit_turn<T, E: From<UpdateTooLarge>>(
        &mut self,
        now: Time,
        turn: &mut WritersTurn,
        findings: Findings,
        evaluation: Evaluation<T, E>,
        durability: Durability,
    ) -> Option<Decision<T, E>> {
        if !self.holds_turn(now, turn) {
            return None;
        }
        if !findings.overdue.is_empty() {
            findings.overdue.into_iter().for_each(|address| self.expire(address));
            turn.basis = self.last_index();
            return None;
        }
        let findings = Findings { highest_pending: Some(turn.basis), ..findings };
        let disclosure = evaluation.disclosure.max(Disclosure::Examined);
        let evaluation = bounded(Evaluation { disclosure, ..evaluation });
        let decision = self.decide(now, turn.moment(), &findings, evaluation, durability);
        turn.basis = self.last_index();
        Some(decision)
    }

    /// Sequences an update that fits in one entry, and keeps the turn. False if the turn is lost.
    /// Wait for [`TurnStep::Run`] before the next, so that few are in memory at once.
    pub fn stage(&mut self, now: Time, turn: &mut WritersTurn, update: Update) -> bool {
        let (outcome, disclosure) = (Ok::<_, UpdateTooLarge>(()), Disclosure::Nothing);
        let evaluation = Evaluation { outcome, update, disclosure };
        let staged = self.commit_turn(now, turn, Findings::default(), evaluation, Durability::Disk);
        staged.is_some_and(|decision| decision.outcome.is_ok())
    }

    /// Lets other writers go on.
    pub fn end_turn(&mut self, turn: &WritersTurn) {
        if let State::Leading(leader) = &mut self.state
            && self.common.epoch == turn.basis.epoch
        {
            leader.turn_is_taken = false;
        }
    }

    fn holds_turn(&self, now: Time, turn: &WritersTurn) -> bool {
        self.can_sequence(now) && self.last_index() == turn.basis
    }
}

impl WritersTurn {
    /// The instant at which the command runs.
    pub fn moment(&self) -> Moment {
        Moment { durable_index: self.basis, next_index: self.basis.plus(1), ..self.moment }
    }
}
