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
//! The protocol knows nothing of commands. One looks at records through an [`examiner`], and leaves
//! only puts and deletes for the log. Deadlines are in the time of the [`cluster_clock`].
//!
//! What a leader has acknowledged and not yet committed is bounded in bytes by the [`window`], and
//! in time by the [`stall`] detector.

mod active_set;
mod address;
mod cluster_clock;
mod config;
mod encoding;
mod examiner;
mod follower;
mod forwarded;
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
mod wall_clocks;
mod window;
mod write;

pub use address::{Address, Space};
pub use cluster_clock::Stamp;
pub use config::{Config, NodeId};
pub use examiner::{Disclosure, Evaluation, Examiner, Findings, Lookup, Moment};
pub use forwarded::Footprint;
pub use history::{Fate, History};
pub use members::{MAX_MEMBERS, Members};
pub use message::{Message, Report};
pub use range::{KeyRange, Page};
pub use replica::{
    Acknowledgement, Change, ChangeRefusal, ChangeStep, Changing, Decision, Progress, Read,
    ReadPermit, ReadRefusal, ReadStep, Replica, Role, Scan, Seen, Stall, Status, StopStep,
    TurnStep, UpdateTooLarge, Wait, WriteStep, WritersTurn,
};
pub use roll::{Attendance, Roll};
pub use sequencer::{FULL_BATCH_WEIGHT, weigh};
pub use time::{Time, Timestamp};
pub use window::SizeClass;
pub use write::{Batch, RecordType, Stored, Update, WRITE_OVERHEAD_WEIGHT, Write};
