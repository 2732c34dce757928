//! Ranges of keys, and the pages in which they are read.

use std::collections::BTreeMap;
use std::ops::Bound::{Included, Unbounded};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::Stored;
use crate::types::{Index, Key, MAX_PAGE_BYTES, MAX_PAGE_ITEMS};

/// All keys, by default.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct KeyRange {
    start: Bytes,
    /// Excluded.
    end: Option<Bytes>,
}

impl KeyRange {
    pub fn prefix(prefix: Bytes) -> Self {
        let last = prefix.iter().rposition(|&byte| byte < u8::MAX);
        let end = last.map(|at| [&prefix[..at], &[prefix[at] + 1]].concat().into());
        Self { start: prefix, end }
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

    pub fn start(&self) -> &[u8] {
        &self.start
    }

    pub fn end(&self) -> Option<&[u8]> {
        self.end.as_deref()
    }

    pub fn contains(&self, key: &Key) -> bool {
        self.start() <= key.as_bytes() && self.end().is_none_or(|end| key.as_bytes() < end)
    }

    pub fn select<'a, T>(
        &'a self,
        map: &'a BTreeMap<Key, T>,
    ) -> impl Iterator<Item = (&'a Key, &'a T)> {
        // `BTreeMap::range` would panic on an end before the start.
        let from_start = map.range::<[u8], _>((Included(self.start()), Unbounded));
        from_start.take_while(|(key, _)| self.contains(key))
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
            let map = keys.iter().map(|key| (Key::try_from(key.clone()).unwrap(), key)).collect();
            let range = KeyRange::prefix(prefix.clone()).starting_at(start.clone());
            let range = range.ending_before(end.clone());
            assert_eq!(range.select(&map).map(|(_, &key)| key).collect::<Vec<_>>(), expected);
        }
    }
}
