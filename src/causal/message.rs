//! What nodes say to each other. Any message may be lost, late or repeated.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::node_clock::NodeClock;
use super::{Context, Dot, Era, Object, PartitionId, Writer};
use crate::cad::NodeId;
use crate::types::Key;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Exchange {
    pub from: Writer,
    /// The latest members that it knows. These spread here too, so that Raft need not be running.
    pub members: Era,
    /// It takes nothing more from nodes that are not among them.
    pub sealed: bool,
    /// For every partition that it holds or has anything of. `None` with a fresh write.
    pub reports: Option<BTreeMap<PartitionId, Report>>,
    pub repairs: BTreeMap<PartitionId, Repair>,
    /// There was no room for all the repairs.
    pub more: bool,
}

impl Exchange {
    /// Whether the opener of a round sends this answer to its `number`th reply, counted from 0. Each
    /// end gets one turn to repair, and more only while there is a backlog.
    pub fn continues(&self, number: u32, reply_had_more: bool) -> bool {
        const MAX_REPLIES: u32 = 256;
        number < MAX_REPLIES
            && (reply_had_more || self.more || number == 0 && !self.repairs.is_empty())
    }

    pub fn weight(&self) -> usize {
        self.repairs.values().map(Repair::weight).sum()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Report {
    /// It is one of the holders, and not merely yet to hand its copy over.
    pub holder: bool,
    pub ready: bool,
    pub clock: NodeClock,
    /// What retired as it entered its era.
    pub retired: Option<NodeClock>,
    /// From whom it is getting a transfer, and how far that has got.
    pub transfer: Option<(NodeId, Key)>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Repair {
    /// The sender's, with which to fill the objects.
    pub base: Context,
    /// Stripped, and each with the dots that it accounts for. A key that is gone has an empty one.
    pub objects: BTreeMap<Key, (Object, Vec<Dot>)>,
    pub span: Option<Span>,
}

impl Repair {
    pub fn weight(&self) -> usize {
        self.objects.iter().map(|(key, (object, _))| key.as_bytes().len() + object.weight()).sum()
    }
}

/// A page of a transfer has every key that the sender has between two bounds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Span {
    pub after: Option<Key>,
    /// Included. `None` on the last page.
    pub until: Option<Key>,
    /// The dots that the sender can no longer trace to their keys.
    pub floor: Context,
}
