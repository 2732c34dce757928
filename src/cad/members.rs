//! Who belongs to the cluster, and what counts as a majority of them.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::NodeId;

/// Voters and learners together.
pub const MAX_MEMBERS: usize = 15;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Members {
    /// Two sets while the voters change, the new one last. None on a node that has yet to join.
    pub voters: Vec<BTreeSet<NodeId>>,
    /// They get the log and hold read leases, and have no vote.
    pub learners: BTreeSet<NodeId>,
}

impl FromIterator<NodeId> for Members {
    fn from_iter<I: IntoIterator<Item = NodeId>>(voters: I) -> Self {
        let voters = Some(BTreeSet::from_iter(voters)).filter(|it| !it.is_empty());
        Self { voters: voters.into_iter().collect(), learners: BTreeSet::new() }
    }
}

impl Members {
    pub fn ids(&self) -> BTreeSet<NodeId> {
        self.voters.iter().flatten().chain(&self.learners).copied().collect()
    }

    pub fn contains(&self, id: NodeId) -> bool {
        self.is_voter(id) || self.learners.contains(&id)
    }

    pub fn is_voter(&self, id: NodeId) -> bool {
        self.voters.iter().any(|set| set.contains(&id))
    }

    pub fn is_changing(&self) -> bool {
        self.voters.len() > 1
    }

    /// The voters once any change under way has ended.
    pub fn new_voters(&self) -> BTreeSet<NodeId> {
        self.voters.last().cloned().unwrap_or_default()
    }

    /// The same nodes with these voters. The others are learners.
    pub fn with_voters(&self, voters: Vec<BTreeSet<NodeId>>) -> Self {
        let mut learners = self.ids();
        learners.retain(|id| !voters.iter().any(|set| set.contains(id)));
        Self { voters, learners }
    }

    /// The highest value that a majority has reached: a majority of both sets, if there are two.
    pub fn reached<T: Ord>(&self, value: impl Fn(NodeId) -> T) -> Option<T> {
        let in_set = |set: &BTreeSet<NodeId>| {
            let mut values: Vec<T> = set.iter().map(|&id| value(id)).collect();
            values.sort_unstable();
            values.into_iter().nth_back(set.len() / 2)
        };
        self.voters.iter().map(in_set).min().flatten()
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::{btree_set, vec};
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::types::seeded())]

        #[test]
        fn reached_agrees_with_counting_heads(
            voters in vec(btree_set(0..7_u64, 1..7), 1..=2),
            values in vec(0..5_u8, 7),
        ) {
            let has_majority = |least: &u8| voters.iter().all(|set| {
                2 * set.iter().filter(|&&id| values[id as usize] >= *least).count() > set.len()
            });
            let members = Members::from_iter(0..7).with_voters(voters.clone());
            assert_eq!(members.reached(|id| values[id as usize]), (0..5).rfind(has_majority));
        }
    }
}
