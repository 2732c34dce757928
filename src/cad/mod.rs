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

mod active_set;
mod config;
mod follower;
mod history;
mod index;
mod leader;
mod leader_lease;
pub mod message;
mod pending;
mod read_lease;
mod replica;
mod sequencer;
mod time;
mod write;

pub use config::{Config, NodeId};
pub use history::{Fate, History};
pub use index::{Index, InvalidIndex};
pub use message::{Message, Report};
pub use replica::{
    Acknowledgement, Consistency, Durability, Progress, Read, ReadStep, Refusal, Replica, Role,
    Status, StopStep, Wait, WriteStep,
};
pub use time::Time;
pub use write::{Batch, InvalidKey, Key, MAX_KEY_BYTES, MAX_VALUE_BYTES, Stored, Write};

/// Property tests try the same cases on every run.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config { rng_seed, failure_persistence: None, ..Default::default() }
}
