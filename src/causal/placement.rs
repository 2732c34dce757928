//! Which partition a key is in, and which nodes hold it. Stored data depends on both.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use crate::cad::NodeId;
use crate::types::Key;

pub type PartitionId = u8;
pub const PARTITIONS: PartitionId = 32;

/// By FNV-1a.
pub fn partition_of(key: &Key) -> PartitionId {
    let step = |hash: u64, &byte: &u8| (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01b3);
    (mix(key.as_bytes().iter().fold(0xcbf2_9ce4_8422_2325, step)) % u64::from(PARTITIONS))
        as PartitionId
}

/// The members by their claim to the partition; the first few hold it. This is rendezvous hashing,
/// so a node that comes or goes moves only its own share.
pub fn ranking(partition: PartitionId, members: &BTreeSet<NodeId>) -> Vec<NodeId> {
    let mut ranking = Vec::from_iter(members.iter().copied());
    ranking.sort_by_key(|&id| Reverse(mix(mix(id).wrapping_add(partition.into()))));
    ranking
}

/// The finaliser of SplitMix64.
fn mix(mut bits: u64) -> u64 {
    bits = (bits ^ bits >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ bits >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ bits >> 31
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn placement_never_changes() {
        let key = |text: &'static str| Key::try_from(bytes::Bytes::from(text)).unwrap();
        assert_eq!(["a", "cart/17", "user00000042"].map(|it| partition_of(&key(it))), [24, 26, 8]);
        assert_eq!(
            [0, 31].map(|it| ranking(it, &[1, 2, 3, 4, 900].into())),
            [[4, 3, 900, 1, 2], [2, 1, 3, 900, 4]]
        );
    }
}
