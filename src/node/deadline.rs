//! How long a request waits, and for what.

use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::sync::futures::Notified;
use tokio::time::timeout;

use super::answer::Failure;
use super::{Node, clock};
use crate::cad::{Replica, Time, Wait};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Origin {
    Client,
    /// A peer's request is never passed on: the peer hears at once, and looks again for the leader.
    Peer,
}

/// The time by which a request must end. It runs from the request's first wait.
pub(super) struct RequestDeadline<'a> {
    node: &'a Node,
    pub origin: Origin,
    /// Set at the first wait, which most requests never come to.
    end: Option<Time>,
}

impl<'a> RequestDeadline<'a> {
    pub fn new(node: &'a Node, origin: Origin) -> Self {
        Self { node, origin, end: None }
    }

    pub fn was_tried(&self) -> bool {
        self.end.is_some()
    }

    pub fn remains(&mut self, now: Time) -> bool {
        now < self.end(now)
    }

    pub fn time_left(&mut self, now: Time) -> Duration {
        self.end(now).since(now)
    }

    pub fn end(&mut self, now: Time) -> Time {
        *self.end.get_or_insert_with(|| now + self.node.settings.request_timeout)
    }

    pub fn extend(&mut self, by: Duration) {
        self.end = self.end.map(|end| end + by);
    }

    /// A later deadline, for a wait that includes the running of a script.
    pub fn later_by(&mut self, more: Duration) -> Self {
        Self { end: Some(self.end(clock::now()) + more), ..*self }
    }

    /// Gives up on `waiting` at the deadline.
    pub async fn bound<T>(&mut self, waiting: impl Future<Output = T>) -> Result<T, Failure> {
        timeout(self.time_left(clock::now()), waiting).await.or(Err(Failure::Unavailable))
    }

    pub fn check(&mut self, now: Time) -> Result<(), Failure> {
        if self.remains(now) { Ok(()) } else { Err(Failure::Unavailable) }
    }

    /// `None` if the request should give up.
    pub fn wait(&mut self, replica: &Replica, now: Time, wait: Wait) -> Option<Notified<'a>> {
        let misdirected = self.origin == Origin::Peer
            && wait == Wait::Leadership
            && replica.leader(now) != Some(self.node.id());
        let hopeless = misdirected || self.node.drained.load(Ordering::Relaxed);
        (!hopeless && self.remains(now)).then(|| self.progress(wait))
    }

    pub fn progress(&self, wait: Wait) -> Notified<'a> {
        match self.origin {
            Origin::Client => self.node.replica.progress_for_client(wait),
            Origin::Peer => self.node.replica.progress(wait),
        }
    }

    pub fn may_forward(&self) -> Result<(), Failure> {
        if self.origin == Origin::Client { Ok(()) } else { Err(Failure::Unavailable) }
    }

    /// Waits for the next tick or change of leadership, between two attempts.
    pub async fn pause(&mut self) -> Result<(), Failure> {
        let waking = self.node.replica.update(|it, now| self.wait(it, now, Wait::Leadership));
        waking.ok_or(Failure::Unavailable)?.await;
        Ok(())
    }
}
