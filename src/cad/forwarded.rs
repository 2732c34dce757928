//! The writes that a follower has passed to the leader, and does not have in its own log yet.
//!
//! A read through the same follower must not miss them (G4), so their addresses are marked. The
//! marks hold no values. Replies from the leader arrive in any order, and the values of one update
//! without those of the update before it would show a state that never existed.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Address, KeyRange, Update};
use crate::types::Index;

/// Beyond this a reply names no addresses, so that it has room for its values.
const MAX_FOOTPRINT_WEIGHT: usize = 256 << 10;
/// Beyond this the follower trades its marks for one that covers every address.
const MAX_MARKS: usize = 16_384;

/// The addresses that an update wrote.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Footprint {
    Addresses(Vec<Address>),
    /// There are too many to name, so any address may be one of them.
    Everything,
}

impl Footprint {
    pub fn of(update: &Update) -> Self {
        let weight = update.iter().map(|write| 32 + write.address.key.as_bytes().len());
        match weight.sum() {
            ..=MAX_FOOTPRINT_WEIGHT => {
                Self::Addresses(update.iter().map(|write| write.address.clone()).collect())
            }
            _ => Self::Everything,
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct ForwardedWrites {
    latest: BTreeMap<Address, Index>,
    /// The mark on every address.
    everything: Option<Index>,
}

impl ForwardedWrites {
    pub fn mark(&mut self, index: Index, footprint: Footprint) {
        let Footprint::Addresses(addresses) = footprint else {
            self.everything = self.everything.max(Some(index));
            return;
        };
        for address in addresses {
            let mark = self.latest.entry(address).or_default();
            *mark = index.max(*mark);
        }
        if self.latest.len() > MAX_MARKS {
            self.everything = self.everything.max(self.latest.values().copied().max());
            self.latest.clear();
        }
    }

    /// Everything up to `persisted` is in the pending set with its value, or applied, or lost.
    pub fn release(&mut self, persisted: Index) {
        self.latest.retain(|_, index| *index > persisted);
        self.everything.take_if(|index| *index <= persisted);
    }

    pub fn get(&self, address: &Address) -> Option<Index> {
        self.latest.get(address).copied().max(self.everything)
    }

    pub fn everything(&self) -> Option<Index> {
        self.everything
    }

    pub fn highest_in(&self, range: &KeyRange) -> Option<Index> {
        range.select(&self.latest).map(|(_, &index)| index).max().max(self.everything)
    }
}
