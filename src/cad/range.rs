//! Ranges of keys, and the pages in which they are read.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Address, Space, Stored};
use crate::types::{Index, Key, MAX_KEY_BYTES, MAX_PAGE_BYTES, MAX_PAGE_ITEMS};

/// Some keys of one space. The default is all keys of the first.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct KeyRange {
    /// `None` in the range of every address, whatever its space.
    space: Option<Space>,
    start: Bytes,
    /// Excluded.
    end: Option<Bytes>,
}

impl Default for KeyRange {
    fn default() -> Self {
        Self::prefix(Bytes::new())
    }
}

impl KeyRange {
    /// Every address of every space. One can wait for its writes, but it has no pages.
    pub fn everything() -> Self {
        Self { space: None, ..Self::default() }
    }

    pub fn nothing() -> Self {
        Self::default().ending_before(Bytes::new())
    }

    pub fn prefix(prefix: Bytes) -> Self {
        let last = prefix.iter().rposition(|&byte| byte < u8::MAX);
        let end = last.map(|at| [&prefix[..at], &[prefix[at] + 1]].concat().into());
        Self { space: Some(Space::FIRST), start: prefix, end }
    }

    pub fn in_space(self, space: Space) -> Self {
        Self { space: Some(space), ..self }
    }

    pub fn starting_at(self, start: Bytes) -> Self {
        Self { start: self.start.max(start), ..self }
    }

    pub fn starting_after(self, key: &Key) -> Self {
        self.starting_at([key.as_bytes(), &[0]].concat().into())
    }

    pub fn ending_before(self, end: Bytes) -> Self {
        Self { end: self.end.into_iter().chain([end]).min(), ..self }
    }

    pub fn space(&self) -> Space {
        self.space.unwrap_or_default()
    }

    pub fn start(&self) -> &[u8] {
        &self.start
    }

    pub fn end(&self) -> Option<&[u8]> {
        self.end.as_deref()
    }

    pub fn contains(&self, address: &Address) -> bool {
        let key = address.key.as_bytes();
        self.space.is_none_or(|space| space == address.space)
            && self.start() <= key
            && self.end().is_none_or(|end| key < end)
    }

    pub fn select<'a, T>(
        &'a self,
        map: &'a BTreeMap<Address, T>,
    ) -> impl Iterator<Item = (&'a Address, &'a T)> {
        self.select_from(|start| map.range(start..))
    }

    /// Like [`Self::select`], for any ordered map. `from` gives its entries from an address on.
    pub fn select_from<'a, T: 'a, I: Iterator<Item = (&'a Address, &'a T)>>(
        &'a self,
        from: impl FnOnce(Address) -> I,
    ) -> impl Iterator<Item = (&'a Address, &'a T)> {
        // The start may be empty, or too long for a key.
        let start = &self.start[..self.start.len().min(MAX_KEY_BYTES)];
        let start = Key::copy_of(start).unwrap_or(Key::from_static(&[0]));
        let from_start = from(self.space().address(start));
        let is_before = |address: &Address| {
            address.space == self.space() && address.key.as_bytes() < self.start()
        };
        from_start.skip_while(move |it| is_before(it.0)).take_while(|it| self.contains(it.0))
    }
}

/// The first keys of a range, as they were at `index`.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Page {
    pub index: Index,
    pub items: Vec<(Key, Stored)>,
    /// The range goes on after the last item.
    pub more: bool,
}

impl Page {
    /// With a limit of zero, `items` is not touched.
    pub fn fill(index: Index, limit: usize, items: impl Iterator<Item = (Key, Stored)>) -> Self {
        let (mut page, mut bytes) = (Self { index, items: Vec::new(), more: false }, 0);
        for (key, stored) in items.take(if limit == 0 { 0 } else { usize::MAX }) {
            bytes += key.as_bytes().len() + stored.value.len();
            page.more = page.items.len() == limit.min(MAX_PAGE_ITEMS)
                || bytes > MAX_PAGE_BYTES && !page.items.is_empty();
            if page.more {
                break;
            }
            page.items.push((key, stored));
        }
        page
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn bytes(least: usize) -> impl Strategy<Value = Bytes> {
        let byte = prop::sample::select(&[0, 1, 254, 255][..]);
        prop::collection::vec(byte, least..4).prop_map(Bytes::from)
    }

    proptest! {
        #![proptest_config(crate::types::seeded())]

        #[test]
        fn a_range_is_the_keys_that_meet_all_of_its_bounds(
            (prefix, start, end) in (bytes(0), bytes(0), bytes(0)),
            keys in prop::collection::btree_set(bytes(1), ..60),
        ) {
            let meets = |key: &&Bytes| key.starts_with(&prefix) && (&start..&end).contains(key);
            let expected: Vec<_> = keys.iter().filter(meets).collect();
            let address = |space, key: &Bytes| Space(space).address(key.clone().try_into().unwrap());
            let in_space = |space| keys.iter().map(move |key| (address(space, key), key));
            let map = (0..3).flat_map(in_space).collect();
            let range = KeyRange::prefix(prefix.clone()).starting_at(start.clone());
            let range = range.ending_before(end.clone()).in_space(Space(1));
            assert_eq!(range.select(&map).map(|(_, &key)| key).collect::<Vec<_>>(), expected);
        }
    }
}
