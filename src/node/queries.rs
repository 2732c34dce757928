//! The reads that run no program: a page of keys, the fate of a write, and the roll of members.

use std::sync::Arc;
use std::time::Duration;

use super::Node;
use super::answer::{Answer, Failure};
use super::deadline::{Origin, RequestDeadline};
use super::durability_wait::during;
use super::messages::{Reply, Request};
use crate::cad::{KeyRange, Page, ReadStep, Replica, Roll, Scan, Time, Wait};
use crate::store::State;
use crate::types::{Index, WriteState};

pub trait Query: Send + Sync {
    type Found: Send;

    fn step(
        &mut self,
        replica: &mut Replica,
        now: Time,
        fetched: Option<Self::Found>,
    ) -> ReadStep<Self::Found>;

    /// Only a scan needs the stored state.
    fn fetch(&self, _: &Arc<State>) -> impl Future<Output = Option<Self::Found>> + Send {
        async { None }
    }

    fn to_request(&self) -> Request;

    fn from_reply(reply: Reply) -> Option<Answer<Self::Found>>;
}

impl Query for Scan {
    type Found = Page;

    fn step(&mut self, replica: &mut Replica, now: Time, fetched: Option<Page>) -> ReadStep<Page> {
        match fetched {
            Some(page) => replica.scanned(now, self, page),
            None => replica.scan(now, self),
        }
    }

    async fn fetch(&self, state: &Arc<State>) -> Option<Page> {
        Some(state.scan(self).await)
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

    fn to_request(&self) -> Request {
        Request::Roll
    }

    fn from_reply(reply: Reply) -> Option<Answer<Roll>> {
        if let Reply::Roll(answer) = reply { Some(answer) } else { None }
    }
}

impl Node {
    /// Returns an index that is durable, and no earlier than any write acknowledged so far.
    pub async fn sync(self: &Arc<Self>, after: Option<Index>) -> Result<Index, Failure> {
        let barrier = Scan::barrier(KeyRange::everything(), after);
        Ok(self.query(Origin::Client, barrier).await?.found.index)
    }

    /// Without asking any other node.
    pub fn knows_durable(&self, write: Index) -> bool {
        self.replica.update(|replica, _| replica.known_state(write)) == Ok(WriteState::Durable)
    }

    /// Hurries the write if there is time to `wait` for it.
    pub async fn write_state(
        self: &Arc<Self>,
        write: Index,
        wait: Duration,
    ) -> Result<WriteState, Failure> {
        let decided = async {
            while let Err(Failure::Unavailable) = self.sync(Some(write)).await {
                tokio::time::sleep(self.settings.config.tick_interval()).await;
            }
        };
        let known = self.replica.update(|replica, _| replica.known_state(write));
        if known == Ok(WriteState::Pending) && !wait.is_zero() {
            let _ = tokio::time::timeout(wait, decided).await;
        }
        Ok(self.query(Origin::Client, write).await?.found)
    }

    /// Waits until this node's stored state has every write up to a durable index.
    pub(super) async fn await_settled(
        &self,
        index: Index,
        deadline: &mut RequestDeadline<'_>,
    ) -> Result<(), Failure> {
        while let Some(waking) = self.replica.update(|replica, now| {
            (replica.settled_index() < index).then(|| deadline.wait(replica, now, Wait::Settled))
        }) {
            during(Wait::Settled, waking.ok_or(Failure::Unavailable)?).await;
        }
        Ok(())
    }

    pub(super) async fn query<Q: Query>(
        self: &Arc<Self>,
        origin: Origin,
        query: Q,
    ) -> Result<Answer<Q::Found>, Failure> {
        self.query_within(query, &mut RequestDeadline::new(self, origin)).await
    }

    pub(super) async fn query_within<Q: Query>(
        self: &Arc<Self>,
        mut query: Q,
        deadline: &mut RequestDeadline<'_>,
    ) -> Result<Answer<Q::Found>, Failure> {
        let mut fetched = None;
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
                ReadStep::Fetch => fetched = query.fetch(&self.state).await,
                // Boxed, or every query would carry room for a write.
                ReadStep::Expire(overdue) => Box::pin(self.expire(overdue, deadline)).await?,
                ReadStep::Wait(wait) => during(wait, waking.ok_or(Failure::Unavailable)?).await,
                ReadStep::Refuse(refusal) => return Err(Failure::Refused(refusal)),
                ReadStep::Forward(leader) => {
                    deadline.may_forward()?;
                    let request = self.adapt_query(leader, query.to_request());
                    match self.ask_leader(leader, &request, deadline).await.map(Q::from_reply) {
                        Ok(Some(answer)) => return Ok(answer),
                        Ok(None) | Err(Failure::Unavailable) => deadline.pause().await?,
                        Err(failure) => return Err(failure),
                    }
                }
            }
        }
    }
}
