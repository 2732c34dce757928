//! The durability check.

use serde::{Deserialize, Serialize};

use super::{Replica, State, Wait};
use crate::cad::pending::Version;
use crate::cad::{Fate, Index, Key, NodeId, Stored, Time};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Consistency {
    /// Never older than any read that has ended, and never lost afterwards.
    #[default]
    Monotonic,
    /// Also reflects every acknowledged write that was not lost.
    Linearizable,
    /// Whatever the node has.
    Eventual,
}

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
}

impl Read {
    pub fn new(key: Key, consistency: Consistency, after: Option<Index>) -> Self {
        Self { key, consistency, after, met: None }
    }
}

/// Why a read cannot reflect the write that it names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, thiserror::Error)]
pub enum Refusal {
    #[error("write {0} was lost in a change of leader, before anyone had read it")]
    Lost(Index),
    #[error("the history of write {0} has been compacted")]
    Forgotten(Index),
    #[error("this cluster has not issued index {0}")]
    NeverIssued(Index),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ReadStep {
    Answer(Option<Stored>),
    /// Get the key from the stored state, and pass it to [`Replica::fetched`].
    Fetch,
    /// Call [`Replica::read`] again later.
    Wait(Wait),
    Forward(NodeId),
    Refuse(Refusal),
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
        // Waiting for the key to stop being pending instead would starve the readers of a hot key.
        if let Some(version) = read.met.take() {
            if self.common.durable_index.covers(version.index) {
                return ReadStep::Answer(version.into_stored());
            }
            if self.is_active(now) && version.index.epoch == self.common.epoch {
                read.met = Some(version);
                return ReadStep::Wait(Wait::Durable);
            }
        }

        let may_serve = match (read.consistency, &self.state) {
            (Consistency::Eventual, _) if read.after.is_none() => true,
            (Consistency::Linearizable, State::Following(_)) => false,
            _ => self.is_active(now),
        };
        if !may_serve {
            return self.read_elsewhere(now);
        }

        if let Some(step) = read.after.and_then(|write| self.await_write(now, write)) {
            return step;
        }

        let Some(version) = self.common.pending.get(&read.key).cloned() else {
            return ReadStep::Fetch;
        };
        let durable = self.common.durable_index.covers(version.index);
        if durable || read.consistency == Consistency::Eventual {
            return ReadStep::Answer(version.into_stored());
        }
        let step = self.await_durable(now, version.index);
        if step == ReadStep::Wait(Wait::Durable) {
            read.met = Some(version);
        }
        step
    }

    /// The check before the fetch shows that `stored` is not too old, and this second one that it
    /// is not too new: a write may have been marked and applied in between.
    pub fn fetched(&mut self, now: Time, read: &mut Read, stored: Option<Stored>) -> ReadStep {
        match self.read(now, read) {
            ReadStep::Fetch => ReadStep::Answer(stored),
            step => step,
        }
    }

    /// `None` once the write is durable, which means that this active node has it.
    fn await_write(&mut self, now: Time, write: Index) -> Option<ReadStep> {
        if self.common.durable_index.covers(write) {
            return None;
        }
        if write.epoch < self.common.epoch {
            return match self.common.history.fate(write) {
                Fate::Kept => None,
                Fate::Lost => Some(ReadStep::Refuse(Refusal::Lost(write))),
                Fate::Forgotten => Some(ReadStep::Refuse(Refusal::Forgotten(write))),
                Fate::Undecided => Some(self.read_elsewhere(now)),
            };
        }
        Some(match &self.state {
            State::Leading(leader) if write > leader.sequencer.last_index() => {
                ReadStep::Refuse(Refusal::NeverIssued(write))
            }
            _ => self.await_durable(now, write),
        })
    }

    fn await_durable(&mut self, now: Time, index: Index) -> ReadStep {
        match &mut self.state {
            State::Leading(leader) => leader.sequencer.hurry(index),
            // The batch is on its way to being durable, so crossing the network gains nothing.
            _ if self.common.received_index.covers(index) => {}
            // It may still be in the sequencer, and only the leader can cut it.
            _ => return self.read_elsewhere(now),
        }
        ReadStep::Wait(Wait::Durable)
    }

    fn read_elsewhere(&self, now: Time) -> ReadStep {
        self.reachable_leader(now).map_or(ReadStep::Wait(Wait::Leadership), ReadStep::Forward)
    }
}
