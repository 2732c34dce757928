//! Takes a change of members, or of leader, through the replica's steps.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout_at};

use super::forward::{Reply, Request};
use super::patience::Origin;
use super::reads::RollCall;
use super::{Failure, Node};
use crate::cad::{Change, ChangeStep, Changing, NodeId, Objection, Roll};

/// Short, since a hand-over keeps writers waiting.
const POLL_INTERVAL: Duration = Duration::from_millis(5);

impl Node {
    pub async fn roll(&self) -> Result<Roll, Failure> {
        Ok(self.read_for(Origin::Client, RollCall).await?.found)
    }

    pub fn address_of(&self, id: NodeId) -> Option<String> {
        self.peers.address(id)
    }

    /// `address` is that of a node to add. After [`Failure::Unknown`] the change may be partly
    /// made, and repeating it finishes it.
    pub async fn change(
        self: &Arc<Self>,
        change: Change,
        address: Option<String>,
    ) -> Result<Roll, Failure> {
        let roll = self.roll().await?;
        let absent = |id| roll.members.iter().all(|member| member.id != id);
        let known = |id| self.peers.directory.has_known(id);
        let objection = match change {
            Change::Add(_) if !self.has_peer_port => Objection::NoPeerPort,
            Change::Add(id) if absent(id) && known(id) => Objection::Retired(id),
            // Removing a node twice is fine, but this is more likely a slip of the finger.
            Change::Remove(id) | Change::Replace { old: id, .. } if absent(id) && !known(id) => {
                Objection::NoMember(id)
            }
            _ => {
                self.change_for(Origin::Client, change, address).await?;
                return self.roll().await.or(Err(Failure::Unknown));
            }
        };
        Err(Failure::Objected(objection))
    }

    /// Returns the slot of the members that it ended with.
    pub(super) async fn change_for(
        self: &Arc<Self>,
        origin: Origin,
        change: Change,
        address: Option<String>,
    ) -> Result<u64, Failure> {
        let turn = self.changing.clone().lock_owned();
        let turn = tokio::time::timeout(self.settings.request_timeout, turn).await;
        let (node, turn) = (self.clone(), turn.or(Err(Failure::Unavailable))?);
        // A task, so that a client that hangs up does not leave a leader that gave up its lease.
        let steps = tokio::spawn(async move {
            if let (Change::Add(id), Some(address)) = (change, address.clone()) {
                node.peers.directory.expect_at(id, address).await;
            }
            (node.take_steps(origin, change, address).await, turn).0
        });
        steps.await.unwrap_or(Err(Failure::Unknown))
    }

    async fn take_steps(
        &self,
        origin: Origin,
        change: Change,
        address: Option<String>,
    ) -> Result<u64, Failure> {
        let config = &self.settings.config;
        // A change may wait out a lease, and then a new leader's wait for one.
        let deadline = Instant::now()
            + self.settings.request_timeout
            + 2 * (config.removal_timeout + config.election_timeout);
        let (mut changing, roster) = (Changing::new(change), self.peers.roster());
        while Instant::now() < deadline {
            let (step, basis) = self.replica.update(|replica, now| {
                (replica.change(now, &mut changing), roster.borrow().latest().map(|it| it.0))
            });
            match step {
                ChangeStep::Done => return Ok(basis.unwrap_or_default().slot),
                ChangeStep::Refuse(objection) => return Err(Failure::Objected(objection)),
                ChangeStep::Wait => {}
                ChangeStep::Propose(epoch, members) => {
                    let _ =
                        timeout_at(deadline, self.consensus.propose_members(epoch, basis, members))
                            .await;
                }
                ChangeStep::HandOver(successor) => self.consensus.hand_over(successor).await,
                ChangeStep::Forward(_) if origin == Origin::Peer => break,
                ChangeStep::Forward(leader) => {
                    let request = Request::Change(change, address.clone());
                    match timeout_at(deadline, self.forward_change(leader, &request)).await {
                        Ok(Some(Reply::Changed(slot))) => return Ok(slot),
                        Ok(Some(Reply::Failed(failure @ Failure::Objected(_)))) => {
                            return Err(failure);
                        }
                        _ => {}
                    }
                }
            }
            sleep(POLL_INTERVAL).await;
        }
        Err(Failure::Unknown)
    }
}

/// A leader that was lost halfway through a change of voters leaves two sets of them. Every write
/// would need a majority of both from then on.
pub async fn finish_changes(node: Arc<Node>) {
    let mut roster = node.peers.roster();
    while roster.wait_for(|it| it.members().is_changing()).await.is_ok() {
        let _ = node.change_for(Origin::Peer, Change::Finish, None).await;
        sleep(node.settings.config.tick_interval()).await;
    }
}
