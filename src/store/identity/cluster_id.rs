//! A cluster's id, and one node's part in agreeing on it.
//!
//! The id cannot go through the log, which the first release must still be able to read. So the
//! voters choose it once, by single-decree Paxos. This file has the acceptor, and
//! `node/cluster_id.rs` the proposer.

use std::fmt;

use aws_lc_rs::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};

use super::DiskId;
use crate::cad::NodeId;

/// Tells one cluster from another. It is shown as 16 hexadecimal digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ClusterId(pub u64);

impl ClusterId {
    /// What the node with this disk proposes. It is hashed, since clients must not learn a disk id.
    pub fn proposed_by(disk: DiskId) -> Self {
        let hash = digest(&SHA256, &[&b"cluster id"[..], &disk.0.to_be_bytes()].concat());
        Self(u64::from_be_bytes(*hash.as_ref().first_chunk().expect("SHA-256 has 32 bytes")))
    }
}

impl fmt::Display for ClusterId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// Names one attempt to choose the id. A higher one overrules a lower.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct IdBallot {
    pub round: u64,
    pub proposer: NodeId,
}

/// What a proposer says to an acceptor. The reply is the [`IdAcceptor`] as it is afterwards.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum IdMessage {
    /// Changes nothing, so that a node with no majority in reach does not keep writing to its disk.
    Ask,
    Prepare(IdBallot),
    Accept(IdBallot, ClusterId),
    Chosen(ClusterId),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct IdAcceptor {
    pub promised: IdBallot,
    pub accepted: Option<(IdBallot, ClusterId)>,
    /// Set once a majority is known to have accepted the id. Only then may it be shown.
    pub chosen: Option<ClusterId>,
}

impl IdAcceptor {
    pub fn receive(&mut self, message: IdMessage) {
        match message {
            _ if self.chosen.is_some() => {}
            IdMessage::Ask => {}
            IdMessage::Prepare(ballot) => self.promised = self.promised.max(ballot),
            IdMessage::Accept(ballot, _) if ballot < self.promised => {}
            IdMessage::Accept(ballot, id) => {
                (self.promised, self.accepted) = (ballot, Some((ballot, id)));
            }
            IdMessage::Chosen(id) => self.chosen = Some(id),
        }
    }

    /// Whether this reply to `message` counts toward its majority.
    pub fn agrees_to(&self, message: IdMessage) -> bool {
        match message {
            IdMessage::Ask | IdMessage::Chosen(_) => true,
            IdMessage::Prepare(ballot) => self.promised == ballot,
            IdMessage::Accept(ballot, id) => self.accepted == Some((ballot, id)),
        }
    }

    /// The id to put forward after a majority's promises. An earlier proposer may have had its id
    /// accepted by a majority, and shown it, before it crashed.
    pub fn id_to_propose(promises: &[Self], own: ClusterId) -> ClusterId {
        promises.iter().filter_map(|it| it.accepted).max().map_or(own, |(_, id)| id)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    /// Proposers' steps interleave at random, and each message reaches a random set of acceptors.
    #[test]
    fn no_two_ids_are_ever_chosen() {
        let mut decided = 0;
        for seed in 0..2000 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut acceptors, mut chosen) = ([IdAcceptor::default(); 3], BTreeSet::new());
            let mut accepts = [None; 3];
            for round in 1..30 {
                let proposer = random.u64(..3);
                let prepare = IdMessage::Prepare(IdBallot { round, proposer });
                let message = accepts[proposer as usize].take().unwrap_or(prepare);
                let mut replies = Vec::new();
                for acceptor in acceptors.iter_mut().filter(|_| random.u8(..3) > 0) {
                    acceptor.receive(message);
                    replies.extend(acceptor.agrees_to(message).then_some(*acceptor));
                }
                match message {
                    IdMessage::Prepare(ballot) if replies.len() >= 2 => {
                        let id = IdAcceptor::id_to_propose(&replies, ClusterId(proposer));
                        accepts[proposer as usize] = Some(IdMessage::Accept(ballot, id));
                    }
                    IdMessage::Accept(_, id) if replies.len() >= 2 => drop(chosen.insert(id)),
                    _ => {}
                }
            }
            assert!(chosen.len() <= 1, "seed {seed}");
            decided += chosen.len();
        }
        assert!(decided > 1000);
    }
}
