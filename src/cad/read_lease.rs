//! A follower's lease: the time for which the leader is sure to wait for it.
//!
//! The follower marks itself out before the leader removes it (the paper's figure 5).
//!
//! - **Delays and pauses.** The lease counts from when the follower *asked*. The paper counts from
//!   receipt, which lets a delayed grant revive a follower that was removed long ago.
//! - **Stalls.** No timer ends the lease; each read compares it with the clock.
//! - **Drift.** The removal timeout is at least twice the mark-out timeout.
//! - **Restarts.** The first session is random, so a grant to an earlier process does not count.

use std::time::Duration;

use super::Time;
use super::message::{LeaseRequest, LeaseSession};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ReadLease {
    mark_out_timeout: Duration,
    session: LeaseSession,
    expires_at: Time,
    ever_granted: bool,
}

impl ReadLease {
    pub fn new(mark_out_timeout: Duration, session: LeaseSession) -> Self {
        Self { mark_out_timeout, session, expires_at: Time::ZERO, ever_granted: false }
    }

    pub fn session(&self) -> LeaseSession {
        self.session
    }

    pub fn expires_at(&self) -> Time {
        self.expires_at
    }

    pub fn holds(&self, now: Time) -> bool {
        now < self.expires_at
    }

    pub fn request(&self, now: Time) -> LeaseRequest {
        LeaseRequest { session: self.session, sent_at: now, first: !self.ever_granted }
    }

    /// Returns whether the grant counts.
    pub fn on_granted(&mut self, now: Time, request: LeaseRequest) -> bool {
        let ours = request.session == self.session && request.sent_at <= now;
        if ours {
            self.expires_at = self.expires_at.max(request.sent_at + self.mark_out_timeout);
            self.ever_granted = true;
        }
        ours
    }

    /// Drops the lease, and voids the requests in flight.
    pub fn mark_out(&mut self) {
        self.expires_at = Time::ZERO;
        self.session = LeaseSession(self.session.0.wrapping_add(1));
    }
}
