//! Taking a write, and deciding when to acknowledge it.

use serde::{Deserialize, Serialize};

use super::{Replica, State, Wait};
use crate::cad::{Index, NodeId, Time, Write};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Durability {
    /// The leader has the write in memory.
    #[default]
    Memory,
    /// A majority has it in memory.
    Replicated,
    /// A majority has it on disk.
    Disk,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WriteStep {
    /// The write has happened; [`Replica::acknowledgement`] says when to tell the client.
    Sequenced(Index),
    /// Nothing has happened. Call [`Replica::write`] again later.
    Wait(Wait),
    /// Pass the acknowledgement to [`Replica::on_forwarded`] before replying.
    Forward(NodeId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Acknowledgement {
    Due,
    Wait(Wait),
    /// The leader stepped down first. The next one may or may not have the write.
    Unknown,
}

impl Replica {
    pub fn write(&mut self, now: Time, write: &Write, durability: Durability) -> WriteStep {
        let writable = self.is_writable(now);
        let State::Leading(leader) = &mut self.state else {
            let leader = self.reachable_leader(now);
            return leader.map_or(WriteStep::Wait(Wait::Leadership), WriteStep::Forward);
        };
        if !writable {
            leader.sequencer.hurry(leader.sequencer.last_index());
            return WriteStep::Wait(Wait::Leadership);
        }

        let index = leader.sequencer.push(write.clone(), now + self.common.config.flush_interval);
        self.common.pending.mark(index, write);
        if durability != Durability::Memory {
            leader.sequencer.hurry(index);
        }
        if durability == Durability::Replicated {
            leader.want_receipts(&self.common.config, index);
        }
        WriteStep::Sequenced(index)
    }

    pub fn acknowledgement(&self, index: Index, durability: Durability) -> Acknowledgement {
        if durability == Durability::Memory || self.common.committed_index.covers(index) {
            return Acknowledgement::Due;
        }
        match &self.state {
            State::Leading(leader) if self.common.epoch == index.epoch => {
                match durability == Durability::Replicated && leader.replicated_index.covers(index)
                {
                    true => Acknowledgement::Due,
                    false => Acknowledgement::Wait(Wait::Majority),
                }
            }
            _ => Acknowledgement::Unknown,
        }
    }

    /// The leader has acknowledged a write that this node forwarded. The mark keeps a read that
    /// follows through this node from missing it.
    pub fn on_forwarded(&mut self, index: Index, write: &Write) {
        self.common.mark(index, write);
    }

    pub(super) fn is_writable(&self, now: Time) -> bool {
        let common = &self.common;
        let State::Leading(leader) = &self.state else { return false };
        leader.is_established(now, common)
            && leader.lease.allows_writes(now)
            && !leader.sequencer.stalled
            && now >= leader.draining_until
            && common.stopping.is_none()
            && common.pending.weight() < common.config.max_pending_bytes
    }
}
