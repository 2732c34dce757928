//! Runs real `ratchet` processes on loopback, and does to them what the world does.
//!
//! ```text
//! let cluster = Cluster::of(3).flag("--flush-interval", "5s").start();
//! let (leader, followers) = cluster.settle();
//! leader.put("key", "value").acknowledged();
//! leader.get("key").assert_value("value");
//! cluster.isolate(followers[0]);
//! ```
//!
//! A [`Client`] never repeats a request: a test that expects to wait says so with [`wait_until`].
//! Dropping a [`Cluster`] or a [`Sandbox`] removes all that it made, and prints the nodes' logs if
//! the test is failing.

mod applications;
mod background;
mod browser;
mod client;
mod cluster;
mod disk;
mod etcd;
mod mode;
pub mod nemesis;
mod network;
mod node;
mod padding;
mod ports;
mod process;
mod raw;
mod redis;
mod redis_workload;
mod release;
mod reply;
mod sandbox;
mod shell;
mod shim;
mod status;
pub mod study;
pub mod testbed;
mod wait;
mod watcher;
mod workload;

pub use applications::{Applications, Record};
pub use browser::Browser;
pub use client::Client;
pub use cluster::{Builder, Cluster};
pub use disk::{Disk, disks_are_available};
pub use etcd::Etcd;
pub use mode::Mode;
pub use node::{Flags, Node};
pub use process::{Process, ratchet};
pub use ratchet_checker::Index;
pub use raw::RawConnection;
pub use redis::{RedisConnection, RedisServer, RedisTree, RedisValue};
pub use release::Release;
pub use reply::Reply;
pub use sandbox::Sandbox;
pub use shell::{Script, Shell};
pub use shim::{Fsync, Shim};
pub use status::{Role, Status};
pub use wait::{PATIENCE, holds_for, wait_for, wait_past_pause_until, wait_until};
pub use watcher::Watcher;
pub use workload::{Stop, Workload};
