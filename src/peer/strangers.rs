//! What a node says and does when a peer's data does not belong with its own.

use super::handshake::Hello;
use super::{Error, Peers};
use crate::cad::NodeId;
use crate::support::exit::halt;

impl Peers {
    /// Whether the node at this member's address held another cluster's data when it last answered.
    pub fn is_of_other_cluster(&self, id: NodeId) -> bool {
        self.strangers.lock().contains(&id)
    }

    /// Refuses a peer with a cluster of its own. Either may be the one with the data that matters,
    /// so both ends use the same words, and neither is told to give way.
    pub(super) fn check_cluster(&self, theirs: &Hello) -> Result<(), Error> {
        if !self.is_stranger(theirs) {
            return Ok(());
        }
        let (from, ours, theirs) =
            (theirs.from, self.directory.founders(), &theirs.gossip.founders);
        let sign = match ours == *theirs {
            true => "the same founders began a cluster twice, on different data directories".into(),
            false => format!("the nodes {theirs:?} founded that one, and {ours:?} this one"),
        };
        Err(Error::Refused(format!(
            "node {from} holds another cluster's data: {sign}. Keep every data directory until you \
             know which cluster has the data that you want, and then stop the other"
        )))
    }

    pub(super) fn note_cluster_of(&self, id: NodeId, theirs: &Hello) {
        match self.is_stranger(theirs) {
            true => self.strangers.lock().insert(id),
            false => self.strangers.lock().remove(&id),
        };
    }

    fn is_stranger(&self, Hello { gossip: theirs, .. }: &Hello) -> bool {
        let ours = self.directory.gossip();
        let differs = |&founder: &NodeId| theirs.has_other_disk_for(founder, &ours);
        ours.is_founded()
            && theirs.is_founded()
            && (ours.founders != theirs.founders || ours.founders.iter().any(differs))
    }

    /// Stops this node if the cluster knows its id by another disk. Only a peer that this node
    /// dialled is believed, so a stranger cannot stop it.
    pub(super) fn halt_if_disowned(&self, theirs: &Hello) {
        let (id, ours) = (self.id, self.directory.gossip());
        let is_disowned = theirs.gossip.has_other_disk_for(id, &ours);
        if self.directory.member_since().is_none() {
            match is_disowned {
                true if theirs.has_removed(id) => halt(format_args!(
                    "cannot join: the cluster has had a node {id} before, which was removed or \
                     never finished joining. Ids are never used twice, so start this node with a \
                     new id and an empty directory"
                )),
                true => halt(format_args!(
                    "cannot join: the cluster has a node {id} already, on another data directory. \
                     Start this node with a new id and an empty directory. If node {id} has lost \
                     its data, then run `ratchet members replace`"
                )),
                false => return,
            }
        }
        let (members, mut disowned_by) = (self.roster.borrow().members(), self.disowned_by.lock());
        if !is_disowned || theirs.gossip.founders != ours.founders {
            disowned_by.remove(&theirs.from);
            return;
        }
        disowned_by.insert(theirs.from);
        // Between two nodes that both have a past, either could be the stranger.
        if members.reached(|voter| !disowned_by.contains(&voter)) == Some(false) {
            halt(format_args!(
                "the nodes {:?} know node {id} by another data directory, so this one holds \
                 another cluster's data. Keep it until you know that nobody needs it. To run node \
                 {id} of their cluster, check --data-dir. If that directory is gone, start a node \
                 with a new id, an empty directory and --join, and run `ratchet members replace`",
                *disowned_by
            ));
        }
    }
}
