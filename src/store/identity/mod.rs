//! Whose a data directory is, and what its node has learnt of the others outside Raft.

mod cluster_file;
mod cluster_id;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use self::cluster_file::ClusterFile;
pub use self::cluster_id::{ClusterId, IdAcceptor, IdBallot, IdMessage};
use super::{Directory, on_disk};
use crate::cad::{Config, NodeId};

/// Ids are never forgotten, since none may be used twice. This is how many a cluster can go through.
const MAX_IDS: usize = 2000;

/// Drawn when a directory is made, so that a wiped node cannot pass for its former self. No client
/// ever sees one, so it is also the key with which a node signs contexts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DiskId(pub u64);

/// The settings on which leases rest, and on which all members must therefore agree.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Timeouts {
    pub election: Duration,
    pub mark_out: Duration,
    pub removal: Duration,
}

impl fmt::Display for Timeouts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { election, mark_out, removal } = self;
        write!(f, "--election-timeout {election:?} --mark-out-timeout {mark_out:?} ")?;
        write!(f, "--removal-timeout {removal:?}")
    }
}

impl From<&Config> for Timeouts {
    fn from(config: &Config) -> Self {
        Self {
            election: config.election_timeout,
            mark_out: config.mark_out_timeout,
            removal: config.removal_timeout,
        }
    }
}

/// Where a node listens for peers. These stay out of the log, so that a node can move without a
/// majority.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Address {
    /// Raised by the node itself when it moves. Zero for what an operator said of it.
    pub revision: u64,
    pub host_and_port: String,
}

/// What nodes pass on to each other as they connect.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Gossip {
    /// The first voters. Empty until a node that joins has reached the cluster.
    pub founders: BTreeSet<NodeId>,
    pub disks: BTreeMap<NodeId, DiskId>,
    pub addresses: BTreeMap<NodeId, Address>,
}

impl Gossip {
    /// Whether its node is part of a founded cluster. Founders record each other's disks only as
    /// they found it, and a sole founder needs nobody.
    pub fn is_founded(&self) -> bool {
        self.founders.len() == 1 || (self.founders.len() > 1 && self.disks.len() > 1)
    }

    /// Whether both know a disk for this node, and not the same one.
    pub fn has_other_disk_for(&self, id: NodeId, other: &Self) -> bool {
        self.disks.get(&id).zip(other.disks.get(&id)).is_some_and(|(one, other)| one != other)
    }

    pub fn only_of(mut self, id: NodeId) -> Self {
        self.disks.retain(|&other, _| other == id);
        self.addresses.retain(|&other, _| other == id);
        self
    }

    /// `None` if the two disagree about the disk of either, or of a founder, which tells clusters
    /// apart. Two that differ only over some newcomer must still work together, to remove it.
    pub fn merged(&self, [own_id, their_id]: [NodeId; 2], theirs: Self) -> Option<Self> {
        let mut merged = self.clone();
        if merged.founders.is_empty() {
            merged.founders = theirs.founders;
        }
        for (id, disk) in theirs.disks {
            let matters = id == own_id || id == their_id || merged.founders.contains(&id);
            (*merged.disks.entry(id).or_insert(disk) == disk || !matters).then_some(())?;
        }
        for (id, address) in theirs.addresses.into_iter().filter(|it| it.0 != own_id) {
            let later = merged.addresses.get(&id).is_none_or(|it| it.revision < address.revision);
            if later && crate::support::address::parse(&address.host_and_port).is_ok() {
                merged.addresses.insert(id, address);
            }
        }
        (merged.disks.len().max(merged.addresses.len()) <= MAX_IDS).then_some(merged)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Identity {
    pub id: NodeId,
    gossip: Gossip,
    /// The slot of committed members that included this node. Zero for a founder.
    member_since: Option<u64>,
    timeouts: Timeouts,
    /// How long leases from a run with other timeouts may outlive that run.
    inherited_hold: Duration,
    pub state_generation: u64,
}

impl Identity {
    pub fn new(id: NodeId, founders: BTreeSet<NodeId>, timeouts: Timeouts) -> Self {
        let member_since = founders.contains(&id).then_some(0);
        let mut random = [0; 8];
        aws_lc_rs::rand::fill(&mut random).expect("the kernel has randomness");
        let disks = [(id, DiskId(u64::from_be_bytes(random)))].into();
        let gossip = Gossip { founders, disks, addresses: BTreeMap::new() };
        let inherited_hold = Duration::ZERO;
        Self { id, gossip, member_since, timeouts, inherited_hold, state_generation: 1 }
    }

    pub fn run_with(&mut self, timeouts: Timeouts) {
        let earlier = std::mem::replace(&mut self.timeouts, timeouts);
        if earlier != timeouts {
            self.inherited_hold = self.inherited_hold.max(earlier.election + earlier.removal);
        }
    }
}

impl Directory {
    pub fn gossip(&self) -> Gossip {
        self.identity.lock().gossip.clone()
    }

    pub fn founders(&self) -> BTreeSet<NodeId> {
        self.identity.lock().gossip.founders.clone()
    }

    pub fn address(&self, id: NodeId) -> Option<String> {
        Some(self.identity.lock().gossip.addresses.get(&id)?.host_and_port.clone())
    }

    /// `None` if no node with this id has ever connected.
    pub fn disk(&self, id: NodeId) -> Option<DiskId> {
        self.identity.lock().gossip.disks.get(&id).copied()
    }

    pub fn member_since(&self) -> Option<u64> {
        self.identity.lock().member_since
    }

    /// Whether this node is a founder that has never been part of a founded cluster.
    pub fn is_empty_founder(&self) -> bool {
        let identity = self.identity.lock();
        identity.member_since == Some(0) && !identity.gossip.is_founded()
    }

    /// Whether this node has founded a cluster, or has been admitted to one.
    pub fn has_cluster(&self) -> bool {
        self.member_since().is_some() && !self.is_empty_founder()
    }

    /// Records what a peer knows, unless it disagrees with this node about a disk.
    pub async fn learn(self: &Arc<Self>, from: NodeId, theirs: Gossip) -> bool {
        {
            let Identity { id, gossip, .. } = &*self.identity.lock();
            match gossip.merged([*id, from], theirs.clone()) {
                Some(merged) if merged != *gossip => {}
                merged => return merged.is_some(),
            }
        }
        self.change(move |it| {
            it.gossip.merged([it.id, from], theirs).map(|new| it.gossip = new).is_some()
        })
        .await
    }

    pub async fn move_to(self: &Arc<Self>, host_and_port: String) {
        self.change(|Identity { id, gossip, .. }| {
            let known = gossip.addresses.get(id);
            if known.is_none_or(|known| known.host_and_port != host_and_port) {
                let revision = known.map_or(1, |known| known.revision + 1);
                gossip.addresses.insert(*id, Address { revision, host_and_port });
            }
        })
        .await;
    }

    /// What an operator says of a node holds until the node itself is heard from.
    pub async fn expect_at(self: &Arc<Self>, id: NodeId, host_and_port: String) {
        self.change(move |Identity { gossip: Gossip { addresses, .. }, .. }| {
            let open = addresses.get(&id).map_or(addresses.len() < MAX_IDS, |it| it.revision == 0);
            if open && crate::support::address::parse(&host_and_port).is_ok() {
                addresses.insert(id, Address { revision: 0, host_and_port });
            }
        })
        .await;
    }

    pub async fn on_admitted(self: &Arc<Self>, slot: u64) {
        self.change(move |identity| identity.member_since = Some(slot)).await;
    }

    /// How long after its start the node must not vote.
    pub fn vote_hold(&self) -> Duration {
        let identity = self.identity.lock();
        identity.timeouts.election.max(identity.inherited_hold)
    }

    pub async fn on_vote_hold_passed(self: &Arc<Self>) {
        self.change(|identity| identity.inherited_hold = Duration::ZERO).await;
    }

    async fn change<T: Send + 'static>(
        self: &Arc<Self>,
        change: impl FnOnce(&mut Identity) -> T + Send + 'static,
    ) -> T {
        let directory = self.clone();
        on_disk(move || directory.rewrite(change)).await
    }
}

#[cfg(test)]
mod tests {
    use tempfile::TempDir;

    use super::*;

    const SLOW: Timeouts = Timeouts {
        election: Duration::from_secs(3),
        mark_out: Duration::from_secs(1),
        removal: Duration::from_secs(5),
    };

    fn gossip(disk: u64, revision: u64, host_and_port: &str) -> Gossip {
        let address = Address { revision, host_and_port: host_and_port.into() };
        let (disks, addresses) = ([(2, DiskId(disk))].into(), [(2, address)].into());
        Gossip { founders: [1, 2].into(), disks, addresses }
    }

    #[test]
    fn the_identity_keeps_its_encoding() {
        let identity = Identity {
            id: 1,
            gossip: gossip(9, 6, "a"),
            member_since: Some(8),
            timeouts: SLOW,
            inherited_hold: Duration::from_nanos(7),
            state_generation: 4,
        };
        let golden = [1, 2, 1, 2, 1, 2, 9, 1, 2, 6, 1, b'a', 1, 8, 3, 0, 1, 0, 5, 0, 0, 7, 4];
        crate::support::codec::assert_golden(&identity, &golden);
    }

    #[test]
    fn an_address_gives_way_only_to_a_later_one_and_a_disk_to_none() {
        let known = gossip(9, 2, "known:1");
        assert_eq!(known.merged([1, 3], gossip(9, 3, "later:1")), Some(gossip(9, 3, "later:1")));
        assert_eq!(known.merged([1, 3], gossip(9, 1, "earlier:1")), Some(known.clone()));
        assert_eq!(known.merged([2, 3], gossip(9, 3, "hearsay:1")), Some(known.clone()));
        assert_eq!(known.merged([1, 3], gossip(8, 3, "wiped:1")), None);
    }

    #[test]
    fn only_a_newcomer_itself_is_refused_over_its_disk() {
        let [ours, theirs] =
            [9, 8].map(|disk| Gossip { founders: [1, 3].into(), ..gossip(disk, 1, "a:1") });
        assert_eq!(ours.merged([1, 3], theirs.clone()), Some(ours.clone()));
        assert_eq!(ours.merged([1, 2], theirs), None);
    }

    #[tokio::test]
    async fn the_vote_hold_outlasts_the_leases_of_a_run_with_longer_timeouts() {
        let root = TempDir::new().unwrap();
        let open = |timeouts| Directory::open(root.path(), 1, [1].into(), timeouts).unwrap();
        let hold = |timeouts| open(timeouts).vote_hold().as_secs();
        let quick = Timeouts { election: Duration::ZERO, ..SLOW };
        assert_eq!([hold(SLOW), hold(quick), hold(quick)], [3, 8, 8]);

        open(quick).on_vote_hold_passed().await;
        assert_eq!(hold(quick), 0);
    }
}
