//! `/v1/status`

use std::sync::atomic::Ordering::Relaxed;

use super::{Api, Response, json};
use crate::cad::Role;
use crate::wire;

impl Api {
    pub(super) fn status(&self) -> Response {
        let status = self.node.status();
        let members = self.node.settings.addresses.iter().map(|(&id, address)| wire::Member {
            id,
            address: address.clone(),
            clock_offset_ms: status.clock_offsets.get(&id).map(|&micros| micros as f64 / 1000.0),
        });
        json(&wire::Status {
            id: self.node.id(),
            role: match status.role {
                Role::Leader => wire::Role::Leader,
                Role::Follower => wire::Role::Follower,
                Role::Candidate => wire::Role::Candidate,
            },
            leader: status.leader,
            epoch: status.epoch,
            active: status.active,
            last_index: status.last_index,
            persisted_index: status.persisted_index,
            durable_index: status.durable_index,
            cluster_time_ms: status.cluster_time.0 / 1000,
            reads: self.node.reads.answered.load(Relaxed),
            reads_that_waited: self.node.reads.waited.load(Relaxed),
            members: members.collect(),
            active_set: status.active_set,
        })
    }
}
