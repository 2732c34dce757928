//! Raft's requests and replies on the wire, and the checks that keep a malformed one away from
//! openraft's assertions.

use serde::{Deserialize, Serialize};

use crate::cad::{MAX_MEMBERS, Members, NodeId, Report};
use crate::data::catalog::LATEST_VERSION;
use crate::peer::Invalid;
use crate::store::{Applied, Chunk, Entry, Payload, Position, Vote};

/// No real term or slot gets here, and arithmetic on those below cannot overflow.
const NUMBER_LIMIT: u64 = 1 << 62;

#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    Append(Append),
    PreVote(Ballot),
    Vote(Ballot),
    HandOver { vote: Vote, successor: NodeId, last: Option<Position> },
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Append {
    pub vote: Vote,
    pub previous: Option<Position>,
    pub committed: Option<Position>,
    pub entries: Vec<Entry>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Ballot {
    pub vote: Vote,
    pub last: Option<Position>,
    /// The leader has given up its lease, and asked for this election.
    pub handed_over: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Reply {
    Accepted(Report),
    /// The follower accepts the leader, and lacks the entry before those sent.
    Conflict(Report),
    /// The receiver has moved on to this vote.
    Outvoted(Vote),
    Voted {
        vote: Vote,
        granted: bool,
        last: Option<Position>,
    },
    Done,
    /// The receiver is starting, stopping or busy.
    NotNow,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct SnapshotPart {
    pub vote: Vote,
    pub chunk: Chunk,
}

fn require(condition: bool, otherwise: &'static str) -> Result<(), Invalid> {
    if condition { Ok(()) } else { Err(Invalid(otherwise)) }
}

fn check_vote(vote: Vote, from: NodeId, elected: bool) -> Result<(), Invalid> {
    require(vote.candidate == from, "another node's vote")?;
    require(vote.elected == elected && (1..NUMBER_LIMIT).contains(&vote.term), "an impossible vote")
}

fn check_position(position: Option<Position>, vote: Vote) -> Result<(), Invalid> {
    let Some(Position { term, slot }) = position else { return Ok(()) };
    // The founding entry is the only one of term 0.
    let possible = term <= vote.term && slot < NUMBER_LIMIT && (term == 0) == (slot == 0);
    require(possible, "an impossible log position")
}

fn check_members(members: &Members) -> Result<(), Invalid> {
    let sets = &members.voters;
    require(matches!(sets.len(), 1 | 2) && sets.iter().all(|it| !it.is_empty()), "no voters")?;
    require(members.ids().len() <= MAX_MEMBERS, "too many members")
}

impl Request {
    pub fn check(&self, from: NodeId) -> Result<(), Invalid> {
        match self {
            Self::Append(append) => append.check(from),
            Self::PreVote(Ballot { vote, last, .. }) | Self::Vote(Ballot { vote, last, .. }) => {
                check_vote(*vote, from, false)?;
                check_position(*last, *vote)
            }
            Self::HandOver { vote, last, .. } => {
                check_vote(*vote, from, true)?;
                check_position(*last, *vote)
            }
        }
    }
}

impl Append {
    fn check(&self, from: NodeId) -> Result<(), Invalid> {
        check_vote(self.vote, from, true)?;
        check_position(self.previous, self.vote)?;
        check_position(self.committed, self.vote)?;
        let mut previous = self.previous;
        for Entry { position, payload } in &self.entries {
            check_position(Some(*position), self.vote)?;
            let follows = position.slot == Position::slot_after(previous);
            require(follows && Some(*position) > previous, "entries out of order")?;
            match payload {
                Payload::Members(members) => check_members(members)?,
                Payload::Version(version) => {
                    require(*version <= LATEST_VERSION, "an unknown version")?
                }
                Payload::Batch(batch) => {
                    require(batch.previous.epoch == position.term, "a batch of another epoch")?;
                }
            }
            previous = Some(*position);
        }
        Ok(())
    }
}

impl Reply {
    /// Whether this could answer a request made with the vote `ours`.
    pub fn is_possible_for(&self, ours: Vote) -> bool {
        // Taken at its word, a later vote for this node would make it lead without an election.
        let possible = |vote: Vote| {
            vote.term < NUMBER_LIMIT && (vote.term <= ours.term || vote.candidate != ours.candidate)
        };
        match *self {
            Self::Outvoted(vote) => possible(vote) && vote.term > ours.term,
            Self::Voted { vote, last, .. } => {
                possible(vote) && last.is_none_or(|last| last.slot < NUMBER_LIMIT)
            }
            _ => true,
        }
    }
}

impl SnapshotPart {
    pub fn check(&self, from: NodeId) -> Result<(), Invalid> {
        check_vote(self.vote, from, true)?;
        let Chunk::Last(Applied { position, members, history }) = &self.chunk else {
            return Ok(());
        };
        let (Some(last), Some((members_at, members))) = (position, members) else {
            return Err(Invalid("an empty snapshot"));
        };
        check_position(*position, self.vote)?;
        check_members(members)?;
        let consistent = members_at.slot <= last.slot
            && members_at.term <= last.term
            && history.last_index().epoch == last.term;
        require(consistent, "a snapshot that contradicts itself")
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::cad::Batch;
    use crate::support::codec::assert_golden;
    use crate::types::Index;

    const VOTE: Vote = Vote { term: 3, candidate: 2, elected: true };

    fn append(previous: (u64, u64), entries: &[(u64, u64)]) -> Request {
        let position = |(term, slot)| Position { term, slot };
        let entry = |&(term, slot)| Entry {
            position: position((term, slot)),
            payload: Payload::Batch(Arc::new(Batch::opening(term))),
        };
        let entries = entries.iter().map(entry).collect();
        let previous = Some(position(previous));
        Request::Append(Append { vote: VOTE, previous, committed: None, entries })
    }

    #[test]
    fn messages_keep_their_encoding() {
        assert_golden(
            &append((1, 5), &[(3, 6)]),
            &[0, 3, 2, 1, 1, 1, 5, 0, 1, 3, 6, 1, 3, 0, 0, 0],
        );
        let ballot = || Ballot { vote: VOTE, last: None, handed_over: true };
        assert_golden(&Request::PreVote(ballot()), &[1, 3, 2, 1, 0, 1]);
        assert_golden(&Request::Vote(ballot()), &[2, 3, 2, 1, 0, 1]);
        let hand_over = Request::HandOver { vote: VOTE, successor: 7, last: None };
        assert_golden(&hand_over, &[3, 3, 2, 1, 7, 0]);

        let report = Report { persisted_index: Index::new(3, 9), stopping: true };
        assert_golden(&Reply::Accepted(report), &[0, 3, 9, 1]);
        assert_golden(&Reply::Conflict(report), &[1, 3, 9, 1]);
        assert_golden(&Reply::Outvoted(VOTE), &[2, 3, 2, 1]);
        assert_golden(&Reply::Voted { vote: VOTE, granted: true, last: None }, &[3, 3, 2, 1, 1, 0]);
        assert_golden(&[Reply::Done, Reply::NotNow], &[4, 5]);

        let part = |chunk| SnapshotPart { vote: VOTE, chunk };
        assert_golden(&part(Chunk::Values(Vec::new())), &[3, 2, 1, 0, 0]);
        assert_golden(&part(Chunk::Last(Applied::default())), &[3, 2, 1, 1, 0, 0, 0, 0, 0, 0]);
    }

    #[test]
    fn appends_that_no_leader_sends_are_refused() {
        assert_eq!(append((1, 5), &[(1, 6), (3, 7)]).check(2), Ok(()));
        assert!(append((1, 5), &[]).check(1).is_err());
        for bad in [
            append((1, 5), &[(1, 7)]),
            append((2, 5), &[(1, 6)]),
            append((1, 5), &[(4, 6)]),
            append((1, 0), &[]),
            append((1, u64::MAX), &[]),
        ] {
            assert!(bad.check(2).is_err(), "{bad:?}");
        }
    }
}
