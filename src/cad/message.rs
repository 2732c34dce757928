//! What replicas say to each other beside Raft. Any message may be lost, late or repeated.

use serde::{Deserialize, Serialize};

use super::{NodeId, Time, Timestamp};
use crate::types::Index;

/// Names a run of lease requests. A follower that drops its lease starts a new session and never
/// returns to an old one, which voids every request still in flight.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct LeaseSession(pub u64);

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Message {
    /// The sender's. Messages between leader and follower count only within their epoch.
    pub epoch: u64,
    pub body: Body,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Body {
    ToLeader(ToLeader),
    ToFollower(ToFollower),
    Clock(Clock),
}

/// Between any two members.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Clock {
    Probe(Probe),
    /// A leader adds cluster `time` to the reading of its `wall` clock.
    Echo {
        probe: Probe,
        wall: Timestamp,
        time: Option<Timestamp>,
    },
}

/// The peer only hands it back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Probe {
    /// Tells this process's probes from an earlier one's.
    pub nonce: u64,
    pub sent_at: Time,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum ToLeader {
    Renew(LeaseRequest),
    /// The sender holds no lease of this session, and will accept none.
    MarkedOut(LeaseSession),
    /// The sender has everything up to this index in memory.
    Receipt(Index),
    /// The sender has marked out this session for good, and asks for leave to stop.
    Stopping(LeaseSession),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum ToFollower {
    /// Answers [`ToLeader::Renew`] and [`ToLeader::Stopping`].
    Answer {
        verdict: Verdict,
        durable_index: Index,
        active_set: Vec<NodeId>,
    },
    Durable(Index),
    /// Asks for a receipt for every batch up to this index.
    AskReceipt(Index),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct LeaseRequest {
    pub session: LeaseSession,
    /// On the follower's clock. The leader only hands it back.
    pub sent_at: Time,
    /// The follower has held no lease since it started.
    pub first: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Verdict {
    /// The follower may serve once everything up to `floor` is applied and durable.
    Granted {
        request: LeaseRequest,
        floor: Index,
    },
    NotYet,
    MarkOut(LeaseSession),
    MayStop(LeaseSession),
}

/// Rides on every reply in which a follower accepts the leader's authority.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Report {
    /// Everything up to here is on the follower's disk, and marked pending or applied.
    pub persisted_index: Index,
    pub stopping: bool,
}

/// Messages to send, with their receivers.
pub type Outbox = Vec<(NodeId, Message)>;
