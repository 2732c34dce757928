//! `/v1/status`

use super::{Api, Response, json};
use crate::cad::Role;
use crate::support::metrics::METRICS;
use crate::wire;

impl Api {
    pub(super) fn status(&self) -> Response {
        let (status, census) = (self.node.status(), self.node.causal.census());
        let members = status.members.ids().into_iter().map(|id| wire::Member {
            id,
            address: self.node.address_of(id),
            other_cluster: self.node.is_of_other_cluster(id),
            version: self.node.release_of(id),
            leader_priority: self.node.leader_priority_of(id),
            voter: status.members.is_voter(id),
            clock_offset_ms: status.clock_offsets.get(&id).map(|&micros| micros as f64 / 1000.0),
        });
        json(&wire::Status {
            id: self.node.id(),
            cluster_id: self.node.cluster_id().map(|id| id.to_string()),
            version: self.node.release_of(self.node.id()),
            cluster_version: Some(self.node.cluster_version()),
            role: match status.role {
                Role::Leader => wire::Role::Leader,
                Role::Follower => wire::Role::Follower,
                Role::Learner => wire::Role::Learner,
                Role::Candidate => wire::Role::Candidate,
            },
            leader: status.leader,
            epoch: status.epoch,
            active: status.active,
            last_index: status.last_index,
            persisted_index: status.persisted_index,
            durable_index: status.durable_index,
            cluster_time_ms: status.cluster_time.0 / 1000,
            reads: METRICS.reads.get(),
            reads_that_waited: METRICS.reads_that_waited.get(),
            causal: wire::CausalStatus {
                partitions: census.partitions,
                moving_partitions: census.moving_partitions,
                objects: census.objects,
                unsynced_writes: census.dot_keys,
            },
            members: members.collect(),
            active_set: status.active_set,
        })
    }
}
