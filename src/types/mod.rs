//! Keys, indexes, limits and options: the words that the client and the server share. This module
//! imports nothing else from the crate.

mod database;
mod index;
mod key;
mod kind;
pub mod limits;
mod options;
mod states;

pub use database::{Database, InvalidDatabase};
pub use index::{Index, InvalidIndex};
pub use key::{InvalidKey, Key, KeyOrEmpty};
pub use kind::Kind;
pub use limits::{
    MAX_KEY_BYTES, MAX_PAGE_BYTES, MAX_PAGE_ITEMS, MAX_TRANSACTION_BYTES, MAX_TRANSACTION_PARTS,
    MAX_VALUE_BYTES, MAX_WRITES,
};
pub use options::{Consistency, Durability, Replies};
pub use states::{Lease, WriteState};

/// Property tests try the same cases on every run.
#[cfg(test)]
pub fn seeded() -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config { rng_seed, failure_persistence: None, ..Default::default() }
}
