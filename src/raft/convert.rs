//! Between openraft's types and the records that we store and send.

use std::fmt;
use std::sync::Arc;

use openraft::type_config::alias::{EntryOf, LogIdOf, SnapshotMetaOf, VoteOf};
use openraft::{EntryPayload, LogId, Membership, StoredMembership};

use super::Types;
use crate::cad::{Batch, Members};
use crate::store::{Applied, Entry, Payload, Position, Vote};

/// What openraft carries for us in an entry.
#[derive(Clone, Debug)]
pub enum Content {
    Batch(Arc<Batch>),
    Version(u32),
}

impl fmt::Display for Content {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Batch(batch) => batch.fmt(f),
            Self::Version(version) => write!(f, "version {version}"),
        }
    }
}

impl From<LogIdOf<Types>> for Position {
    fn from(id: LogIdOf<Types>) -> Self {
        Self { term: id.leader_id.term, slot: id.index }
    }
}

impl From<Position> for LogIdOf<Types> {
    fn from(position: Position) -> Self {
        LogId::new(position.term.into(), position.slot)
    }
}

impl From<VoteOf<Types>> for Vote {
    fn from(vote: VoteOf<Types>) -> Self {
        let leader = vote.leader_id;
        Self { term: leader.term, candidate: leader.voted_for, elected: vote.committed }
    }
}

impl From<Vote> for VoteOf<Types> {
    fn from(vote: Vote) -> Self {
        Self { committed: vote.elected, ..Self::new(vote.term, vote.candidate) }
    }
}

impl From<Members> for Membership<u64, openraft::EmptyNode> {
    fn from(members: Members) -> Self {
        Self::new_with_defaults(members.voters, members.learners)
    }
}

impl From<EntryOf<Types>> for Entry {
    fn from(entry: EntryOf<Types>) -> Self {
        let position = Position::from(entry.log_id);
        let payload = match entry.payload {
            // Raft opens each term with a blank entry, which serves as the batch `E-0`.
            EntryPayload::Blank => Payload::Batch(Arc::new(Batch::opening(position.term))),
            EntryPayload::Normal(Content::Batch(batch)) => Payload::Batch(batch),
            EntryPayload::Normal(Content::Version(version)) => Payload::Version(version),
            EntryPayload::Membership(membership) => Payload::Members(Members {
                voters: membership.get_joint_config().clone(),
                learners: membership.learner_ids().collect(),
            }),
        };
        Self { position, payload }
    }
}

impl From<Entry> for EntryOf<Types> {
    fn from(entry: Entry) -> Self {
        let payload = match entry.payload {
            Payload::Batch(batch) => EntryPayload::Normal(Content::Batch(batch)),
            Payload::Version(version) => EntryPayload::Normal(Content::Version(version)),
            Payload::Members(members) => EntryPayload::Membership(members.into()),
        };
        Self { log_id: entry.position.into(), payload }
    }
}

impl From<Applied> for SnapshotMetaOf<Types> {
    fn from(applied: Applied) -> Self {
        let membership = applied.members.map(|(position, members)| {
            StoredMembership::new(Some(position.into()), members.into())
        });
        Self {
            last_log_id: applied.position.map(Into::into),
            last_membership: membership.unwrap_or_default(),
        }
    }
}
