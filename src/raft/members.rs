//! Keeps the peers and the replica on the members that Raft goes by, and proposes new ones.

use std::sync::Arc;

use openraft::EntryPayload;
use openraft::raft::Precondition;

use super::{Consensus, Host};
use crate::cad::Members;
use crate::peer::Peers;
use crate::store::{Position, Roster};

#[derive(Clone)]
pub struct Registrar {
    pub host: Arc<dyn Host>,
    pub peers: Arc<Peers>,
}

impl Registrar {
    /// Under the replica's lock, so that whoever holds that finds the two in step.
    pub fn edit(&self, edit: impl FnOnce(&mut Roster)) {
        let mut edit = Some(edit);
        self.host.update(|replica, now| {
            if let Some(edit) = edit.take() {
                let roster = self.peers.edit_roster(edit);
                replica.on_members(now, roster.members(), roster.is_committed());
            }
        });
    }
}

impl Consensus {
    /// Raft takes `members` only in `epoch`, and only if the latest are still those at `basis`.
    /// The roster shows what came of it.
    pub async fn propose_members(&self, epoch: u64, basis: Option<Position>, members: Members) {
        let preconditions = [
            Precondition::CommittedLeaderId { committed_leader_id: epoch.into() },
            Precondition::LastMembershipLogId { last_membership_log_id: basis.map(Into::into) },
        ];
        let _ =
            self.raft.append_membership(members.into(), EntryPayload::Blank, preconditions).await;
    }
}
