//! A stream: a tree of entries by id, and a tree of [consumer groups](group) by name.

mod group;
mod id;

use std::ops::Range;

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub use self::group::{Delivery, Group};
pub use self::id::Id;
use super::{Body, Collection, Flow, GO_ON, Pager, Tree, Walk, unpack};
use crate::data::{Abort, Kind, Miss, View};
use crate::support::codec;
use crate::types::limits::MAX_RECORD_BYTES;

pub type Stream = Collection<Log>;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Log {
    entries: Tree,
    groups: Tree,
    history: History,
}

/// What a stream remembers of entries that it may no longer have.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct History {
    pub last_id: Id,
    /// The highest id that `XDEL` has removed. Trimming does not count.
    pub max_deleted_id: Id,
    pub entries_added: u64,
}

#[derive(Clone)]
pub struct Entry {
    pub id: Id,
    /// Names and values, by turns.
    pub fields: Vec<Bytes>,
}

impl Body for Log {
    const KIND: Kind = Kind::Stream;

    fn is_gone(&self) -> bool {
        false
    }

    fn trees(&self, pager: &mut Pager) -> Result<Vec<Tree>, Miss> {
        let mut trees = vec![self.entries.clone(), self.groups.clone()];
        for (_, group) in records::<Group>(&self.groups, pager, Walk::ALL)? {
            trees.extend(group.trees(pager)?);
        }
        Ok(trees)
    }
}

/// Some keys of a tree whose values are encoded records, with those records.
fn records<T: DeserializeOwned>(
    tree: &Tree,
    pager: &mut Pager,
    walk: Walk,
) -> Result<Vec<(Bytes, T)>, Miss> {
    let mut records = Vec::new();
    tree.visit(pager, walk, |view, item| {
        // Enough for an entry of a few short fields, and for the reply that is made of it.
        view.hold(256 + item.key.len() + item.value.len())?;
        view.spend(1)?;
        records.push((item.key, unpack(&item.value)?));
        GO_ON
    })?;
    Ok(records)
}

fn record<T: DeserializeOwned>(
    tree: &Tree,
    pager: &mut Pager,
    key: &[u8],
) -> Result<Option<T>, Miss> {
    tree.search(pager, key)?.value(pager)?.map(|value| unpack(&value)).transpose()
}

fn put_record(
    tree: &mut Tree,
    pager: &mut Pager,
    key: &[u8],
    record: &impl Serialize,
) -> Result<(), Miss> {
    let (place, value) = (tree.search(pager, key)?, codec::encode(record));
    if value.len() > MAX_RECORD_BYTES {
        return Err(Abort::TooLarge.into());
    }
    tree.splice(pager, place.ranks(), [(key, value)])
}

/// Returns whether the key was there.
fn remove_key(tree: &mut Tree, pager: &mut Pager, key: &[u8]) -> Result<bool, Miss> {
    let place = tree.search(pager, key)?;
    tree.remove(pager, place.ranks()).map(|()| place.is_taken())
}

/// The ranks, in a tree by id, of the ids from `first` to `last`.
fn ranks_of(tree: &Tree, pager: &mut Pager, first: Id, last: Id) -> Result<Range<u64>, Miss> {
    let start = tree.search(pager, &first.key())?.rank;
    let end =
        if last == Id::MAX { tree.len() } else { tree.search(pager, &last.key())?.ranks().end };
    Ok(start..end.max(start))
}

impl Stream {
    pub fn len(&self) -> u64 {
        self.body.entries.len()
    }

    /// The number of levels in the tree of entries.
    pub fn levels(&self) -> u8 {
        self.body.entries.root.height + 1
    }

    pub fn history(&mut self) -> &mut History {
        &mut self.body.history
    }

    /// The id must be higher than any before it.
    pub fn append(&mut self, view: &mut View, id: Id, fields: &[Bytes]) -> Result<(), Miss> {
        put_record(&mut self.body.entries, &mut self.parts.over(view), &id.key(), &fields)?;
        let history = self.history();
        (history.last_id, history.entries_added) = (id, history.entries_added.saturating_add(1));
        Ok(())
    }

    /// The ranks of the entries from `first` to `last`, both included.
    pub fn ranks(&mut self, view: &mut View, first: Id, last: Id) -> Result<Range<u64>, Miss> {
        ranks_of(&self.body.entries, &mut self.parts.over(view), first, last)
    }

    pub fn entries(&mut self, view: &mut View, walk: Walk) -> Result<Vec<Entry>, Miss> {
        let records = records(&self.body.entries, &mut self.parts.over(view), walk)?;
        let entry = |(key, fields): (Bytes, _)| Entry { id: Id::from_key(&key), fields };
        let entries: Vec<_> = records.into_iter().map(entry).collect();
        view.hold(entries.iter().map(|entry| entry.fields.len() * size_of::<Bytes>()).sum())?;
        Ok(entries)
    }

    pub fn visit(
        &mut self,
        view: &mut View,
        walk: Walk,
        mut visit: impl FnMut(Entry) -> Flow,
    ) -> Result<(), Miss> {
        self.body.entries.visit(&mut self.parts.over(view), walk, |_, item| {
            visit(Entry { id: Id::from_key(&item.key), fields: unpack(&item.value)? })
        })
    }

    pub fn entry(&mut self, view: &mut View, id: Id) -> Result<Option<Entry>, Miss> {
        let ranks = self.body.entries.search(&mut self.parts.over(view), &id.key())?.ranks();
        Ok(self.entries(view, Walk::over(ranks))?.pop())
    }

    pub fn contains(&mut self, view: &mut View, id: Id) -> Result<bool, Miss> {
        Ok(self.body.entries.search(&mut self.parts.over(view), &id.key())?.is_taken())
    }

    /// [`Id::MIN`] if there is no entry at that rank.
    pub fn id_at(&mut self, view: &mut View, rank: u64) -> Result<Id, Miss> {
        let (pager, walk) = (&mut self.parts.over(view), Walk::over(rank..rank + 1).keys_only());
        let mut ids = self.body.entries.collect(pager, walk, |item| Id::from_key(&item.key))?;
        Ok(ids.pop().unwrap_or(Id::MIN))
    }

    /// Returns whether there was such an entry.
    pub fn delete(&mut self, view: &mut View, id: Id) -> Result<bool, Miss> {
        let existed = remove_key(&mut self.body.entries, &mut self.parts.over(view), &id.key())?;
        if existed {
            self.history().max_deleted_id = self.history().max_deleted_id.max(id);
        }
        Ok(existed)
    }

    /// Removes the oldest entries.
    pub fn trim(&mut self, view: &mut View, count: u64) -> Result<(), Miss> {
        self.body.entries.remove(&mut self.parts.over(view), 0..count)
    }

    /// What tells a group how far through the stream it is.
    pub fn extent(&mut self, view: &mut View) -> Result<Extent, Miss> {
        Ok(Extent { first_id: self.id_at(view, 0)?, len: self.len(), history: self.body.history })
    }

    pub fn pager<'a, 'v>(&'a mut self, view: &'a mut View<'v>) -> Pager<'a, 'v> {
        self.parts.over(view)
    }

    pub fn group_count(&self) -> u64 {
        self.body.groups.len()
    }

    pub fn groups(&mut self, view: &mut View) -> Result<Vec<(Bytes, Group)>, Miss> {
        records(&self.body.groups, &mut self.parts.over(view), Walk::ALL)
    }

    /// The rank must be below [`Self::group_count`].
    pub fn group_at(&mut self, view: &mut View, rank: u64) -> Result<(Bytes, Group), Miss> {
        let mut found =
            records(&self.body.groups, &mut self.parts.over(view), Walk::over(rank..rank + 1))?;
        Ok(found.pop().ok_or(Abort::Damaged)?)
    }

    pub fn group(&mut self, view: &mut View, name: &[u8]) -> Result<Option<Group>, Miss> {
        record(&self.body.groups, &mut self.parts.over(view), name)
    }

    pub fn put_group(&mut self, view: &mut View, name: &[u8], group: &Group) -> Result<(), Miss> {
        put_record(&mut self.body.groups, &mut self.parts.over(view), name, group)
    }

    pub fn remove_group(&mut self, view: &mut View, name: &[u8], group: Group) -> Result<(), Miss> {
        let pager = &mut self.parts.over(view);
        for tree in group.trees(pager)? {
            tree.for_each_part(pager, &mut |pager, part| pager.delete(part))?;
        }
        remove_key(&mut self.body.groups, pager, name).map(drop)
    }
}

pub struct Extent {
    /// [`Id::MIN`] in an empty stream.
    pub first_id: Id,
    len: u64,
    history: History,
}

impl Extent {
    /// Whether an entry from `id` on has been deleted from amid the others.
    fn has_gap_from(&self, id: Id) -> bool {
        self.len > 0 && self.history.max_deleted_id >= id.max(self.first_id)
    }

    /// How many entries were ever added up to `id`. That is known only at the ends of the stream.
    fn added_up_to(&self, id: Id) -> Option<u64> {
        let History { last_id, entries_added, max_deleted_id } = self.history;
        if entries_added == 0 || id == last_id || (self.len == 0 && id < last_id) {
            return Some(entries_added);
        }
        let has_no_gap = max_deleted_id == Id::MIN || max_deleted_id < self.first_id;
        let before_first = entries_added.saturating_sub(self.len);
        (has_no_gap && id < last_id && id <= self.first_id)
            .then(|| before_first + u64::from(id == self.first_id))
    }
}
