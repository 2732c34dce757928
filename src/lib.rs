//! Ratchet is a replicated key-value store whose reads never go backward. It acknowledges a write
//! from the leader's memory, and makes it durable before anyone reads it.
//!
//! Applications want the [`client`]. With `default-features = false`, that is all that gets built.
//!
//! Outside tests, a module imports only from the rows below its own. `docs/architecture.md` is a tour
//! of how the parts work together.
//!
//! | Module | Job |
//! |---|---|
//! | `fuzz` | entry points for the fuzzers; not part of an ordinary build |
//! | `cli` | flags and subcommands |
//! | `http`, `resp` | the servers of HTTP and of the Redis protocol; they translate, and hold no rules |
//! | `gate` | what those servers share: connections, TLS, users, the slow log and the bound on memory |
//! | `client` | the Rust client of the HTTP interface |
//! | `node` | owns the tasks, the clock and the queues that drive the rules |
//! | `raft` | the only place that names openraft |
//! | `peer` | connections between nodes |
//! | `store` | the data directory, and the only place that names RocksDB |
//! | `script` | runs Lua, and is the only place that names the interpreter |
//! | `data` | what commands mean, as plain functions over a view of the records |
//! | `causal` | the rules of the causal keyspace, as synchronous state machines |
//! | `cad` | the rules of the main keyspace, as synchronous state machines. Start reading here. |
//! | `support` | helpers that belong to no layer: encoding, dialling, TLS and metrics |
//! | `wire` | the JSON that passes between `http` and `client` |
//! | `types` | keys, databases, indexes, limits and options |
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
mod script;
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
