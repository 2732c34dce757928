//! What a client can choose for each request.

use serde::{Deserialize, Serialize};

/// What a read must reflect.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Consistency {
    /// Never older than any read that has ended, and never lost afterwards.
    #[default]
    Monotonic,
    /// Also reflects every acknowledged write that was not lost.
    Linearizable,
    /// Whatever the node has.
    Eventual,
}

/// When a write is acknowledged.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Durability {
    /// The leader has the write in memory.
    #[default]
    Memory,
    /// A majority has it in memory.
    Replicated,
    /// A majority has it on disk.
    Disk,
}

/// What the reply to a Redis write waits for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Replies {
    /// Every reply waits until its write is durable, so no acknowledged write is ever lost.
    Durable,
    /// A reply shows nothing that can be lost, except the caller's own unread write.
    #[default]
    Safe,
    /// A reply that is a number or a status comes from the leader's memory, and can be taken back.
    Early,
}

impl Replies {
    /// Each setting, with the name by which users choose it.
    pub const NAMES: &[(&str, Self)] =
        &[("durable", Self::Durable), ("safe", Self::Safe), ("early", Self::Early)];
}
