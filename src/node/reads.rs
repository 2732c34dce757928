//! Takes a client's read through the replica's steps.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::deadline::{Origin, RequestDeadline};
use super::forward::{Reply, Request};
use super::{Failure, Node, clock};
use crate::cad::{
    KeyRange, NodeId, Page, Read, ReadStep, Replica, Roll, Scan, Stored, Time, Timestamp,
};
use crate::store::{Fetched, State};
use crate::support::metrics::METRICS;
use crate::types::{Durability, Index, WriteState};

#[derive(Debug, Serialize, Deserialize)]
pub struct Answer<T> {
    pub found: T,
    /// The node whose state this is.
    pub node: NodeId,
    /// Cluster time, which turns a deadline into a time to live.
    pub time: Timestamp,
}

/// A kind of read.
pub trait Query: Send + Sync {
    type Found: Send;

    fn step(
        &mut self,
        replica: &mut Replica,
        now: Time,
        fetched: Option<Self::Found>,
    ) -> ReadStep<Self::Found>;

    fn fetch(&self, state: &Arc<State>) -> impl Future<Output = Self::Found> + Send;

    fn to_request(&self) -> Request;

    fn from_reply(reply: Reply) -> Option<Answer<Self::Found>>;
}

impl Query for Read {
    type Found = Option<Stored>;

    fn step(&mut self, replica: &mut Replica, now: Time, fetched: Option<Self::Found>) -> ReadStep {
        match fetched {
            Some(stored) => replica.fetched(now, self, stored),
            None => replica.read(now, self),
        }
    }

    async fn fetch(&self, state: &Arc<State>) -> Option<Stored> {
        state.get(&self.key).await
    }

    fn to_request(&self) -> Request {
        Request::Read(self.clone())
    }

    fn from_reply(reply: Reply) -> Option<Answer<Option<Stored>>> {
        if let Reply::Read(answer) = reply { Some(answer) } else { None }
    }
}

impl Query for Scan {
    type Found = Page;

    fn step(&mut self, replica: &mut Replica, now: Time, fetched: Option<Page>) -> ReadStep<Page> {
        match fetched {
            Some(page) => replica.scanned(now, self, page),
            None => replica.scan(now, self),
        }
    }

    async fn fetch(&self, state: &Arc<State>) -> Page {
        state.scan(self).await
    }

    fn to_request(&self) -> Request {
        Request::Scan(self.clone())
    }

    fn from_reply(reply: Reply) -> Option<Answer<Page>> {
        if let Reply::Scanned(answer) = reply { Some(answer) } else { None }
    }
}

/// Asks what became of the write with this index.
impl Query for Index {
    type Found = WriteState;

    fn step(
        &mut self,
        replica: &mut Replica,
        now: Time,
        _: Option<WriteState>,
    ) -> ReadStep<WriteState> {
        replica.write_state(now, *self)
    }

    async fn fetch(&self, _: &Arc<State>) -> WriteState {
        unreachable!("the replica knows this by itself")
    }

    fn to_request(&self) -> Request {
        Request::WriteState(*self)
    }

    fn from_reply(reply: Reply) -> Option<Answer<WriteState>> {
        if let Reply::WriteState(answer) = reply { Some(answer) } else { None }
    }
}

/// Asks the leader how each member is doing.
pub struct RollCall;

impl Query for RollCall {
    type Found = Roll;

    fn step(&mut self, replica: &mut Replica, now: Time, _: Option<Roll>) -> ReadStep<Roll> {
        replica.roll(now)
    }

    async fn fetch(&self, _: &Arc<State>) -> Roll {
        unreachable!("the replica knows this by itself")
    }

    fn to_request(&self) -> Request {
        Request::Roll
    }

    fn from_reply(reply: Reply) -> Option<Answer<Roll>> {
        if let Reply::Roll(answer) = reply { Some(answer) } else { None }
    }
}

impl Node {
    pub async fn read<Q: Query>(&self, query: Q) -> Result<Answer<Q::Found>, Failure> {
        let mut deadline = RequestDeadline::new(self, Origin::Client);
        let answer = self.read_within(&mut deadline, query).await?;
        METRICS.reads.inc();
        if deadline.was_tried() || answer.node != self.id() {
            METRICS.reads_that_waited.inc();
        }
        Ok(answer)
    }

    /// Returns an index that is durable, and no earlier than any write acknowledged so far.
    pub async fn sync(&self, after: Option<Index>) -> Result<Index, Failure> {
        Ok(self
            .read_for(Origin::Client, Scan::barrier(KeyRange::default(), after))
            .await?
            .found
            .index)
    }

    /// Without asking any other node.
    pub fn knows_durable(&self, write: Index) -> bool {
        self.replica.update(|replica, _| replica.known_state(write)) == Ok(WriteState::Durable)
    }

    /// Hurries the write if there is time to `wait` for it.
    pub async fn write_state(&self, write: Index, wait: Duration) -> Result<WriteState, Failure> {
        let decided = async {
            while let Err(Failure::Unavailable) = self.sync(Some(write)).await {
                tokio::time::sleep(self.settings.config.tick_interval()).await;
            }
        };
        let known = self.replica.update(|replica, _| replica.known_state(write));
        if known == Ok(WriteState::Pending) && !wait.is_zero() {
            let _ = tokio::time::timeout(wait, decided).await;
        }
        Ok(self.read_for(Origin::Client, write).await?.found)
    }

    pub(super) async fn read_for<Q: Query>(
        &self,
        origin: Origin,
        query: Q,
    ) -> Result<Answer<Q::Found>, Failure> {
        self.read_within(&mut RequestDeadline::new(self, origin), query).await
    }

    async fn read_within<Q: Query>(
        &self,
        deadline: &mut RequestDeadline<'_>,
        mut query: Q,
    ) -> Result<Answer<Q::Found>, Failure> {
        let (origin, mut fetched) = (deadline.origin, None);
        loop {
            let (step, waking, time) = self.replica.update(|replica, now| {
                let step = query.step(replica, now, fetched.take());
                let waking = match step {
                    ReadStep::Wait(wait) => deadline.wait(replica, now, wait),
                    _ => None,
                };
                (step, waking, replica.cluster_time(now))
            });
            match step {
                ReadStep::Answer(found) => return Ok(Answer { found, node: self.id(), time }),
                ReadStep::Fetch => fetched = Some(query.fetch(&self.state).await),
                ReadStep::Expire(expiry) => {
                    deadline.check(clock::now())?;
                    // Boxed, or every read would carry room for a write.
                    let fetched = &mut Fetched::default();
                    Box::pin(self.decide(&expiry, Durability::Memory, fetched, deadline)).await?;
                }
                ReadStep::Wait(_) => waking.ok_or(Failure::Unavailable)?.await,
                ReadStep::Refuse(refusal) => return Err(Failure::Refused(refusal)),
                ReadStep::Forward(_) if origin == Origin::Peer => return Err(Failure::Unavailable),
                ReadStep::Forward(leader) => {
                    match self.forward_read(leader, &query, deadline).await {
                        Err(Failure::Unavailable) => deadline.pause().await?,
                        outcome => return outcome,
                    }
                }
            }
        }
    }
}
