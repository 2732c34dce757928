//! Runs the store's own rules without a disk, a network or a clock.

/// The production source, compiled here so that a broken rule rebuilds in seconds.
#[path = "../../../src/cad/mod.rs"]
pub mod cad;
#[path = "../../../src/causal/mod.rs"]
pub mod causal;
// The lint is for exported types, and the store does not export these.
#[allow(clippy::len_without_is_empty)]
#[path = "../../../src/data/mod.rs"]
pub mod data;
pub mod dotted;
mod entry;
mod machine;
pub mod simulation;
mod source;
#[path = "../../../src/support"]
pub mod support {
    pub mod codec;
}
#[path = "../../../src/types/mod.rs"]
pub mod types;

pub use entry::{Entry, is_majority, last_index};
pub use machine::Machine;
