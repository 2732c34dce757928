//! Proposes the cluster's id until one is chosen. [`IdAcceptor`] has the other half of the protocol.
//!
//! Any member may propose, so a new cluster has its id before it elects a leader. A cluster of the
//! first release gets one once a majority of its voters has been upgraded. Nodes that took no part
//! hear the id in the handshake.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use serde::{Deserialize, Serialize};
use tokio::time::sleep;
use tracing::info;

use super::Node;
use crate::cad::{Members, NodeId};
use crate::peer::{self, Connection, Incoming, Lane};
use crate::store::{ClusterId, IdAcceptor, IdBallot, IdMessage, Position};

const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

#[derive(Serialize, Deserialize)]
pub struct Request {
    /// Where in the log the proposer has its members from.
    members_at: Position,
    message: IdMessage,
}

/// `None` from a node that goes by other members. Majorities of different members need not
/// overlap, and could each choose an id.
type Reply = Option<IdAcceptor>;

impl Node {
    /// `None` until it is known. It never changes afterwards.
    pub fn cluster_id(&self) -> Option<ClusterId> {
        self.peers.cluster.id()
    }

    /// Returns once the id is known.
    pub(super) async fn agree_on_cluster_id(self: Arc<Self>) {
        tokio::select! {
            biased;
            () = self.peers.cluster.id_known() => {}
            () = self.keep_proposing() => {}
        }
        self.cluster_id().inspect(|id| info!("the cluster's id is {id}"));
    }

    /// Proposers that overlap overrule each other, and on slow disks could do so for ever. So they
    /// start in the order of their ids, give way to one that is making progress, and back off at
    /// random by as long as an attempt by each would take.
    async fn keep_proposing(self: &Arc<Self>) {
        let (ids, cluster) = (self.status().members.ids(), &self.peers.cluster);
        let turn = self.settings.config.election_timeout / 2;
        let (mut wait, mut pause) = (turn * ids.range(..self.id()).count() as u32, FIRST_PAUSE);
        loop {
            let before = cluster.acceptor();
            sleep(wait).await;
            if cluster.acceptor() != before {
                wait += turn;
                continue;
            }
            let started = Instant::now();
            self.propose_cluster_id().await;
            wait = (pause + started.elapsed() * ids.len() as u32).mul_f64(fastrand::f64());
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }

    /// One attempt. It ends early if it is overruled, or hears that an id has been chosen.
    pub(super) async fn propose_cluster_id(self: &Arc<Self>) -> Option<()> {
        let _turn = self.turn_to_propose_id.lock().await;
        let (members_at, members) = self.peers.roster().borrow().latest().cloned()?;
        let poll = |message| self.poll_majority(&members, Request { members_at, message });

        // This node's own promise is among the replies, so it never uses a ballot twice.
        let rounds = poll(IdMessage::Ask).await?.into_iter().map(|it| it.promised.round);
        let ballot = IdBallot { round: rounds.max()?.checked_add(1)?, proposer: self.id() };
        let promises = poll(IdMessage::Prepare(ballot)).await?;
        let own = ClusterId::proposed_by(self.peers.directory.disk(self.id())?);
        let id = IdAcceptor::id_to_propose(&promises, own);
        poll(IdMessage::Accept(ballot, id)).await?;

        for to in members.ids().into_iter().filter(|&to| to != self.id()) {
            let (node, message) = (self.clone(), IdMessage::Chosen(id));
            tokio::spawn(async move { node.ask(to, &Request { members_at, message }).await });
        }
        self.peers.cluster.receive(IdMessage::Chosen(id)).await;
        Some(())
    }

    /// Whether any majority that could commit a change could also choose the id. A node of the first
    /// release takes no part, so with one of those a change that waited for the id might never end.
    pub(super) fn can_all_members_choose_an_id(&self) -> bool {
        let ids = self.peers.roster().borrow().members().ids();
        ids.into_iter().all(|id| id == self.id() || self.peers.has_greeted(id))
    }

    /// The replies of this node and of a majority, if those agree to the message.
    async fn poll_majority(&self, members: &Members, request: Request) -> Option<Vec<IdAcceptor>> {
        let own = self.peers.cluster.receive(request.message).await;
        if own.chosen.is_some() || !own.agrees_to(request.message) {
            return None;
        }
        let (request, mut agreed) = (&request, BTreeMap::from([(self.id(), own)]));
        let others = members.ids().into_iter().filter(|&to| to != self.id());
        let mut replies: FuturesUnordered<_> =
            others.map(|to| async move { (to, self.ask(to, request).await) }).collect();
        while members.reached(|voter| agreed.contains_key(&voter)) != Some(true) {
            match replies.next().await? {
                (_, Some(IdAcceptor { chosen: Some(id), .. })) => {
                    self.peers.cluster.receive(IdMessage::Chosen(id)).await;
                    return None;
                }
                (from, Some(reply)) if reply.agrees_to(request.message) => {
                    agreed.insert(from, reply);
                }
                _ => {}
            }
        }
        Some(agreed.into_values().collect())
    }

    async fn ask(&self, to: NodeId, request: &Request) -> Reply {
        // A node of the first release knows no such lane, and would log the call as malformed.
        if !self.peers.has_greeted(to) {
            return None;
        }
        Connection::call_once(&self.peers, to, Lane::ClusterId, request).await.ok()?
    }

    pub(super) async fn answer_proposer(&self, incoming: Incoming) -> peer::Error {
        let handle = |Request { members_at, message }| async move {
            let ours = self.peers.roster().borrow().latest().map(|(position, _)| *position);
            let is_settled = self.cluster_id().is_some() || matches!(message, IdMessage::Chosen(_));
            Ok::<Reply, _>(match is_settled || ours == Some(members_at) {
                true => Some(self.peers.cluster.receive(message).await),
                false => None,
            })
        };
        incoming.serve(handle).await
    }
}
