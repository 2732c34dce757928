//! `/v1/status`

use hyper::http::request::Parts;
use serde::Serialize;

use super::{Api, Problem, Response, guarded_response, query};
use crate::cad::{NodeId, Role};

#[derive(Serialize)]
struct Status<'a> {
    id: NodeId,
    role: &'static str,
    leader: Option<NodeId>,
    epoch: u64,
    active: bool,
    active_set: Vec<NodeId>,
    last_index: String,
    persisted_index: String,
    durable_index: String,
    members: Vec<Member<'a>>,
}

#[derive(Serialize)]
struct Member<'a> {
    id: NodeId,
    address: &'a str,
}

impl Api {
    pub(super) fn status(&self, head: &Parts) -> Result<Response, Problem> {
        let [] = query::parameters(head.uri.query(), [])?;
        let (status, addresses) = (self.node.status(), &self.node.settings.addresses);
        let status = Status {
            id: self.node.id(),
            role: match status.role {
                Role::Leader => "leader",
                Role::Follower => "follower",
                Role::Candidate => "candidate",
            },
            leader: status.leader,
            epoch: status.epoch,
            active: status.active,
            active_set: status.active_set,
            last_index: status.last_index.to_string(),
            persisted_index: status.persisted_index.to_string(),
            durable_index: status.durable_index.to_string(),
            members: addresses.iter().map(|(&id, address)| Member { id, address }).collect(),
        };
        let body = serde_json::to_string(&status).expect("a status is plain data") + "\n";
        Ok(guarded_response("application/json", body))
    }
}
