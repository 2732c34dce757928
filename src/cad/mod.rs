//! The rules of consistency-aware durability (CAD), after "Strong and Efficient Consistency with
//! Consistency-Aware Durability" by Ganesan, Alagappan, Arpaci-Dusseau and Arpaci-Dusseau.
//!
//! [`Replica`] is one node's share of the protocol. Events and the time come in, decisions go out;
//! there is no I/O, task or clock here, so a simulation can run this very code.
//!
//! A write is acknowledged from the leader's [`sequencer`]. Raft then replicates it, and every
//! node marks its key [`pending`] before it reports the write as persisted. The durable-index is
//! the highest index that Raft has committed and that the whole [`active_set`] has persisted. A
//! read passes the durability check if its key is not pending, and otherwise waits for the
//! durable-index. So whatever one node has revealed, every node that may serve has either applied
//! or marked, and no later read can return less.
//!
//! That argument needs "may serve" to end before a node stops being waited for. Followers hold a
//! [`read_lease`] for this, and the leader a [`leader_lease`].
//!
//! Conditions and counters are part of a [`transaction`], which the leader turns into plain
//! writes. Deadlines are in the time of the [`cluster_clock`].
//!
//! What a leader has acknowledged and not yet committed is bounded in bytes by the [`window`], and
//! in time by the [`stall`] detector.

mod active_set;
mod cluster_clock;
mod config;
mod edit;
mod float;
mod follower;
mod history;
mod leader;
mod leader_lease;
mod members;
pub mod message;
mod pending;
mod range;
mod read_lease;
mod replica;
mod roll;
mod sequencer;
mod stall;
mod time;
mod transaction;
mod wall_clocks;
mod window;
mod write;

pub use cluster_clock::Stamp;
pub use config::{Config, NodeId};
pub use edit::{Edit, EditError, ExpireCondition, Expiry, canonical_integer};
pub use history::{Fate, History};
pub use members::{MAX_MEMBERS, Members};
pub use message::{Message, Report};
pub use range::{KeyRange, Page};
pub use replica::{
    Acknowledgement, Change, ChangeRefusal, ChangeStep, Changing, Decision, Lookup, Progress, Read,
    ReadRefusal, ReadStep, Replica, Role, Scan, Stall, Status, StopStep, Wait, WriteStep,
};
pub use roll::{Attendance, Roll};
pub use time::{Time, Timestamp};
pub use transaction::{Abort, Action, Effect, Outcome, Oversized, Test, Transaction, integer};
pub use window::SizeClass;
pub use write::{Batch, Stored, Update, Write};
