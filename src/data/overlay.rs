//! The writes that a command has made so far.

use std::collections::BTreeMap;

use crate::cad::{Address, KeyRange, Update, Write};

#[derive(Default)]
pub struct Overlay {
    /// In the order in which they were made. One that was overwritten leaves a gap.
    writes: Vec<Option<Write>>,
    places: BTreeMap<Address, usize>,
}

impl Overlay {
    pub fn get(&self, address: &Address) -> Option<&Write> {
        self.writes[*self.places.get(address)?].as_ref()
    }

    /// In the order of their addresses.
    pub fn within<'a>(&'a self, range: &'a KeyRange) -> impl Iterator<Item = &'a Write> {
        range.select(&self.places).filter_map(|(_, &place)| self.writes[place].as_ref())
    }

    /// How many different addresses have been written.
    pub fn addresses(&self) -> usize {
        self.places.len()
    }

    /// Returns the write that this one replaces.
    pub fn push(&mut self, write: Write) -> Option<Write> {
        let earlier = self.places.insert(write.address.clone(), self.writes.len());
        self.writes.push(Some(write));
        self.writes[earlier?].take()
    }

    /// The last write to each address, in the order in which those were made.
    pub fn into_update(self) -> Update {
        // This reuses the memory, which `flatten` would not.
        #[allow(clippy::filter_map_identity)]
        self.writes.into_iter().filter_map(|write| write).collect()
    }
}
