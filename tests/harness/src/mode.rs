//! The paper's systems, as Ratchet's own options.

use super::{Client, Index, Reply, wait_for};

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Mode {
    pub name: &'static str,
    pub durability: &'static str,
    pub consistency: &'static str,
}

impl Mode {
    pub const WEAK: Self = Self::new("weak", "memory", "eventual");
    pub const STRONG: Self = Self::new("strong", "disk", "linearizable");
    pub const SYNC_ALL: Self = Self::new("sync-all", "disk", "eventual");
    pub const RATCHET: Self = Self::new("Ratchet", "memory", "monotonic");

    const fn new(name: &'static str, durability: &'static str, consistency: &'static str) -> Self {
        Self { name, durability, consistency }
    }

    pub const fn replicated(self) -> Self {
        Self { durability: "replicated", ..self }
    }

    /// Sends the put until it is acknowledged, as an application would during a failover.
    #[track_caller]
    pub fn put(self, node: &Client, key: &str, number: u64) -> Index {
        let target = format!("{key}?durability={}", self.durability);
        answered(|| node.put(&target, number.to_string())).acknowledged()
    }

    /// Zero if the key is missing.
    #[track_caller]
    pub fn get(self, node: &Client, key: &str) -> u64 {
        let reply = answered(|| node.get(&format!("{key}?consistency={}", self.consistency)));
        if reply.status == 404 { 0 } else { reply.json() }
    }
}

#[track_caller]
fn answered(request: impl Fn() -> Reply) -> Reply {
    wait_for("an answer", || Some(request()).filter(|reply| !matches!(reply.status, 503 | 504)))
}
