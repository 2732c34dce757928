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
