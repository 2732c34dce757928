//! `/v1/members` and `/v1/leader`

use serde::de::DeserializeOwned;

use super::body::{Limit, RequestBody, parse_json};
use super::parameters::MEMBER;
use super::{Api, Arguments, Problem, Response, Visitor, json};
use crate::cad::{Change, NodeId, Roll};
use crate::node::Failure;
use crate::support::address;
use crate::wire;

impl Api {
    pub(super) async fn members(&self) -> Result<Response, Problem> {
        Ok(self.show(self.node.roll().await?))
    }

    pub(super) async fn add_member(
        &self,
        body: &mut RequestBody,
        visitor: &Visitor,
    ) -> Result<Response, Problem> {
        let wire::Newcomer { id, address } = self.receive_order(body).await?;
        let address = address::parse(&address).map_err(Problem::InvalidJson)?;
        Ok(self.show(self.change(Change::Add(id), Some(address), visitor).await?))
    }

    pub(super) async fn amend_member(
        &self,
        arguments: &Arguments<'_>,
        body: &mut RequestBody,
        visitor: &Visitor,
    ) -> Result<Response, Problem> {
        let id = member(arguments)?;
        let change = match self.receive_order(body).await? {
            wire::Amendment { voter: Some(true), replaces: None } => Change::Promote(id),
            wire::Amendment { voter: Some(false), replaces: None } => Change::Demote(id),
            wire::Amendment { voter: None, replaces: Some(old) } => {
                Change::Replace { old, new: id }
            }
            _ => return Err(Problem::InvalidJson("give either `voter` or `replaces`".into())),
        };
        Ok(self.show(self.change(change, None, visitor).await?))
    }

    pub(super) async fn remove_member(
        &self,
        arguments: &Arguments<'_>,
        visitor: &Visitor,
    ) -> Result<Response, Problem> {
        Ok(self.show(self.change(Change::Remove(member(arguments)?), None, visitor).await?))
    }

    pub(super) async fn leader(&self) -> Result<Response, Problem> {
        Ok(json(&wire::Leadership { leader: self.node.roll().await?.leader }))
    }

    pub(super) async fn transfer_leader(
        &self,
        body: &mut RequestBody,
        visitor: &Visitor,
    ) -> Result<Response, Problem> {
        let wire::Leadership { leader } = self.receive_order(body).await?;
        let leader = self.change(Change::Lead(leader), None, visitor).await?.leader;
        Ok(json(&wire::Leadership { leader }))
    }

    async fn receive_order<T: DeserializeOwned>(
        &self,
        body: &mut RequestBody,
    ) -> Result<T, Problem> {
        parse_json(&self.receive(body, Limit::Order).await?.0)
    }

    async fn change(
        &self,
        change: Change,
        address: Option<String>,
        visitor: &Visitor,
    ) -> Result<Roll, Problem> {
        visitor.log(format_args!("to {}", describe(change)));
        self.node.change(change, address).await.map_err(|failure| match failure {
            Failure::Unknown => Problem::ChangeUnfinished,
            other => other.into(),
        })
    }

    fn show(&self, Roll { leader, last_index, durable_index, members }: Roll) -> Response {
        let members = members.into_iter().map(|it| wire::RollEntry {
            id: it.id,
            address: self.node.address_of(it.id),
            other_cluster: self.node.is_of_other_cluster(it.id),
            version: self.node.release_of(it.id),
            leader_priority: self.node.leader_priority_of(it.id),
            voter: it.voter,
            reachable: it.reachable,
            lease: it.lease,
            persisted_index: it.persisted_index,
        });
        json(&wire::Roll { leader, last_index, durable_index, members: members.collect() })
    }
}

fn describe(change: Change) -> String {
    match change {
        Change::Add(id) => format!("add node {id}"),
        Change::Promote(id) => format!("promote node {id}"),
        Change::Demote(id) => format!("demote node {id}"),
        Change::Remove(id) => format!("remove node {id}"),
        Change::Replace { old, new } => format!("replace node {old} by node {new}"),
        Change::Lead(id) => format!("make node {id} the leader"),
        Change::Finish => "finish a change of members".into(),
    }
}

fn member(arguments: &Arguments) -> Result<NodeId, Problem> {
    let id = arguments.parse_with(&MEMBER, |text| text.parse().or(Err("give a node's number")))?;
    id.ok_or(Problem::NoSuchRoute)
}
