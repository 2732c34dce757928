//! Runs real `ratchet` processes on loopback, and does to them what the world does.
//!
//! A test binary includes this with `#[path = "../support/mod.rs"] mod support;`.
//!
//! ```ignore
//! let cluster = Cluster::of(3).flag("--flush-interval", "5s").start();
//! let (leader, followers) = cluster.settle();
//! leader.put("key", "value").acknowledged();
//! leader.get("key").assert_value("value");
//! cluster.isolate(followers[0]);
//! ```
//!
//! Nothing here repeats a request: a test that expects to wait says so with [`wait_until`].
//! Dropping a [`Cluster`] or a [`Sandbox`] removes all that it made, and prints the nodes' logs if
//! the test is failing.

mod client;
mod cluster;
mod network;
mod node;
mod ports;
mod process;
mod raw;
mod reply;
mod sandbox;
mod status;
mod wait;

pub use client::Client;
pub use cluster::Cluster;
pub use node::{Flags, Node};
pub use process::{Process, ratchet};
pub use raw::RawConnection;
pub use reply::Reply;
pub use sandbox::Sandbox;
pub use status::{Index, Role, Status};
pub use wait::{PATIENCE, holds_for, wait_for, wait_until};
