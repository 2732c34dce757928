//! A map from names to values, in a tree. Hashes, sets and the members of sorted sets are maps.
//!
//! A small map keeps its names in the order in which they came, as Redis does, since programs have
//! come to count on that. It is sorted once it outgrows its head.
//!
//! A name's key in the tree is a 0 and the name, if that is short. Otherwise it is a 1, the name's
//! hash and the name. Long names, such as whole jobs, often start alike, and a branch keeps only the
//! start of a key.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::node::HINT_BYTES;
use super::parts::Pager;
use super::tree::{Flow, Item, Place, Tree, Walk};
use crate::data::{Miss, View, murmur};
use crate::types::Key;

const HASHED_HEADER_BYTES: usize = 1 + size_of::<u64>();
const BOOKMARK_BYTES: usize = 64;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Map {
    pub(super) tree: Tree,
    is_sorted: bool,
}

/// Some items of a map, and where the next ones start.
pub struct Page {
    pub items: Vec<Item>,
    pub next: Option<Key>,
}

fn key_of(name: &[u8]) -> Vec<u8> {
    match 1 + name.len() {
        ..HINT_BYTES => [&[0], name].concat(),
        _ => [&[1], &murmur::hash(name).to_be_bytes()[..], name].concat(),
    }
}

/// Puts the name in place of the item's key.
fn named(Item { key, value }: Item) -> Item {
    let header = if key.first() == Some(&0) { 1 } else { HASHED_HEADER_BYTES };
    Item { key: key.slice(header.min(key.len())..), value }
}

impl Map {
    /// No name may come twice.
    pub fn build<V: AsRef<[u8]>>(
        pager: &mut Pager,
        pairs: impl Iterator<Item = (impl AsRef<[u8]>, V)>,
    ) -> Result<Self, Miss> {
        let mut keyed = Vec::new();
        for (name, value) in pairs {
            pager.view.spend(1)?;
            pager.view.hold(size_of::<(Vec<u8>, V)>() + name.as_ref().len())?;
            keyed.push((key_of(name.as_ref()), value));
        }
        keyed.sort_unstable_by(|one, other| one.0.cmp(&other.0));
        let mut tree = Tree::default();
        tree.splice(pager, 0..0, keyed)?;
        Ok(Self { tree, is_sorted: true })
    }

    pub fn len(&self) -> u64 {
        self.tree.len()
    }

    pub fn is_empty(&self) -> bool {
        self.tree.is_empty()
    }

    fn search(&self, pager: &mut Pager, key: &[u8]) -> Result<Place, Miss> {
        pager.view.spend_on_bytes(4 * key.len())?;
        match self.is_sorted {
            true => self.tree.search(pager, key),
            false => self.tree.search_unsorted(pager, key),
        }
    }

    pub fn contains(&self, pager: &mut Pager, name: &[u8]) -> Result<bool, Miss> {
        Ok(self.search(pager, &key_of(name))?.is_taken())
    }

    pub fn get(&self, pager: &mut Pager, name: &[u8]) -> Result<Option<Bytes>, Miss> {
        self.search(pager, &key_of(name))?.value(pager)
    }

    /// Returns whether the name is new.
    pub fn put(&mut self, pager: &mut Pager, name: &[u8], value: &[u8]) -> Result<bool, Miss> {
        self.insert(pager, name, value, true)
    }

    /// Like [`Self::put`], but a name that is there keeps its value.
    pub fn add(&mut self, pager: &mut Pager, name: &[u8], value: &[u8]) -> Result<bool, Miss> {
        self.insert(pager, name, value, false)
    }

    fn insert(
        &mut self,
        pager: &mut Pager,
        name: &[u8],
        value: &[u8],
        overwrites: bool,
    ) -> Result<bool, Miss> {
        let key = key_of(name);
        if !self.is_sorted && !self.tree.stays_flat_with(key.len(), value.len()) {
            self.tree.sort_flat(pager)?;
            self.is_sorted = true;
        }
        let place = self.search(pager, &key)?;
        if overwrites || !place.is_taken() {
            self.tree.splice(pager, place.ranks(), [(key, value)])?;
        }
        Ok(!place.is_taken())
    }

    /// Returns whether the name was there.
    pub fn remove(&mut self, pager: &mut Pager, name: &[u8]) -> Result<bool, Miss> {
        let place = self.search(pager, &key_of(name))?;
        self.tree.remove(pager, place.ranks()).map(|()| place.is_taken())
    }

    /// Here and below, the key of an item is its name.
    pub fn visit(
        &self,
        pager: &mut Pager,
        walk: Walk,
        mut visit: impl FnMut(&mut View, Item) -> Flow,
    ) -> Result<(), Miss> {
        self.tree.visit(pager, walk, |view, item| visit(view, named(item)))
    }

    pub fn collect<T>(
        &self,
        pager: &mut Pager,
        walk: Walk,
        mut convert: impl FnMut(Item) -> T,
    ) -> Result<Vec<T>, Miss> {
        self.tree.collect(pager, walk, |item| convert(named(item)))
    }

    /// About `count` items from a bookmark on, or all of a flat map. A series of pages misses no name
    /// that is there throughout.
    pub fn page(&self, pager: &mut Pager, start: Option<&Key>, count: u64) -> Result<Page, Miss> {
        if self.tree.is_flat() {
            return Ok(Page { items: self.collect(pager, Walk::ALL, |item| item)?, next: None });
        }
        let start = start.map_or(Ok(0), |start| self.rank_of_bookmark(pager, start))?;
        let end = start.saturating_add(count).min(self.len());
        let items = self.collect(pager, Walk::over(start..end), |item| item)?;
        Ok(Page { items, next: self.bookmark_at(pager, end)? })
    }

    /// Only a sorted map has bookmarks.
    pub fn is_sorted(&self) -> bool {
        self.is_sorted
    }

    /// A place that stays before the item at `rank`, whatever else comes or goes.
    pub fn bookmark_at(&self, pager: &mut Pager, rank: u64) -> Result<Option<Key>, Miss> {
        let bookmark = |Item { key, .. }| {
            Key::try_from(Bytes::copy_from_slice(&key[..key.len().min(BOOKMARK_BYTES)])).ok()
        };
        Ok(self
            .tree
            .collect(pager, Walk::over(rank..rank + 1).keys_only(), bookmark)?
            .pop()
            .flatten())
    }

    pub fn rank_of_bookmark(&self, pager: &mut Pager, bookmark: &Key) -> Result<u64, Miss> {
        Ok(self.tree.search(pager, bookmark.as_bytes())?.rank)
    }
}
