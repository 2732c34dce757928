//! A hash or a set: one map, whose values are empty in a set.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Body, Collection, Flow, Item, Map, Pager, Tree, Walk};
use crate::data::{Error, Kind, Miss, View};

pub type Mapping<const IS_SET: bool> = Collection<Entries<IS_SET>>;
pub type Hash = Mapping<false>;
pub type Set = Mapping<true>;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Entries<const IS_SET: bool>(Map);

impl<const IS_SET: bool> Body for Entries<IS_SET> {
    const KIND: Kind = if IS_SET { Kind::Set } else { Kind::Hash };

    fn is_gone(&self) -> bool {
        self.0.is_empty()
    }

    fn trees(&self, _: &mut Pager) -> Result<Vec<Tree>, Miss> {
        Ok(vec![self.0.tree.clone()])
    }
}

impl<const IS_SET: bool> Mapping<IS_SET> {
    pub fn len(&self) -> u64 {
        self.body.0.len()
    }

    /// Lends the map, with what its methods need to reach its parts.
    pub fn with<T>(&mut self, view: &mut View, work: impl FnOnce(&mut Map, &mut Pager) -> T) -> T {
        work(&mut self.body.0, &mut self.parts.over(view))
    }

    pub fn contains(&mut self, view: &mut View, name: &[u8]) -> Result<bool, Miss> {
        self.with(view, |map, pager| map.contains(pager, name))
    }

    /// Removes some names, and saves the collection if any was there. Returns how many were.
    pub fn remove(
        &mut self,
        view: &mut View,
        names: &[Bytes],
        event: &str,
    ) -> Result<usize, Error> {
        let remove =
            |view: &mut View, name: &Bytes| self.with(view, |map, pager| map.remove(pager, name));
        let removed = view.count(names, remove)?;
        if removed > 0 {
            self.save(view, event)?;
        }
        Ok(removed)
    }

    /// Visits every name.
    pub fn visit(
        &mut self,
        view: &mut View,
        mut visit: impl FnMut(&mut View, Bytes) -> Flow,
    ) -> Result<(), Miss> {
        let walk = Walk::ALL.keys_only();
        self.with(view, |map, pager| map.visit(pager, walk, |view, item| visit(view, item.key)))
    }

    pub fn collect<T>(
        &mut self,
        view: &mut View,
        walk: Walk,
        convert: impl FnMut(Item) -> T,
    ) -> Result<Vec<T>, Miss> {
        self.with(view, |map, pager| map.collect(pager, walk, convert))
    }
}
