//! Ratchet is a replicated key-value store whose reads never go backward. It acknowledges a write
//! from the leader's memory, and makes it durable before anyone reads it.
//!
//! Applications want the [`client`]. With `default-features = false`, that is all that gets built.
//!
//! Imports point one way, down this list:
//!
//! | Module | Job |
//! |---|---|
//! | `cli` | flags and subcommands |
//! | `http`, `client` | the two ends of the HTTP interface; they translate, and hold no rules |
//! | `wire` | the JSON that passes between those |
//! | `resp` | the Redis protocol; it too only translates |
//! | `gate` | what the protocols share: connections, TLS, tokens and the bound on memory |
//! | `node` | owns the tasks, the clock and the queues that drive the rules |
//! | `raft` | the only place that names openraft |
//! | `peer` | connections between nodes |
//! | `dial` | looks names up and opens TCP connections, for `peer` and `client` |
//! | `store` | the data directory, and the only place that names RocksDB |
//! | `causal` | the rules of the causal keyspace, in the same manner as the next |
//! | `cad` | the rules, as synchronous state machines. Start reading here. |
//!
//! Hidden modules are public for the project's own tests, and may change in any release.

#![deny(unsafe_code)]

#[cfg(feature = "server")]
#[doc(hidden)]
pub mod cad;
#[cfg(feature = "server")]
#[doc(hidden)]
pub mod causal;
#[cfg(feature = "server")]
#[doc(hidden)]
pub mod cli;
pub mod client;
#[cfg(feature = "server")]
mod data;
#[cfg(all(feature = "server", any(test, feature = "fuzzing")))]
#[doc(hidden)]
pub mod fuzz;
#[cfg(feature = "server")]
mod gate;
#[cfg(feature = "server")]
mod http;
#[cfg(feature = "server")]
mod node;
#[cfg(feature = "server")]
mod peer;
#[cfg(feature = "server")]
mod raft;
#[cfg(feature = "server")]
mod resp;
#[cfg(feature = "server")]
mod store;
mod support;
#[cfg_attr(not(feature = "server"), allow(dead_code, unused_imports))]
mod types;
// The client alone leaves the server's half unused.
#[cfg_attr(not(feature = "server"), allow(dead_code, unused_imports))]
mod wire;

#[cfg(doctest)]
#[doc = include_str!("../docs/client.md")]
struct ClientPage;
