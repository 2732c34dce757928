//! The durability check.

use serde::{Deserialize, Serialize};

use super::{Replica, State, Wait};
use crate::cad::pending::Version;
use crate::cad::{Fate, NodeId, Stored, Time, Timestamp, Transaction};
use crate::types::{Consistency, Index, Key, WriteState};

/// A read in progress.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Read {
    pub key: Key,
    consistency: Consistency,
    /// A write that the answer must reflect.
    after: Option<Index>,
    /// The pending version that the read waits for.
    #[serde(skip)]
    met: Option<Version>,
    /// Cluster time at the first step. Only keys that were overdue by then count as overdue, or a
    /// key that keeps being written with a short time to live would starve its readers.
    #[serde(skip)]
    began: Option<Timestamp>,
}

impl Read {
    pub fn new(key: Key, consistency: Consistency, after: Option<Index>) -> Self {
        Self { key, consistency, after, met: None, began: None }
    }
}

/// Why a read cannot reflect the write that it names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, thiserror::Error)]
pub enum ReadRefusal {
    #[error("write {0} was lost in a change of leader, before anyone had read it")]
    Lost(Index),
    #[error("the history of write {0} has been compacted")]
    Forgotten(Index),
    #[error("this cluster has not issued index {0}")]
    NeverIssued(Index),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ReadStep<T = Option<Stored>> {
    Answer(T),
    /// Get the key from the stored state, and pass it to [`Replica::fetched`].
    Fetch,
    /// The read has met overdue keys. Pass this to [`Replica::write`], which deletes them, and then
    /// call [`Replica::read`] again.
    Expire(Transaction),
    /// Call [`Replica::read`] again later.
    Wait(Wait),
    Forward(NodeId),
    Refuse(ReadRefusal),
}

impl Replica {
    /// Rule R2: only the active set serves reads.
    pub fn is_active(&self, now: Time) -> bool {
        let common = &self.common;
        let leased = match &self.state {
            State::Leading(leader) => leader.is_established(now, common),
            State::Following(_) => common.read_lease.holds(now),
            State::Leaderless => false,
        };
        leased && common.durable_index.epoch == common.epoch && common.pending.is_complete()
    }

    /// Takes the read one step further. `now` must be read after the request arrived.
    pub fn read(&mut self, now: Time, read: &mut Read) -> ReadStep {
        self.read_with(now, read, None)
    }

    /// The check before the fetch shows that `stored` is not too old, and this second one that it
    /// is not too new: a write may have been marked and applied in between.
    pub fn fetched(&mut self, now: Time, read: &mut Read, stored: Option<Stored>) -> ReadStep {
        self.read_with(now, read, Some(stored))
    }

    fn read_with(
        &mut self,
        now: Time,
        read: &mut Read,
        fetched: Option<Option<Stored>>,
    ) -> ReadStep {
        let began = self.note_beginning(now, &mut read.began);
        let step = match (self.check_durability(now, read), fetched) {
            (ReadStep::Fetch, Some(stored)) => ReadStep::Answer(stored),
            (step, _) => step,
        };
        match step {
            ReadStep::Answer(Some(stored)) if stored.is_overdue(began) => match read.consistency {
                Consistency::Eventual => ReadStep::Answer(None),
                _ => self.have_expired(now, vec![read.key.clone()]),
            },
            step => step,
        }
    }

    fn check_durability(&mut self, now: Time, read: &mut Read) -> ReadStep {
        // Waiting for the key to stop being pending instead would starve the readers of a hot key.
        if let Some(version) = read.met.take() {
            if self.common.durable_index.covers(version.index) {
                return ReadStep::Answer(version.stored);
            }
            if self.is_active(now) && version.index.epoch == self.common.epoch {
                read.met = Some(version);
                return ReadStep::Wait(Wait::Durable);
            }
        }

        if let Some(step) = self.admit(now, read.consistency, read.after) {
            return step;
        }

        let Some(version) = self.common.pending.get(&read.key).cloned() else {
            return ReadStep::Fetch;
        };
        let durable = self.common.durable_index.covers(version.index);
        if durable || read.consistency == Consistency::Eventual {
            return ReadStep::Answer(version.stored);
        }
        let step = self.await_durable(now, version.index);
        if step == ReadStep::Wait(Wait::Durable) {
            read.met = Some(version);
        }
        step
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
