//! The durability check.
//!
//! A command that only reads runs on any node of the active set, in one step, on the pending set
//! laid over the stored state. That is the state as of the end of the node's log, so a reply of
//! several keys shows one instant. The reply then waits until all that it examined is durable.

use serde::{Deserialize, Serialize};

use super::{Replica, State, Wait};
use crate::cad::{Address, Examiner, Fate, Findings, Moment, NodeId, Time, Timestamp};
use crate::types::{Consistency, Index, WriteState};

/// A read in progress, whose command gives a `T`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Read<T> {
    consistency: Consistency,
    /// A write that the answer must reflect.
    after: Option<Index>,
    /// The answer, while it waits to become durable.
    met: Option<Seen<T>>,
    /// Cluster time at the first step. Only keys that were overdue by then count as overdue, or a
    /// key that keeps being written with a short time to live would starve its readers.
    began: Option<Timestamp>,
}

impl<T> Read<T> {
    pub fn new(consistency: Consistency, after: Option<Index>) -> Self {
        Self { consistency, after, met: None, began: None }
    }
}

/// What a command found, and an index at which that was so.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Seen<T> {
    pub found: T,
    pub index: Index,
}

/// Why a read cannot reflect the write that it names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, thiserror::Error)]
pub enum ReadRefusal {
    #[error("write {0} was lost in a change of leader, before anyone had read it")]
    Lost(Index),
    #[error("the history of write {0} has been compacted, or its database flushed or swapped")]
    Forgotten(Index),
    #[error("this cluster has not issued index {0}")]
    NeverIssued(Index),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ReadStep<T> {
    Answer(T),
    /// The read needs more of the stored state. Fetch that, and take the next step.
    Fetch,
    /// The read has met overdue records. Examine them through [`Replica::write`], which deletes
    /// them, and then take the next step.
    Expire(Vec<Address>),
    /// Take the next step later.
    Wait(Wait),
    Forward(NodeId),
    Refuse(ReadRefusal),
}

impl Replica {
    /// Whether this node is in the active set, which alone serves reads.
    pub fn is_active(&self, now: Time) -> bool {
        let common = &self.common;
        let leased = match &self.state {
            State::Leading(leader) => leader.is_established(now, common),
            State::Following(_) => common.read_lease.holds(now),
            State::Leaderless => false,
        };
        leased && common.durable_index.epoch == common.epoch && common.pending.is_complete()
    }

    /// Takes the read one step further. `now` must be read after the request arrived. `evaluate`
    /// runs the command, and returns `None` if a lookup was unknown.
    pub fn read<T>(
        &mut self,
        now: Time,
        read: &mut Read<T>,
        evaluate: impl FnOnce(Examiner) -> Option<T>,
    ) -> ReadStep<Seen<T>> {
        // Waiting for the keys to stop being pending instead would starve the readers of a hot key.
        if let Some(met) = read.met.take() {
            if self.common.durable_index.covers(met.index) {
                return ReadStep::Answer(met);
            }
            if self.is_active(now) && met.index.epoch == self.common.epoch {
                read.met = Some(met);
                return ReadStep::Wait(Wait::Durable);
            }
        }
        let moment = self.reader_moment(now, &mut read.began);
        if let Some(step) = self.admit(now, read.consistency, read.after) {
            return step;
        }

        let (is_checked, mut findings) =
            (read.consistency != Consistency::Eventual, Findings::default());
        let found = evaluate(Examiner {
            moment,
            pending: Some(&self.common.pending),
            oldest_pending: Index::ZERO,
            forwarded: is_checked.then_some(&self.common.forwarded),
            findings: &mut findings,
        });
        if let Some(index) = findings.highest_unlogged {
            return self.await_durable(now, index);
        }
        if is_checked && !findings.overdue.is_empty() {
            return self.have_expired(now, findings.overdue.into_iter().collect());
        }
        let Some(found) = found else { return ReadStep::Fetch };
        let seen = Seen { found, index: findings.index(moment) };
        if !is_checked || self.common.durable_index.covers(seen.index) {
            return ReadStep::Answer(seen);
        }
        let step = self.await_durable(now, seen.index);
        read.met = matches!(step, ReadStep::Wait(Wait::Durable)).then_some(seen);
        step
    }

    /// The instant at which a command that only reads runs. Its first step records when it `began`.
    pub fn reader_moment(&self, now: Time, began: &mut Option<Timestamp>) -> Moment {
        let (durable_index, time) = (self.common.durable_index, self.cluster_time(now));
        // A node that has yet to learn the time goes by an estimate. If that was ahead, the true
        // time replaces it.
        *began = Some(began.map_or(time, |began| began.min(time)));
        Moment { durable_index, next_index: Index::ZERO, time: Some(time), began: *began }
    }

    /// `None` if this node may answer from what it has.
    pub(super) fn admit<T>(
        &mut self,
        now: Time,
        consistency: Consistency,
        after: Option<Index>,
    ) -> Option<ReadStep<T>> {
        let may_serve = match (consistency, &self.state) {
            (Consistency::Eventual, _) if after.is_none() => true,
            (Consistency::Linearizable, State::Following(_)) => false,
            _ => self.is_active(now),
        };
        if !may_serve {
            return Some(self.read_elsewhere(now));
        }
        // Once the write is durable, this active node has it.
        let write = after?;
        Some(match self.known_state(write) {
            Ok(WriteState::Durable) => return None,
            Ok(WriteState::Lost) => ReadStep::Refuse(ReadRefusal::Lost(write)),
            Err(refusal) => ReadStep::Refuse(refusal),
            Ok(WriteState::Pending) if self.is_unissued(write) => {
                ReadStep::Refuse(ReadRefusal::NeverIssued(write))
            }
            Ok(WriteState::Pending) => self.await_durable(now, write),
        })
    }

    /// Needs no lease, since durable and lost are final. Another node may know better than pending.
    pub fn known_state(&self, write: Index) -> Result<WriteState, ReadRefusal> {
        let durable_index = self.common.durable_index;
        match self.common.history.fate(write) {
            _ if durable_index.covers(write) => Ok(WriteState::Durable),
            Fate::Kept if write <= durable_index => Ok(WriteState::Durable),
            Fate::Kept | Fate::Undecided => Ok(WriteState::Pending),
            Fate::Lost => Ok(WriteState::Lost),
            Fate::Forgotten => Err(ReadRefusal::Forgotten(write)),
        }
    }

    /// Asking does not hurry the write.
    pub fn write_state(&self, now: Time, write: Index) -> ReadStep<WriteState> {
        let leading = matches!(self.state, State::Leading(_)) && self.is_active(now);
        match self.known_state(write) {
            Ok(WriteState::Pending) if !leading => self.read_elsewhere(now),
            Ok(WriteState::Pending) if self.is_unissued(write) => {
                ReadStep::Refuse(ReadRefusal::NeverIssued(write))
            }
            Ok(state) => ReadStep::Answer(state),
            Err(refusal) => ReadStep::Refuse(refusal),
        }
    }

    fn is_unissued(&self, write: Index) -> bool {
        matches!(&self.state, State::Leading(leader) if write > leader.sequencer.last_index())
    }

    pub(super) fn await_durable<T>(&mut self, now: Time, index: Index) -> ReadStep<T> {
        match &mut self.state {
            State::Leading(leader) => leader.sequencer.hurry(index),
            // The batch is on its way to being durable, so crossing the network gains nothing.
            _ if self.common.received_index.covers(index) => {}
            // It may still be in the sequencer, and only the leader can cut it.
            _ => return self.read_elsewhere(now),
        }
        ReadStep::Wait(Wait::Durable)
    }

    pub(super) fn read_elsewhere<T>(&self, now: Time) -> ReadStep<T> {
        self.reachable_leader(now).map_or(ReadStep::Wait(Wait::Leadership), ReadStep::Forward)
    }
}
