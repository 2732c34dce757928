//! Takes a client's read or write through the replica's steps.

use std::sync::atomic::Ordering;

use serde::{Deserialize, Serialize};
use tokio::sync::futures::Notified;

use super::{Node, clock};
use crate::cad::{
    Acknowledgement, Durability, Index, NodeId, Read, ReadStep, Refusal, Replica, Stored, Time,
    Wait, Write, WriteStep,
};

#[derive(Debug, Serialize, Deserialize)]
pub struct Answer {
    pub stored: Option<Stored>,
    /// The node whose state this is.
    pub node: NodeId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Failure {
    /// Nothing was done.
    Unavailable,
    /// The write may or may not have happened.
    Unknown,
    Refused(Refusal),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Origin {
    Client,
    /// A peer's request is never passed on: the peer hears at once, and looks again for the leader.
    Peer,
}

/// A request's right to wait.
pub(super) struct Patience<'a> {
    node: &'a Node,
    origin: Origin,
    /// Set at the first wait, which most requests never come to.
    deadline: Option<Time>,
}

impl<'a> Patience<'a> {
    fn new(node: &'a Node, origin: Origin) -> Self {
        Self { node, origin, deadline: None }
    }

    pub fn remains(&mut self, now: Time) -> bool {
        now < *self.deadline.get_or_insert_with(|| now + self.node.settings.request_timeout)
    }

    /// `None` if the request should give up.
    fn wait(&mut self, replica: &Replica, now: Time, wait: Wait) -> Option<Notified<'a>> {
        let misdirected = self.origin == Origin::Peer
            && wait == Wait::Leadership
            && replica.leader(now) != Some(self.node.id());
        let hopeless = misdirected || self.node.drained.load(Ordering::Relaxed);
        (!hopeless && self.remains(now)).then(|| self.node.replica.progress(wait))
    }

    /// Between two attempts to forward.
    async fn pause(&mut self) -> Result<(), Failure> {
        let waking = self.node.replica.update(|it, now| self.wait(it, now, Wait::Leadership));
        waking.ok_or(Failure::Unavailable)?.await;
        Ok(())
    }
}

impl Node {
    pub async fn read(&self, read: Read) -> Result<Answer, Failure> {
        self.read_for(Origin::Client, read).await
    }

    pub async fn write(&self, write: Write, durability: Durability) -> Result<Index, Failure> {
        self.write_for(Origin::Client, write, durability).await
    }

    pub(super) async fn read_for(&self, origin: Origin, mut read: Read) -> Result<Answer, Failure> {
        let (mut patience, mut fetched) = (Patience::new(self, origin), None);
        loop {
            let (step, waking) = self.replica.update(|replica, now| {
                let step = match fetched.take() {
                    Some(stored) => replica.fetched(now, &mut read, stored),
                    None => replica.read(now, &mut read),
                };
                let ReadStep::Wait(wait) = step else { return (step, None) };
                (step, patience.wait(replica, now, wait))
            });
            match step {
                ReadStep::Answer(stored) => return Ok(Answer { stored, node: self.id() }),
                ReadStep::Fetch => fetched = Some(self.state.get(&read.key).await),
                ReadStep::Wait(_) => waking.ok_or(Failure::Unavailable)?.await,
                ReadStep::Refuse(refusal) => return Err(Failure::Refused(refusal)),
                ReadStep::Forward(_) if origin == Origin::Peer => return Err(Failure::Unavailable),
                ReadStep::Forward(leader) => {
                    match self.forward_read(leader, &read, &mut patience).await {
                        Err(Failure::Unavailable) => patience.pause().await?,
                        outcome => return outcome,
                    }
                }
            }
        }
    }

    pub(super) async fn write_for(
        &self,
        origin: Origin,
        write: Write,
        durability: Durability,
    ) -> Result<Index, Failure> {
        let mut patience = Patience::new(self, origin);
        loop {
            let (step, waking) = self.replica.update(|replica, now| {
                let step = replica.write(now, &write, durability);
                let WriteStep::Wait(wait) = step else { return (step, None) };
                (step, patience.wait(replica, now, wait))
            });
            match step {
                WriteStep::Sequenced(index) if durability == Durability::Memory => {
                    return Ok(index);
                }
                WriteStep::Sequenced(index) => {
                    return self.acknowledge(index, durability, patience).await;
                }
                WriteStep::Wait(_) => waking.ok_or(Failure::Unavailable)?.await,
                WriteStep::Forward(_) if origin == Origin::Peer => {
                    return Err(Failure::Unavailable);
                }
                WriteStep::Forward(leader) => {
                    match self.forward_write(leader, &write, durability, &mut patience).await {
                        Ok(index) => {
                            self.replica.update(|replica, _| replica.on_forwarded(index, &write));
                            return Ok(index);
                        }
                        // Only a write that is known not to have happened is sent again.
                        Err(Failure::Unavailable) => patience.pause().await?,
                        Err(failure) => return Err(failure),
                    }
                }
            }
            if !patience.remains(clock::now()) {
                return Err(Failure::Unavailable);
            }
        }
    }

    async fn acknowledge(
        &self,
        index: Index,
        durability: Durability,
        mut patience: Patience<'_>,
    ) -> Result<Index, Failure> {
        loop {
            let waking = self.replica.update(|replica, now| {
                match replica.acknowledgement(index, durability) {
                    Acknowledgement::Due => Ok(None),
                    Acknowledgement::Wait(wait) => {
                        patience.wait(replica, now, wait).map(Some).ok_or(Failure::Unknown)
                    }
                    Acknowledgement::Unknown => Err(Failure::Unknown),
                }
            });
            match waking? {
                Some(waking) => waking.await,
                None => return Ok(index),
            }
        }
    }
}
