//! Which region each replica is in, and how far apart the regions are.

use std::fs;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;

use crate::cluster::Node;
use crate::wire::Wire;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Profile {
    /// Of each replica.
    pub regions: Vec<String>,
    pub clients: usize,
    pub within_ms: u64,
    pub between_ms: u64,
    #[serde(default)]
    pub flags: String,
}

impl Profile {
    pub fn read(path: &Path) -> Result<Self> {
        let read = || anyhow::Ok(toml::from_str(&fs::read_to_string(path)?)?);
        let profile: Self = read().with_context(|| format!("cannot read {}", path.display()))?;
        let regions = &profile.regions;
        ensure!(regions.iter().any(|it| *it != regions[0]), "name at least two regions");
        Ok(profile)
    }

    /// The members as `node` is to see them: each other one behind a new wire, which goes into `wires`.
    pub fn view_from(
        &self,
        node: &Node,
        members: &[Node],
        wires: &mut Vec<Wire>,
    ) -> Result<Vec<Node>> {
        let mut view = members.to_vec();
        for peer in view.iter_mut().filter(|peer| peer.id != node.id) {
            let wire = Wire::new(peer.peer_address, self.round_trip(node.id - 1, peer.id - 1))?;
            peer.peer_address = wire.address;
            wires.push(wire);
        }
        Ok(view)
    }

    /// Between the places of two replicas, by position.
    pub fn round_trip(&self, one: usize, other: usize) -> Duration {
        Duration::from_millis(if self.regions[one] == self.regions[other] {
            self.within_ms
        } else {
            self.between_ms
        })
    }
}
