//! Takes a change of members, or of leader, through the replica's steps.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::deadline::{Origin, RequestDeadline};
use super::messages::{Newcomer, Reply, Request};
use super::queries::RollCall;
use super::{Failure, Node};
use crate::cad::{Change, ChangeRefusal, ChangeStep, Changing, NodeId, Roll};

/// Short, since a hand-over keeps writers waiting.
const POLL_INTERVAL: Duration = Duration::from_millis(5);

pub const MAX_CHANGES: usize = 32;

impl Node {
    pub async fn roll(self: &Arc<Self>) -> Result<Roll, Failure> {
        Ok(self.query(Origin::Client, RollCall).await?.found)
    }

    pub fn address_of(&self, id: NodeId) -> Option<String> {
        self.peers.address(id)
    }

    /// `None` for a node that this one has not met since it started.
    pub fn leader_priority_of(&self, id: NodeId) -> Option<i32> {
        self.peers.leader_priority_of(id)
    }

    /// Whether the node at this member's address holds another cluster's data.
    pub fn is_of_other_cluster(&self, id: NodeId) -> bool {
        self.peers.is_of_other_cluster(id)
    }

    /// `address` is that of a node to add. After [`Failure::Unknown`] the change may be partly
    /// made, and repeating it finishes it.
    pub async fn change(
        self: &Arc<Self>,
        change: Change,
        address: Option<String>,
    ) -> Result<Roll, Failure> {
        let roll = self.roll().await?;
        let entry = |id| roll.members.iter().find(|member| member.id == id);
        let absent = |id| entry(id).is_none();
        let known = |id| self.peers.directory.disk(id).is_some();
        let objection = match change {
            Change::Add(_) if !self.has_peer_port => ChangeRefusal::NoPeerPort,
            Change::Add(id) if absent(id) && known(id) => ChangeRefusal::Retired(id),
            // Removing a node twice is fine, but this is more likely a slip of the finger.
            Change::Remove(id) | Change::Replace { old: id, .. } if absent(id) && !known(id) => {
                ChangeRefusal::NoMember(id)
            }
            // The two are probably the wrong way round, and the healthy one would go for good.
            Change::Replace { old, new }
                if entry(old).is_some_and(|it| !it.voter)
                    && entry(new).is_some_and(|it| !it.reachable) =>
            {
                ChangeRefusal::Behind(new)
            }
            _ => {
                let newcomer = address.map(Newcomer::Expected);
                self.change_for(Origin::Client, change, newcomer.clone()).await?;
                // So that this node too can show the address.
                self.introduce(change, newcomer).await?;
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
        newcomer: Option<Newcomer>,
    ) -> Result<u64, Failure> {
        let place = self.changes.clone().try_acquire_owned().or(Err(Failure::Unavailable))?;
        let (node, config) = (self.clone(), &self.settings.config);
        // A change may wait out a lease, and then a new leader's wait for one.
        let limit =
            self.settings.request_timeout + 2 * (config.removal_timeout + config.election_timeout);
        // A task, so that a client that hangs up does not leave a leader that gave up its lease.
        let steps = tokio::spawn(async move {
            let _place = place;
            timeout(limit, node.take_steps(origin, change, newcomer)).await.ok()
        });
        steps.await.ok().flatten().unwrap_or(Err(Failure::Unknown))
    }

    async fn take_steps(
        self: &Arc<Self>,
        origin: Origin,
        change: Change,
        newcomer: Option<Newcomer>,
    ) -> Result<u64, Failure> {
        let (mut changing, roster) = (Changing::new(change), self.peers.roster());
        let (mut turn, mut setbacks) = (None, 0);
        loop {
            let step = self.replica.update(|replica, now| {
                let leads = replica.leader(now) == Some(self.id());
                turn.take_if(|_| !leads);
                let may_step = !leads || turn.is_some();
                may_step.then(|| {
                    (replica.change(now, &mut changing), roster.borrow().latest().map(|it| it.0))
                })
            });
            let Some((step, basis)) = step else {
                turn = Some(self.turn_to_change.lock().await);
                self.introduce(change, newcomer.clone()).await?;
                continue;
            };
            let mut pause = POLL_INTERVAL;
            // Two changes that each need the other's node to lead would hand over to and fro for ever.
            let mut back_off = || {
                pause += self.settings.config.election_timeout.mul_f64(fastrand::f64())
                    * setbacks.min(2);
                setbacks += 1;
            };
            match step {
                ChangeStep::Done => return Ok(basis.unwrap_or_default().slot),
                ChangeStep::Refuse(objection) => return Err(Failure::Objected(objection)),
                ChangeStep::Wait => {}
                ChangeStep::Propose(epoch, members) => {
                    // An id that only the old voters have accepted must not leave with them.
                    self.propose_cluster_id().await;
                    if self.cluster_id().is_none() && self.can_all_members_choose_an_id() {
                        back_off();
                    } else {
                        self.consensus.propose_members(epoch, basis, members).await
                    }
                }
                ChangeStep::HandOver(successor) => {
                    self.consensus.hand_over(successor).await;
                    // If the successor cannot win, each further try is another outage. So that is for
                    // whoever asked to decide: another node, or `leader_priority`.
                    if origin == Origin::Peer && matches!(change, Change::Lead(_)) {
                        return Err(Failure::Unknown);
                    }
                    turn = None;
                    back_off();
                }
                ChangeStep::Forward(_) if origin == Origin::Peer => return Err(Failure::Unknown),
                ChangeStep::Forward(leader) => {
                    let request = Request::Change(change, newcomer.clone());
                    let deadline = &mut RequestDeadline::new(self, Origin::Client);
                    match self.ask_leader(leader, &request, deadline).await {
                        Ok(Reply::Changed(slot)) => return Ok(slot),
                        Err(failure @ Failure::Objected(_)) => return Err(failure),
                        _ => back_off(),
                    }
                }
            }
            sleep(pause).await;
        }
    }

    async fn introduce(&self, change: Change, newcomer: Option<Newcomer>) -> Result<(), Failure> {
        let (Change::Add(id), Some(newcomer)) = (change, newcomer) else { return Ok(()) };
        match newcomer {
            Newcomer::Expected(address) => self.peers.directory.expect_at(id, address).await,
            Newcomer::Knocking(gossip) => {
                if !self.peers.directory.learn(id, gossip.only_of(id)).await {
                    return Err(Failure::Objected(ChangeRefusal::Retired(id)));
                }
            }
        }
        Ok(())
    }
}

/// A leader that was lost halfway through a change of voters leaves two sets of them, and every
/// write would need a majority of both. Raft may then also elect the node that was losing its vote.
pub async fn finish_changes(node: Arc<Node>) {
    loop {
        node.unfinished.notified().await;
        let _ = node.change_for(Origin::Peer, Change::Finish, None).await;
    }
}
