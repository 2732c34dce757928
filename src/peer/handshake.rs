//! The first frame each way: who is on each end, and what they know of the others.
//!
//! Raft trusts a voter to remember what it has promised and stored. So each node has a random
//! disk id, and nodes pass on all the disk ids that they know. A wiped node, or one with another
//! cluster's directory, then shows up as a disagreement, before Raft hears from it.
//!
//! A caller need not be a member as far as the callee knows, which may be far behind.

use std::io::{self, ErrorKind};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::net::TcpStream;

use super::greeting::Greeting;
use super::wire::Wire;
use super::{Error, Incoming, Lane, Peers, Release, version_1};
use crate::cad::{Members, NodeId};
use crate::store::{Gossip, IdMessage, Position, Timeouts};

const MAX_HELLO_BYTES: usize = 64 << 10;
const TIME_LIMIT: Duration = Duration::from_secs(3);

#[derive(Serialize, Deserialize)]
pub struct Hello {
    pub(super) from: NodeId,
    /// `None` from a newcomer.
    to: Option<NodeId>,
    lane: Lane,
    timeouts: Timeouts,
    /// Has no founders if the callee has no cluster to offer.
    pub(super) gossip: Gossip,
    /// Tells a node that it was removed, which the log no longer can.
    committed: Option<(Position, Members)>,
}

impl Hello {
    pub(super) fn check_sender(&self, expected: Option<NodeId>) -> Result<(), Error> {
        match expected.is_none_or(|id| id == self.from) {
            true => Ok(()),
            false => {
                Err(Error::Refused(format!("node {} answers there; check --peers", self.from)))
            }
        }
    }

    /// For an id that the sender's cluster is known to have had.
    pub(super) fn has_removed(&self, id: NodeId) -> bool {
        self.committed.as_ref().is_some_and(|(_, members)| !members.contains(id))
    }
}

/// A connection, and what the other end has said. None of that has been checked yet.
pub(super) struct Meeting {
    wire: Wire,
    pub hello: Hello,
    /// `None` from a node of the first release.
    greeting: Option<Greeting>,
}

impl Peers {
    pub(super) async fn dial(&self, to: NodeId, lane: Lane) -> Result<Wire, Error> {
        let unknown = || io::Error::new(ErrorKind::NotFound, "its address is not known");
        self.greet(&self.address(to).ok_or_else(unknown)?, Some(to), lane).await
    }

    pub(super) async fn greet(
        &self,
        address: &str,
        to: Option<NodeId>,
        lane: Lane,
    ) -> Result<Wire, Error> {
        let stream = self.reach(address).await?;
        let Meeting { wire, hello: theirs, greeting } =
            self.call_over(stream, address, to, lane).await?;
        theirs.check_sender(to)?;
        to.inspect(|&id| self.note_cluster_of(id, &theirs));
        if theirs.gossip.founders.is_empty() {
            return Err(no_cluster_yet());
        }
        self.halt_if_disowned(&theirs);
        self.check(&theirs)?;
        self.check_release(theirs.from, greeting.as_ref())?;
        self.learn(theirs.from, theirs.gossip, greeting).await?;
        self.notice_removal(theirs.committed.as_ref());
        Ok(wire)
    }

    pub(super) async fn call_over(
        &self,
        stream: TcpStream,
        address: &str,
        to: Option<NodeId>,
        lane: Lane,
    ) -> Result<Meeting, Error> {
        in_time(async {
            let mut wire = self.initiate(stream, address).await?;
            wire.say(&self.hello(to, lane)).await?;
            let theirs = wire.reader.next(MAX_HELLO_BYTES).await?;
            self.finish_meeting(wire, theirs).await
        })
        .await
    }

    pub(super) async fn answer(&self, stream: TcpStream) -> Result<Incoming, Error> {
        let has_cluster = self.directory.has_cluster();
        let Meeting { wire, hello: theirs, greeting } = in_time(async {
            let mut wire = self.accept(stream).await?;
            let theirs: Hello = wire.reader.next(MAX_HELLO_BYTES).await?;
            let mut ours = self.hello(Some(theirs.from), theirs.lane);
            // Any other caller would take this node for a member, and record its disk.
            let between_founders = theirs.lane == Lane::Join
                && theirs.gossip.founders.contains(&theirs.from)
                && ours.gossip.founders.contains(&self.id);
            ours.gossip.founders.retain(|_| has_cluster || between_founders);
            // Even to a caller that is about to be refused, so that it can tell its operator why.
            wire.say(&ours).await?;
            self.finish_meeting(wire, theirs).await
        })
        .await?;
        if !has_cluster {
            return Err(no_cluster_yet());
        }
        self.check(&theirs)?;
        self.check_release(theirs.from, greeting.as_ref())?;
        let Hello { from, lane, gossip, .. } = theirs;
        // A newcomer is for the leader to record. Members could each take another for the same id.
        if lane != Lane::Join {
            self.learn(from, gossip.clone(), greeting).await?;
        }
        Ok(Incoming { from, lane, introduction: gossip.only_of(from), wire })
    }

    async fn finish_meeting(&self, mut wire: Wire, mut hello: Hello) -> Result<Meeting, Error> {
        let greeting = match version_1::take_offer(&mut hello.gossip) {
            true => Some(self.exchange_greetings(&mut wire).await?),
            false => None,
        };
        Ok(Meeting { wire, hello, greeting })
    }

    fn hello(&self, to: Option<NodeId>, lane: Lane) -> Hello {
        let (mut gossip, contacts) = (self.directory.gossip(), self.contacts());
        gossip.addresses.retain(|id, _| *id == self.id || contacts.contains(id));
        version_1::offer_greeting(&mut gossip);
        let committed = self.roster.borrow().committed.clone();
        Hello { from: self.id, to, lane, timeouts: self.timeouts, gossip, committed }
    }

    fn check_ids(&self, Hello { from, to, lane, gossip, .. }: &Hello) -> Result<(), Error> {
        let (ours, theirs) = (self.directory.founders(), &gossip.founders);
        let joining = *lane == Lane::Join && (ours.is_empty() || theirs.is_empty());
        let reason = if *theirs != ours && !joining {
            format!("node {from} has the founders {theirs:?}, and this node {ours:?}")
        } else if let Some(to) = to.filter(|&to| to != self.id) {
            format!("node {from} takes this address for that of node {to}")
        } else if *from == self.id || !gossip.disks.contains_key(from) {
            format!("it claims to be node {from}")
        } else {
            return Ok(());
        };
        Err(Error::Refused(format!("{reason}; check --id, --peers and --data-dir on both")))
    }

    pub(super) fn check(&self, theirs: &Hello) -> Result<(), Error> {
        self.check_cluster(theirs)?;
        self.check_ids(theirs)?;
        let (from, timeouts, ours) = (theirs.from, theirs.timeouts, self.timeouts);
        if timeouts != ours {
            return Err(Error::Refused(format!(
                "node {from} has {timeouts}, and this node {ours}. Leases are safe only if these \
                 are equal, so restart the nodes that have the old ones"
            )));
        }
        Ok(())
    }

    async fn learn(
        &self,
        from: NodeId,
        gossip: Gossip,
        greeting: Option<Greeting>,
    ) -> Result<(), Error> {
        if !self.directory.learn(from, gossip).await {
            return Err(Error::Refused(format!(
                "node {from} and this node disagree on which data directories are members: one of \
                 the two has lost its own, or has an id that another node had first"
            )));
        }
        self.releases.lock().insert(from, Release::of(greeting.as_ref()));
        let leader_priority = greeting.as_ref().map_or(0, |it| it.leader_priority);
        self.leader_priorities.lock().insert(from, leader_priority);
        if let Some(id) = greeting.and_then(|it| it.cluster_id) {
            let ours = self.cluster.receive(IdMessage::Chosen(id)).await.chosen;
            // The disk ids agree, so this is one cluster, and refusing the peer would only split it.
            if let Some(ours) = ours.filter(|&ours| ours != id) {
                self.complain(format!(
                    "node {from} has the cluster id {id}, and this node {ours}, though they are \
                     members of one cluster. Clients that name both will refuse them, so replace \
                     the node whose id differs from the others'"
                ));
            }
        }
        Ok(())
    }
}

fn no_cluster_yet() -> Error {
    io::Error::other("it is part of no cluster yet").into()
}

async fn in_time<T>(exchange: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    let outcome = tokio::time::timeout(TIME_LIMIT, exchange).await;
    outcome.map_err(|_| io::Error::new(ErrorKind::TimedOut, "the handshake timed out"))?
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::DiskId;

    #[test]
    fn a_hello_keeps_its_encoding() {
        let [election, mark_out, removal] = [3, 1, 5].map(Duration::from_secs);
        let disks = [(1, DiskId(9))].into();
        let hello = Hello {
            from: 1,
            to: Some(2),
            lane: Lane::Join,
            timeouts: Timeouts { election, mark_out, removal },
            gossip: Gossip { founders: [2].into(), disks, ..Gossip::default() },
            committed: Some((Position { term: 3, slot: 4 }, [2].into_iter().collect())),
        };
        let golden = [1, 1, 2, 5, 3, 0, 1, 0, 5, 0, 1, 2, 1, 1, 9, 0, 1, 3, 4, 1, 1, 2, 0];
        crate::support::codec::assert_golden(&hello, &golden);
    }
}
