//! What an empty founder finds at the address of another. `node/founding.rs` acts on it.

use std::io::ErrorKind;

use super::handshake::Hello;
use super::{Error, Lane, Peers};
use crate::cad::NodeId;
use crate::store::Gossip;

pub enum Finding {
    /// An empty founder of the same cluster.
    Empty(Gossip),
    /// A member of the cluster that this node is listed for, which has been founded without it.
    Member(Gossip),
    /// A member of a cluster that has no place for this node. The text has the cause and the remedy.
    Occupied(String),
    /// Nobody, or a node that is part of no cluster and cannot found this one.
    Absent(String),
    /// The lookup or the connection got no answer, so a node may be there. A refusal at the last
    /// known address does not make up for the lookup, since the node may have moved.
    Silent(String),
    /// Something accepted the connection and says nothing, as a node does while it recovers.
    Listening,
    /// Something answers that cannot be asked, as when only one end uses TLS.
    Unintelligible(String),
}

impl Peers {
    /// Neither end records anything, so a cluster that is never founded leaves no trace.
    pub async fn visit_founder(&self, id: NodeId, on_connected: impl FnOnce()) -> Finding {
        let Some(address) = self.address(id) else {
            return Finding::Absent("its address is not known; check --peers".into());
        };
        let refuse = |why: String| {
            self.complain(format!("refusing node {id} at {address}: {why}"));
            why
        };
        let stream = match self.reach(&address).await {
            Ok(stream) => stream,
            Err(error) if error.kind() == ErrorKind::TimedOut => {
                return Finding::Silent(error.to_string());
            }
            Err(error) => return Finding::Absent(error.to_string()),
        };
        on_connected();
        let theirs = match self.call_over(stream, &address, Some(id), Lane::Join).await {
            Ok(meeting) => meeting.hello,
            Err(Error::Refused(why)) => return Finding::Unintelligible(refuse(why)),
            Err(Error::Io(error)) if error.kind() == ErrorKind::TimedOut => {
                return Finding::Listening;
            }
            Err(error) => return Finding::Absent(error.to_string()),
        };
        if theirs.gossip.founders.is_empty() {
            return Finding::Absent("it was started with --join".into());
        }
        if theirs.gossip.is_founded() {
            return match self.why_unexpected(&theirs) {
                Some(why) => Finding::Occupied(format!("node {} at {address} {why}", theirs.from)),
                None => Finding::Member(theirs.gossip),
            };
        }
        match theirs.check_sender(Some(id)).and_then(|()| self.check(&theirs)) {
            Ok(()) => Finding::Empty(theirs.gossip),
            Err(error) => Finding::Absent(refuse(error.to_string())),
        }
    }

    /// Why the founded cluster of `theirs` does not expect this node as a late founder.
    fn why_unexpected(&self, theirs: &Hello) -> Option<String> {
        let (id, ours, founders) = (self.id, self.directory.gossip(), &theirs.gossip.founders);
        let is_known = theirs.gossip.disks.contains_key(&id);
        let join = match is_known || founders.contains(&id) {
            true => "start it with a new id, and with --join in place of --peers",
            false => "start it with --join in place of --peers",
        };
        let cause = if *founders != ours.founders {
            format!("belongs to a cluster that was founded or restored on the nodes {founders:?}")
        } else if theirs.has_removed(id) {
            format!("belongs to a cluster that has removed node {id}")
        } else if theirs.gossip.has_other_disk_for(id, &ours) {
            format!(
                "belongs to a cluster that knows node {id} by another data directory. If that \
                 still exists, check --data-dir. If that cluster has lost the data of a majority, \
                 restore it from a survivor"
            )
        } else {
            return None;
        };
        Some(format!("{cause}. To add this node to that cluster, {join}"))
    }
}
