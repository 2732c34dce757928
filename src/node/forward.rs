//! Passes to the leader what this node cannot answer, in one hop.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use serde::{Deserialize, Serialize};

use super::deadline::{Origin, RequestDeadline};
use super::members::Newcomer;
use super::reads::{Query, RollCall};
use super::{Answer, Failure, Node};
use crate::cad::{
    Change, NodeId, Outcome, Page, Read, Roll, Scan, Stored, Time, Transaction, Wait,
};
use crate::peer::{Invalid, Lost, NotSent, Pending};
use crate::types::{Durability, Index, MAX_INTERNAL_PARTS, WriteState};

#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    Read(Read),
    Write(Transaction, Durability),
    Scan(Scan),
    WriteState(Index),
    Roll,
    Change(Change, Option<Newcomer>),
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Reply {
    Failed(Failure),
    Read(Answer<Option<Stored>>),
    Written(Answer<Outcome>),
    Scanned(Answer<Page>),
    WriteState(Answer<WriteState>),
    Roll(Answer<Roll>),
    /// With the slot of the members.
    Changed(u64),
}

/// Moves a write that has to wait to a task of its own. A peer's requests are not polled while that
/// peer takes no replies, and a write that stood still in the throttle's queue would block all others.
async fn detached<T: Send + 'static>(
    write: impl Future<Output = Result<T, Failure>> + Send + 'static,
) -> Result<T, Failure> {
    let mut write = Box::pin(write);
    match write.as_mut().now_or_never() {
        Some(outcome) => outcome,
        None => tokio::spawn(write).await.unwrap_or(Err(Failure::Unknown)),
    }
}

impl Node {
    pub(super) async fn serve_forwarded(
        self: &Arc<Self>,
        request: Request,
    ) -> Result<Reply, Invalid> {
        let leads = || self.replica.update(|replica, now| replica.leader(now)) == Some(self.id());
        let outcome = match request {
            // A follower lacks the marks of the writes that the caller has forwarded (G4).
            Request::Read(_) | Request::Scan(_) if !leads() => Err(Failure::Unavailable),
            Request::Read(read) => self.read_for(Origin::Peer, read).await.map(Reply::Read),
            Request::Write(transaction, durability) => {
                transaction
                    .check_size_within(MAX_INTERNAL_PARTS)
                    .map_err(|_| Invalid("a transaction over the limit"))?;
                let node = self.clone();
                let write =
                    async move { node.write_for(Origin::Peer, &transaction, durability).await };
                detached(write).await.map(Reply::Written)
            }
            Request::Scan(scan) => self.read_for(Origin::Peer, scan).await.map(Reply::Scanned),
            Request::WriteState(write) => {
                self.read_for(Origin::Peer, write).await.map(Reply::WriteState)
            }
            Request::Roll => self.read_for(Origin::Peer, RollCall).await.map(Reply::Roll),
            Request::Change(change, newcomer) => {
                self.change_for(Origin::Peer, change, newcomer).await.map(Reply::Changed)
            }
        };
        Ok(outcome.unwrap_or_else(Reply::Failed))
    }

    pub(super) async fn forward_read<Q: Query>(
        &self,
        leader: NodeId,
        query: &Q,
        deadline: &mut RequestDeadline<'_>,
    ) -> Result<Answer<Q::Found>, Failure> {
        let pending = self.send(leader, &query.to_request())?;
        match self.await_reply(leader, pending, Duration::ZERO, deadline).await {
            Ok(Reply::Failed(refused @ Failure::Refused(_))) => Err(refused),
            reply => reply.ok().and_then(Q::from_reply).ok_or(Failure::Unavailable),
        }
    }

    pub(super) async fn forward_write(
        &self,
        leader: NodeId,
        transaction: &Transaction,
        durability: Durability,
        deadline: &mut RequestDeadline<'_>,
    ) -> Result<Answer<Outcome>, Failure> {
        let pending = self.send(leader, &Request::Write(transaction.clone(), durability))?;
        // A leader that has just handed over, or whose own wait has just run out, still says what
        // became of the write.
        let grace = self.settings.config.election_timeout;
        match self.await_reply(leader, pending, grace, deadline).await {
            Ok(Reply::Written(answer)) => Ok(answer),
            Ok(Reply::Failed(failure)) => Err(failure),
            _ => Err(Failure::Unknown),
        }
    }

    pub(super) async fn forward_change(&self, leader: NodeId, request: &Request) -> Option<Reply> {
        let (pending, deadline) =
            (self.send(leader, request).ok()?, &mut RequestDeadline::new(self, Origin::Client));
        self.await_reply(leader, pending, Duration::ZERO, deadline).await.ok()
    }

    fn send(&self, leader: NodeId, request: &Request) -> Result<Pending<Reply>, Failure> {
        self.forwarding.call(leader, request).map_err(|NotSent| Failure::Unavailable)
    }

    /// Gives up `grace` after the request's time has run out, or `leader` has ceased to lead.
    async fn await_reply(
        &self,
        leader: NodeId,
        mut pending: Pending<Reply>,
        grace: Duration,
        deadline: &mut RequestDeadline<'_>,
    ) -> Result<Reply, Lost> {
        let mut deposed_at = None;
        loop {
            tokio::select! {
                biased;
                reply = &mut pending => return reply,
                () = self.replica.progress(Wait::Leadership) => {}
            }
            let (now, current) = self.replica.update(|replica, now| (now, replica.leader(now)));
            deposed_at = deposed_at.or(Some(now)).filter(|_| current != Some(leader));
            if now >= deadline.end(now).min(deposed_at.unwrap_or(Time::NEVER)) + grace {
                return Err(Lost);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cad::{
        Abort, Action, Attendance, ChangeRefusal, Edit, EditError, Effect, ExpireCondition, Expiry,
        KeyRange, ReadRefusal, Test, Timestamp,
    };
    use crate::support::codec::assert_golden;
    use crate::types::{Consistency, Key, Lease};

    const INDEX: Index = Index::new(3, 9);

    fn key() -> Key {
        Key::try_from(bytes::Bytes::from_static(&[77])).unwrap()
    }

    fn answer<T>(found: T) -> Answer<T> {
        Answer { found, node: 7, time: Timestamp(8) }
    }

    #[test]
    fn requests_keep_their_encoding() {
        let read = Read::new(key(), Consistency::Eventual, Some(INDEX));
        assert_golden(&Request::Read(read), &[0, 1, 77, 2, 1, 3, 9]);
        let delete = Transaction::of(key(), Action::Delete);
        let conditions = vec![(key(), Test::Expired)];
        let write = Request::Write(Transaction { conditions, ..delete }, Durability::Disk);
        assert_golden(&write, &[1, 1, 1, 77, 3, 1, 1, 77, 1, 0, 2]);
        let scan = Scan::barrier(KeyRange::prefix(vec![5].into()), None);
        assert_golden(&Request::Scan(scan), &[2, 1, 5, 1, 1, 6, 0, 1, 0]);
        assert_golden(&Request::WriteState(INDEX), &[3, 3, 9]);

        let tests = [Test::Index(INDEX), Test::Value(vec![5].into()), Test::Exists(true)];
        assert_golden(&tests, &[0, 3, 9, 1, 1, 5, 2, 1]);
        let put = Action::Put { value: vec![5].into(), ttl: Some(Duration::new(6, 7)) };
        let actions = [put, Action::Get, Action::Increment { by: -1, ttl: None }];
        assert_golden(&actions, &[0, 1, 5, 1, 6, 7, 2, 3, 1, 0]);
    }

    #[test]
    fn edits_keep_their_encoding() {
        let five = || bytes::Bytes::from_static(&[5]);
        let actions = [
            Action::PutUntil { value: five(), deadline: Timestamp(8) },
            Action::Guard { test: Test::Live(INDEX), operations: 2 },
            Action::Edit(Edit::Reap),
        ];
        assert_golden(&actions, &[4, 1, 5, 8, 5, 4, 3, 9, 2, 6, 7]);
        let edits = [
            Edit::Replace(five()),
            Edit::Append(five()),
            Edit::Overwrite { offset: 7, bytes: five() },
            Edit::Add(1),
            Edit::AddFloat(five()),
            Edit::CopyOf(key()),
            Edit::Retime(
                Expiry::At(Timestamp(8)),
                ExpireCondition { has_deadline: Some(true), later: None },
            ),
        ];
        assert_golden(
            &edits,
            &[0, 1, 5, 1, 1, 5, 2, 7, 1, 5, 3, 2, 4, 1, 5, 5, 1, 77, 6, 2, 8, 1, 1, 0],
        );
        let edited = Effect::Edited { value: Some(five()), deadline: None };
        let effects =
            [Effect::Tested(true), Effect::Skipped, edited, Effect::Unfit(EditError::TooLong)];
        assert_golden(&effects, &[4, 1, 5, 6, 1, 1, 5, 0, 7, 4]);
    }

    #[test]
    fn changes_keep_their_encoding() {
        assert_golden(&Request::Roll, &[4]);
        assert_golden(
            &Request::Change(Change::Add(7), Some(Newcomer::Expected("a".into()))),
            &[5, 0, 7, 1, 0, 1, b'a'],
        );
        assert_golden(&Newcomer::Knocking(Default::default()), &[1, 0, 0, 0]);
        let votes = [Change::Promote(7), Change::Demote(7), Change::Remove(7)];
        assert_golden(&votes, &[1, 7, 2, 7, 3, 7]);
        let others = [Change::Replace { old: 7, new: 8 }, Change::Lead(7), Change::Finish];
        assert_golden(&others, &[4, 7, 8, 5, 7, 6]);

        assert_golden(&Reply::Changed(7), &[6, 7]);
        let objection = ChangeRefusal::NoMajority { voters: [7].into(), fit: [].into() };
        assert_golden(&Failure::Objected(objection), &[4, 8, 1, 7, 0]);
        let member = Attendance {
            id: 2,
            voter: true,
            reachable: false,
            lease: Lease::Removed,
            persisted_index: INDEX,
        };
        let roll =
            Roll { leader: 1, last_index: INDEX, durable_index: INDEX, members: vec![member] };
        assert_golden(&Reply::Roll(answer(roll)), &[5, 1, 3, 9, 3, 9, 1, 2, 1, 0, 2, 3, 9, 7, 8]);
    }

    #[test]
    fn replies_keep_their_encoding() {
        let refused = Failure::Refused(ReadRefusal::NeverIssued(INDEX));
        assert_golden(&Reply::Failed(refused), &[0, 2, 2, 3, 9]);
        assert_golden(&[Failure::Unknown, Failure::Aborted(Abort::TooLarge)], &[1, 3, 2]);
        assert_golden(&[Abort::NotAnInteger(key()), Abort::Overflow(key())], &[0, 1, 77, 1, 1, 77]);

        let stored = Stored { index: INDEX, value: vec![5].into(), deadline: None };
        assert_golden(&Reply::Read(answer(Some(stored.clone()))), &[1, 1, 3, 9, 1, 5, 0, 7, 8]);
        let effects = vec![
            Effect::Put { deadline: None },
            Effect::Deleted,
            Effect::Got(None),
            Effect::Incremented { value: 2, deadline: None },
        ];
        let written = Reply::Written(answer(Outcome { succeeded: true, index: INDEX, effects }));
        assert_golden(&written, &[2, 1, 3, 9, 4, 0, 0, 1, 2, 0, 3, 4, 0, 7, 8]);
        let page = Page { index: INDEX, items: vec![(key(), stored)], more: true };
        assert_golden(&Reply::Scanned(answer(page)), &[3, 3, 9, 1, 1, 77, 3, 9, 1, 5, 0, 1, 7, 8]);
        assert_golden(&Reply::WriteState(answer(WriteState::Lost)), &[4, 2, 7, 8]);
    }
}
