//! Administration of the members.

use std::time::Duration;

use hyper::Method;
use serde::Serialize;

use super::target::Target;
use super::transport::Call;
use super::{Bytes, Client, Error, Roll};
use crate::wire::{Amendment, Leadership, Newcomer};

/// A change waits out leases, which are long across regions.
const CHANGE_WAIT: Duration = Duration::from_secs(30);

/// Each change returns once it is committed. After [`Error::OutcomeUnknown`] it may be partly made,
/// and repeating it finishes it.
impl Client {
    /// The members, as the leader sees them.
    pub async fn members(&self) -> Result<Roll, Error> {
        self.json(&Call::read(Target::new("/v1/members", ""))).await
    }

    /// Adds a learner ahead of its start. A node that joins otherwise does this for itself.
    pub async fn add_member(&self, id: u64, peer_address: &str) -> Result<Roll, Error> {
        let body = encode(Newcomer { id, address: peer_address.into() });
        self.json(&change(Method::POST, Target::new("/v1/members", ""), body)).await
    }

    /// Gives a learner a vote. It has this client's timeout to catch up.
    pub async fn promote(&self, id: u64) -> Result<Roll, Error> {
        self.amend(id, Amendment { voter: Some(true), replaces: None }).await
    }

    /// Makes a voter a learner.
    pub async fn demote(&self, id: u64) -> Result<Roll, Error> {
        self.amend(id, Amendment { voter: Some(false), replaces: None }).await
    }

    /// Passes any vote of `old` to the member `new` in one step, and removes `old`.
    pub async fn replace_member(&self, old: u64, new: u64) -> Result<Roll, Error> {
        self.amend(new, Amendment { voter: None, replaces: Some(old) }).await
    }

    /// Removes a member for good. If it is running, it hands its causal keys over and stops.
    pub async fn remove_member(&self, id: u64) -> Result<Roll, Error> {
        self.json(&change(Method::DELETE, member(id), Bytes::new())).await
    }

    /// Has this voter take over, with no write lost. Returns who leads afterwards.
    pub async fn transfer_leader(&self, leader: u64) -> Result<u64, Error> {
        let call =
            change(Method::PUT, Target::new("/v1/leader", ""), encode(Leadership { leader }));
        Ok(self.json::<Leadership>(&call).await?.leader)
    }

    async fn amend(&self, id: u64, amendment: Amendment) -> Result<Roll, Error> {
        self.json(&change(Method::PATCH, member(id), encode(amendment))).await
    }
}

fn member(id: u64) -> Target {
    Target::new("/v1/members/", id.to_string())
}

fn change(method: Method, target: Target, body: Bytes) -> Call {
    Call { wait: CHANGE_WAIT, ..Call::write(method, target, body) }
}

fn encode(body: impl Serialize) -> Bytes {
    serde_json::to_vec(&body).expect("a request is plain data").into()
}
