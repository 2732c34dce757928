//! What a reader must know of the replica to run the durability check without it.

use super::{Replica, State};
use crate::cad::{Address, Time, Timestamp};
use crate::types::Index;

/// The node may serve reads, until the permit expires or a later event takes it back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReadPermit {
    pub expires_at: Time,
    pub leads: bool,
    /// A key with no mark beyond this passes the durability check.
    pub settled_index: Index,
    pub durable_index: Index,
    pub cluster_time: Timestamp,
}

impl Replica {
    /// `None` unless the node is [active](Self::is_active).
    pub fn read_permit(&self, now: Time) -> Option<ReadPermit> {
        let (expires_at, leads) = match &self.state {
            _ if !self.is_active(now) => return None,
            State::Leading(leader) => (leader.lease.expires_at(), true),
            _ => (self.common.read_lease.expires_at(), false),
        };
        Some(ReadPermit {
            expires_at,
            leads,
            settled_index: self.settled_index(),
            durable_index: self.common.durable_index,
            cluster_time: self.cluster_time(now),
        })
    }

    /// The pending writes beyond `index`, the latest first. Those of the current epoch are marked in
    /// order, so a caller that passes the highest that it has seen misses none of them.
    pub fn marks_beyond(&self, index: Index) -> impl Iterator<Item = (Index, &Address)> {
        self.common.pending.latest_first().take_while(move |&(mark, _)| mark > index)
    }

    /// Until this is settled, any key may have a write for which [`Self::marks_beyond`] and
    /// [`Self::on_forwarded`] have named no address:
    ///
    /// - The pending set's own floor covers a restart, a snapshot, a new lease, and marks that it dropped.
    /// - A forwarded update may have had too many addresses to name.
    /// - Entries of an earlier epoch can arrive after higher marks that were then lost, so the opening of
    ///   the current epoch covers them all.
    pub fn floor(&self) -> Index {
        let common = &self.common;
        let unnamed = common.forwarded.everything().unwrap_or_default();
        common.pending.floor().max(unnamed).max(Index::opening(common.epoch))
    }
}
