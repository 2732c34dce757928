//! Ratchet is a replicated key-value store whose reads never go backward. It acknowledges a write
//! from the leader's memory, and makes it durable before anyone reads it.
//!
//! Imports point one way, down this list:
//!
//! | Module | Job |
//! |---|---|
//! | `cli` | flags and subcommands |
//! | `http` | translates requests, and holds no rules |
//! | `node` | owns the tasks, the clock and the queues that drive the rules |
//! | `raft` | the only place that names openraft |
//! | `peer` | connections between nodes |
//! | `store` | the data directory, and the only place that names RocksDB |
//! | `cad` | the rules, as synchronous state machines. Start reading here. |
//!
//! The supported interfaces are the `ratchet` binary and its HTTP API. Hidden modules are public
//! for the project's own tests, and may change in any release.

#![deny(unsafe_code)]

#[doc(hidden)]
pub mod cad;
#[doc(hidden)]
pub mod cli;
mod codec;
mod exit;
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod fuzz;
mod http;
mod node;
mod peer;
mod raft;
mod store;
