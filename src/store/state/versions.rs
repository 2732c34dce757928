//! The latest version of each record that a delta holds. A version with no value is a delete.
//!
//! Scans need the versions in order, as of one instant. But a search of an ordered map misses the
//! processor's caches at every level, and most writes overwrite a record. So the versions lie in a list,
//! an overwrite finds its place there by hash, and only a new address enters the ordered map.

use std::collections::hash_map::Entry;

use ahash::HashMap;
use imbl::{OrdMap, Vector};

use crate::cad::{Address, KeyRange, Stored};

#[derive(Default)]
pub struct Versions {
    ordered: OrderedVersions,
    places: HashMap<Address, usize>,
}

/// A copy takes no time, and later writes leave it as it is.
#[derive(Clone, Default)]
pub struct OrderedVersions {
    places: OrdMap<Address, usize>,
    versions: Vector<Option<Stored>>,
}

impl Versions {
    pub fn len(&self) -> usize {
        self.places.len()
    }

    pub fn is_empty(&self) -> bool {
        self.places.is_empty()
    }

    pub fn get(&self, address: &Address) -> Option<&Option<Stored>> {
        self.ordered.versions.get(*self.places.get(address)?)
    }

    /// Returns the address's place, which counts from 0 in the order of first writes, and the version that
    /// this one replaces.
    pub fn insert(
        &mut self,
        address: &Address,
        version: Option<Stored>,
    ) -> (usize, Option<Option<Stored>>) {
        let OrderedVersions { places, versions } = &mut self.ordered;
        match self.places.entry(address.clone()) {
            Entry::Occupied(place) => (*place.get(), Some(versions.set(*place.get(), version))),
            Entry::Vacant(place) => {
                places.insert(address.clone(), *place.insert(versions.len()));
                versions.push_back(version);
                (versions.len() - 1, None)
            }
        }
    }

    pub fn ordered(&self) -> &OrderedVersions {
        &self.ordered
    }
}

impl OrderedVersions {
    pub fn get(&self, address: &Address) -> Option<&Option<Stored>> {
        self.versions.get(*self.places.get(address)?)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Address, &Option<Stored>)> {
        self.places.iter().map(|(address, &place)| (address, &self.versions[place]))
    }

    pub fn records(&self) -> impl Iterator<Item = &Stored> {
        self.versions.iter().flatten()
    }

    pub fn select<'a>(
        &'a self,
        range: &'a KeyRange,
    ) -> impl Iterator<Item = (Address, Option<Stored>)> {
        let places = range.select_from(|start| self.places.range(start..));
        places.map(|(address, &place)| (address.clone(), self.versions[place].clone()))
    }
}
