//! The latest deletes that were applied. A deleted record leaves no other trace, and `WATCH` must
//! notice a key that was created and deleted again.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::hash::BuildHasher;

use crate::cad::Address;
use crate::types::Index;

const REMEMBERED: usize = 1 << 16;

/// It keeps hashes in place of addresses, so that long keys take no more memory than short ones.
pub struct RecentDeletes {
    latest: HashMap<u64, Index>,
    oldest_first: VecDeque<(u64, Index)>,
    /// Deletes up to here may have been forgotten.
    horizon: Index,
}

impl RecentDeletes {
    pub fn after(horizon: Index) -> Self {
        Self { latest: HashMap::new(), oldest_first: VecDeque::new(), horizon }
    }

    pub fn push(&mut self, address: &Address, index: Index) {
        let hash = self.latest.hasher().hash_one(address);
        self.latest.insert(hash, index);
        self.oldest_first.push_back((hash, index));
        if self.oldest_first.len() == REMEMBERED
            && let Some((hash, index)) = self.oldest_first.pop_front()
        {
            self.horizon = index;
            if let Entry::Occupied(latest) = self.latest.entry(hash)
                && *latest.get() == index
            {
                latest.remove();
            }
        }
    }

    pub fn may_include(&self, address: &Address, after: Index) -> bool {
        let latest = self.latest.get(&self.latest.hasher().hash_one(address));
        after < self.horizon || latest.is_some_and(|&index| index > after)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::records::tests::address;

    #[test]
    fn a_delete_is_either_remembered_or_admitted_to_be_forgotten() {
        let (mut deletes, index) = (RecentDeletes::after(Index::new(1, 5)), |it| Index::new(1, it));
        deletes.push(&address("a"), index(7));
        let suspects = |deletes: &RecentDeletes, after| {
            ["a", "b"].map(|name| deletes.may_include(&address(name), index(after)))
        };
        assert_eq!(
            [4, 6, 7].map(|it| suspects(&deletes, it)),
            [[true; 2], [true, false], [false; 2]]
        );

        (8..8 + REMEMBERED as u64).for_each(|it| deletes.push(&address("c"), index(it)));
        assert_eq!([6, 9].map(|it| suspects(&deletes, it)), [[true; 2], [false; 2]]);
        assert_eq!(deletes.latest.len(), 1);
    }
}
