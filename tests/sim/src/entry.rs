//! What a Raft log holds.

use std::sync::Arc;

use crate::cad::{Batch, Members, NodeId};
use crate::types::Index;

#[derive(Clone, Debug)]
pub enum Entry {
    Batch(Arc<Batch>),
    /// With the epoch that proposed them.
    Members(u64, Arc<Members>),
}

impl Entry {
    pub fn epoch(&self) -> u64 {
        match self {
            Self::Batch(batch) => batch.previous.epoch,
            Self::Members(epoch, _) => *epoch,
        }
    }

    pub fn batch(&self) -> Option<&Batch> {
        if let Self::Batch(batch) = self { Some(batch) } else { None }
    }

    pub fn members(&self) -> Option<&Arc<Members>> {
        if let Self::Members(_, members) = self { Some(members) } else { None }
    }
}

pub fn last_index(entries: &[Entry]) -> Index {
    entries.iter().rev().find_map(Entry::batch).map_or(Index::ZERO, Batch::last_index)
}

/// Raft counts heads for itself, so that a fault in the rules' own count shows.
pub fn is_majority(members: &Members, agrees: impl Fn(NodeId) -> bool) -> bool {
    let mut sets = members.voters.iter();
    !members.voters.is_empty()
        && sets.all(|set| 2 * set.iter().filter(|&&id| agrees(id)).count() > set.len())
}
