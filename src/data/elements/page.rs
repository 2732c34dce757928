//! Reads a collection's elements, a page at a time.
//!
//! A series of pages misses nothing of a hash, a set or a sorted set that is there throughout, nor
//! such an entry of a stream. A list goes by rank, so a pop from its head moves the later pages.

use std::mem;
use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::Element;
use crate::cad::Timestamp;
use crate::data::collections::stream::{Group, Id};
use crate::data::collections::{
    Flow, Hash, List, Map, Pager, Set, SortedSet, Stream, Walk, stop_if,
};
use crate::data::{Abort, Double, Kind, Miss, View};
use crate::types::{Index, Key, MAX_PAGE_BYTES, MAX_PAGE_ITEMS};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Page {
    pub kind: Kind,
    /// Of the whole collection. A stream counts only its entries.
    pub length: u64,
    pub index: Index,
    pub deadline: Option<Timestamp>,
    pub elements: Vec<Element>,
    pub next: Option<Cursor>,
}

/// The first element of a page.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Cursor {
    /// In a list, or in a map that is not sorted yet.
    Rank(u64),
    Bookmark(Key),
    Entry(Id),
    History,
    /// The group at this rank, and so many of its own elements.
    Group {
        rank: u64,
        skipped: u64,
    },
}

/// Gathers elements up to a page's limits.
struct Filler {
    elements: Vec<Element>,
    limit: usize,
    weight: usize,
    /// It has turned an element away.
    is_full: bool,
}

impl Filler {
    fn offer(&mut self, element: Element) -> Flow {
        self.weight += element.weight();
        self.is_full |= self.elements.len() >= self.limit
            || (self.weight > MAX_PAGE_BYTES && !self.elements.is_empty());
        self.elements.extend((!self.is_full).then_some(element));
        stop_if(self.is_full)
    }

    /// Enough of the ranks from `start` on to fill the page, and to find that there are more.
    fn ranks_from(&self, start: u64) -> Range<u64> {
        start..start.saturating_add((self.limit - self.elements.len()) as u64 + 1)
    }
}

/// `None` if there is no such key. A cursor does not tell which type of collection it came from, so
/// the caller must check that [`Page::kind`] is still the same.
pub fn read_page(
    view: &mut View,
    key: &Key,
    cursor: Option<&Cursor>,
    limit: usize,
) -> Result<Option<Page>, Miss> {
    let Some(stored) = view.get(key)? else { return Ok(None) };
    let (kind, name) = (Kind::of(stored.kind), &key.clone().into_bytes());
    let filler = &mut Filler {
        elements: Vec::new(),
        limit: limit.clamp(1, MAX_PAGE_ITEMS),
        weight: 0,
        is_full: false,
    };
    let (length, next) = match kind {
        Kind::String => return Err(Abort::WrongType(key.clone()).into()),
        Kind::List => {
            let mut list = List::decode(name, &stored)?;
            let start = if let Some(&Cursor::Rank(rank)) = cursor { rank } else { 0 };
            list.visit(view, Walk::over(filler.ranks_from(start)), |_, it| {
                filler.offer(Element::Value(it))
            })?;
            (list.len(), filler.is_full.then(|| Cursor::Rank(start + filler.elements.len() as u64)))
        }
        Kind::Set => Set::decode(name, &stored)?.with(view, |map, pager| {
            of_map(map, pager, cursor, filler, |name, _| Element::Value(name))
        })?,
        Kind::Hash => Hash::decode(name, &stored)?.with(view, |map, pager| {
            of_map(map, pager, cursor, filler, |name, value| Element::Field { name, value })
        })?,
        Kind::SortedSet => {
            SortedSet::decode(name, &stored)?.with_scores(view, |map, pager, score| {
                of_map(map, pager, cursor, filler, |name, value| Element::Member {
                    name,
                    score: Double(score(&value)),
                })
            })?
        }
        Kind::Stream => {
            let mut stream = Stream::decode(name, &stored)?;
            (stream.len(), of_stream(view, &mut stream, cursor, filler)?)
        }
    };
    let elements = mem::take(&mut filler.elements);
    Ok(Some(Page { kind, length, index: stored.index, deadline: stored.deadline, elements, next }))
}

fn of_map(
    map: &Map,
    pager: &mut Pager,
    cursor: Option<&Cursor>,
    filler: &mut Filler,
    element: impl Fn(Bytes, Bytes) -> Element,
) -> Result<(u64, Option<Cursor>), Miss> {
    let start = match cursor {
        Some(Cursor::Bookmark(bookmark)) if map.is_sorted() => {
            map.rank_of_bookmark(pager, bookmark)?
        }
        Some(&Cursor::Rank(rank)) if !map.is_sorted() => rank,
        _ => 0,
    };
    map.visit(pager, Walk::over(filler.ranks_from(start)), |_, it| {
        filler.offer(element(it.key, it.value))
    })?;
    let next = match start.saturating_add(filler.elements.len() as u64) {
        _ if !filler.is_full => None,
        end if map.is_sorted() => map.bookmark_at(pager, end)?.map(Cursor::Bookmark),
        end => Some(Cursor::Rank(end)),
    };
    Ok((map.len(), next))
}

fn of_stream(
    view: &mut View,
    stream: &mut Stream,
    cursor: Option<&Cursor>,
    filler: &mut Filler,
) -> Result<Option<Cursor>, Miss> {
    let first = match cursor {
        Some(Cursor::History | Cursor::Group { .. }) => None,
        Some(&Cursor::Entry(id)) => Some(id),
        _ => Some(Id::MIN),
    };
    if let Some(first) = first {
        let (start, mut last) = (stream.ranks(view, first, Id::MAX)?.start, first);
        stream.visit(view, Walk::over(filler.ranks_from(start)), |entry| {
            last = entry.id;
            filler.offer(Element::Entry { id: entry.id, fields: entry.fields })
        })?;
        if filler.is_full {
            return Ok(Some(Cursor::Entry(last)));
        }
    }
    let (first_rank, mut skipped) = match cursor {
        Some(&Cursor::Group { rank, skipped }) => (rank, skipped),
        _ if filler.offer(Element::History(*stream.history()))?.is_break() => {
            return Ok(Some(Cursor::History));
        }
        _ => (0, 0),
    };
    for rank in first_rank..stream.group_count() {
        let (name, group) = stream.group_at(view, rank)?;
        while let Some(element) = of_group(view, stream, &name, &group, skipped)? {
            if filler.offer(element)?.is_break() {
                return Ok(Some(Cursor::Group { rank, skipped }));
            }
            skipped += 1;
        }
        skipped = 0;
    }
    Ok(None)
}

/// A group's elements are the group itself, its consumers, and its pending entries.
fn of_group(
    view: &mut View,
    stream: &mut Stream,
    name: &Bytes,
    group: &Group,
    rank: u64,
) -> Result<Option<Element>, Miss> {
    let (pager, name) = (&mut stream.pager(view), name.clone());
    let Some(rank) = rank.checked_sub(1) else {
        let Group { last_delivered_id, entries_read, .. } = *group;
        return Ok(Some(Element::Group { name, last_delivered_id, entries_read }));
    };
    if let Some((consumer, it)) = group.consumer_at(pager, rank)? {
        return Ok(Some(Element::Consumer {
            group: name,
            name: consumer,
            seen_at_millis: it.seen_at_millis,
        }));
    }
    let Some(id) = group.pending_id(pager, rank - group.consumer_count())? else { return Ok(None) };
    Ok(group.delivery(pager, id)?.map(|delivery| Element::Pending { group: name, id, delivery }))
}
