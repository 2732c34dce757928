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

use super::wire::Wire;
use super::{Error, Incoming, Lane, Peers};
use crate::cad::{Members, NodeId};
use crate::exit::halt;
use crate::store::{Gossip, Position, Timeouts};

const MAX_HELLO_BYTES: usize = 64 << 10;
const TIME_LIMIT: Duration = Duration::from_secs(3);

#[derive(Serialize, Deserialize)]
pub struct Hello {
    from: NodeId,
    /// `None` from a newcomer.
    to: Option<NodeId>,
    lane: Lane,
    timeouts: Timeouts,
    gossip: Gossip,
    /// Tells a node that it was removed, which the log no longer can.
    committed: Option<(Position, Members)>,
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
        let (wire, theirs) = in_time(async {
            let mut wire = self.connect(address).await?;
            wire.say(&self.hello(to, lane)).await?;
            let theirs: Hello = wire.reader.next(MAX_HELLO_BYTES).await?;
            Ok((wire, theirs))
        })
        .await?;
        if to.is_some_and(|to| to != theirs.from) {
            let found = theirs.from;
            return Err(Error::Refused(format!("node {found} answers there; check --peers")));
        }
        if theirs.gossip.founders.is_empty() {
            return Err(still_joining());
        }
        self.halt_if_disowned(&theirs);
        self.check(&theirs)?;
        self.learn(theirs.from, theirs.gossip).await?;
        self.notice_removal(theirs.committed.as_ref());
        Ok(wire)
    }

    pub(super) async fn answer(&self, stream: TcpStream) -> Result<Incoming, Error> {
        let is_member = self.directory.member_since().is_some();
        let (wire, theirs) = in_time(async {
            let mut wire = self.accept(stream).await?;
            let theirs: Hello = wire.reader.next(MAX_HELLO_BYTES).await?;
            let mut ours = self.hello(Some(theirs.from), theirs.lane);
            ours.gossip.founders.retain(|_| is_member);
            // Even to a caller that is about to be refused, so that it can tell its operator why.
            wire.say(&ours).await?;
            Ok((wire, theirs))
        })
        .await?;
        if !is_member {
            return Err(still_joining());
        }
        self.check(&theirs)?;
        let Hello { from, lane, gossip, .. } = theirs;
        // A newcomer is for the leader to record. Members could each take another for the same id.
        if lane != Lane::Join {
            self.learn(from, gossip.clone()).await?;
        }
        Ok(Incoming { from, lane, introduction: gossip.only_of(from), wire })
    }

    fn hello(&self, to: Option<NodeId>, lane: Lane) -> Hello {
        let (mut gossip, contacts) = (self.directory.gossip(), self.contacts());
        gossip.addresses.retain(|id, _| *id == self.id || contacts.contains(id));
        let committed = self.roster.borrow().committed.clone();
        Hello { from: self.id, to, lane, timeouts: self.timeouts, gossip, committed }
    }

    fn check_ids(&self, Hello { from, to, lane, gossip, .. }: &Hello) -> Result<(), Error> {
        let (ours, theirs) = (self.directory.founders(), &gossip.founders);
        let joining = *lane == Lane::Join && (ours.is_empty() || theirs.is_empty());
        let reason = if *theirs != ours && !joining {
            format!(
                "node {from} is of a cluster that the nodes {theirs:?} founded, and this node of {ours:?}"
            )
        } else if let Some(to) = to.filter(|&to| to != self.id) {
            format!("node {from} takes this address for that of node {to}")
        } else if *from == self.id || !gossip.disks.contains_key(from) {
            format!("it claims to be node {from}")
        } else {
            return Ok(());
        };
        Err(Error::Refused(format!("{reason}; check --id, --peers and --data-dir on both")))
    }

    fn check(&self, theirs: &Hello) -> Result<(), Error> {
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

    async fn learn(&self, from: NodeId, gossip: Gossip) -> Result<(), Error> {
        if !self.directory.learn(from, gossip).await {
            return Err(Error::Refused(format!(
                "node {from} and this node disagree on which disks are members: one of them was \
                 wiped, or has the data directory of another cluster"
            )));
        }
        Ok(())
    }

    /// Only a peer that this node dialled is believed, so a stranger cannot stop it.
    fn halt_if_disowned(&self, theirs: &Hello) {
        let (id, ours, members) =
            (self.id, self.directory.gossip(), self.roster.borrow().members());
        // The only founder has data without ever having met a peer.
        let has_no_past = self.directory.member_since().is_none()
            || (ours.disks.len() == 1 && ours.founders.len() > 1);
        let related = has_no_past || theirs.gossip.founders == ours.founders;
        let mut disowned_by = self.disowned_by.lock();
        if !related
            || theirs.gossip.disks.get(&id).is_none_or(|disk| Some(disk) == ours.disks.get(&id))
        {
            disowned_by.remove(&theirs.from);
            return;
        }
        disowned_by.insert(theirs.from);
        // Between two nodes that both have a past, either could be the stranger.
        if has_no_past || members.reached(|voter| !disowned_by.contains(&voter)) == Some(false) {
            halt(format_args!(
                "the cluster knows node {id} by another data directory: this one was wiped, or is \
                 another cluster's. A voter that has forgotten its data could lose writes that \
                 were read. Start it on its own directory. If that is gone, start a node with a \
                 new id, an empty directory and --join, and run `ratchet members replace`"
            ));
        }
    }
}

fn still_joining() -> Error {
    io::Error::other("it has not joined a cluster yet").into()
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
        crate::codec::assert_golden(&hello, &golden);
    }
}
