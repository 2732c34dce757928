//! A counted B+ tree: a sequence of items, each with a key and a value. Every collection is made of these.
//!
//! An item's *rank* is its place, from 0. Each branch knows how many items are below each child, so
//! finding an item by its rank, or the rank of a key, takes one lookup for each level. The root lives
//! in the collection's head, so a small collection is a single record.
//!
//! The tree does not sort. A caller that keeps the keys in order can also [search](Tree::search) them.
//! This file reads trees, and [`splice`](super::splice) changes them.

use std::cmp::Ordering;
use std::ops::{ControlFlow, Range};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::node::{Cell, Child, Node, cells, count_of};
use super::parts::{Pager, Part};
use crate::data::{Abort, Miss, View};

/// A walk goes on past this many missing parts, so that one fetch brings them all.
const MAX_MISSES: usize = 64;
const ITEMS_PER_STEP: u64 = 4;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Tree {
    pub(super) root: Node,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Item {
    pub key: Bytes,
    pub value: Bytes,
}

/// Where a key is, or belongs.
pub struct Place {
    pub rank: u64,
    /// The bytes of the item's cell, if the key is there.
    cell: Option<Bytes>,
}

/// Which items to visit, and how.
#[derive(Clone)]
pub struct Walk {
    ranks: Range<u64>,
    is_backward: bool,
    wants_values: bool,
}

pub type Flow = Result<ControlFlow<()>, Miss>;
pub const GO_ON: Flow = Ok(ControlFlow::Continue(()));

pub fn stop_if(is_done: bool) -> Flow {
    if is_done { Ok(ControlFlow::Break(())) } else { GO_ON }
}

impl Walk {
    pub const ALL: Self = Self::over(0..u64::MAX);

    /// Ranks past the end are ignored.
    pub const fn over(ranks: Range<u64>) -> Self {
        Self { ranks, is_backward: false, wants_values: true }
    }

    pub fn backward_if(self, is_backward: bool) -> Self {
        Self { is_backward, ..self }
    }

    /// The values of the items are then empty.
    pub fn keys_only(self) -> Self {
        Self { wants_values: false, ..self }
    }
}

impl Place {
    pub fn is_taken(&self) -> bool {
        self.cell.is_some()
    }

    /// The ranks of the item, which are none if it is missing.
    pub fn ranks(&self) -> Range<u64> {
        self.rank..self.rank + u64::from(self.is_taken())
    }

    pub fn value(&self, pager: &mut Pager) -> Result<Option<Bytes>, Miss> {
        let Some(bytes) = &self.cell else { return Ok(None) };
        cells(bytes).next().map(|cell| cell.value.load(bytes, pager)).transpose()
    }
}

impl Tree {
    pub fn len(&self) -> u64 {
        self.root.count
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Whether the root is the only node.
    pub fn is_flat(&self) -> bool {
        self.root.is_leaf()
    }

    pub fn get(&self, pager: &mut Pager, rank: u64) -> Result<Option<Item>, Miss> {
        Ok(self.collect(pager, Walk::over(rank..rank.saturating_add(1)), |item| item)?.pop())
    }

    /// The keys must be in order.
    pub fn search(&self, pager: &mut Pager, key: &[u8]) -> Result<Place, Miss> {
        search_below(pager, self.root.check()?, key, 0)
    }

    /// Like [`Self::search`], for a flat tree whose keys are in any order. A new key belongs at the end.
    pub fn search_unsorted(&self, pager: &mut Pager, key: &[u8]) -> Result<Place, Miss> {
        if !self.is_flat() {
            return Err(Abort::Damaged.into());
        }
        search_leaf(pager, &self.root.check()?.bytes, key, 0, Ordering::is_eq)
    }

    pub fn visit(
        &self,
        pager: &mut Pager,
        walk: Walk,
        mut visit: impl FnMut(&mut View, Item) -> Flow,
    ) -> Result<(), Miss> {
        let (ranks, visit) = (walk.ranks.clone(), &mut visit);
        let mut visitor = Visitor { walk, visit, misses: 0 };
        let outcome = visitor.node(pager, self.root.check()?, ranks);
        if visitor.misses > 0 { Err(Miss::Unknown) } else { outcome.map(drop) }
    }

    /// Gathers what `convert` makes of some items. That counts toward the request's memory.
    pub fn collect<T>(
        &self,
        pager: &mut Pager,
        walk: Walk,
        mut convert: impl FnMut(Item) -> T,
    ) -> Result<Vec<T>, Miss> {
        let count = walk.ranks.end.min(self.len()).saturating_sub(walk.ranks.start) as usize;
        pager.view.hold(count.saturating_mul(size_of::<T>()))?;
        let mut gathered = Vec::with_capacity(count);
        self.visit(pager, walk, |view, item| {
            view.hold(item.key.len() + item.value.len())?;
            gathered.push(convert(item));
            GO_ON
        })?;
        Ok(gathered)
    }

    /// Calls `each` for every part of the tree, after it has read those that are nodes.
    pub fn for_each_part(&self, pager: &mut Pager, each: EachPart) -> Result<(), Miss> {
        parts_below(pager, self.root.check()?, each)
    }
}

pub type EachPart<'a> = &'a mut dyn FnMut(&mut Pager, Part) -> Result<(), Miss>;

fn parts_below(pager: &mut Pager, node: &Node, each: EachPart) -> Result<(), Miss> {
    if node.is_leaf() {
        let mut spills = cells(&node.bytes).flat_map(|cell| cell.spills());
        return spills.try_for_each(|part| each(pager, part));
    }
    parts_of(pager, &node.branch()?.children, node.height, each)
}

/// Calls `each` for these children of a branch of this `height`, and for every part below them.
pub(super) fn parts_of(
    pager: &mut Pager,
    children: &[Child],
    height: u8,
    each: EachPart,
) -> Result<(), Miss> {
    children.iter().try_for_each(|child| {
        let node = child.load(pager, height)?;
        parts_below(pager, &node, each)?;
        each(pager, Part { number: child.number, length: node.bytes.len() })
    })
}

/// `rank` is that of the node's first item.
fn search_below(pager: &mut Pager, node: &Node, key: &[u8], rank: u64) -> Result<Place, Miss> {
    if node.is_leaf() {
        return search_leaf(pager, &node.bytes, key, rank, Ordering::is_ge);
    }
    let children = node.branch()?.children;
    // The key belongs to the last child that starts no later than it.
    let (mut first, mut last) = (0, children.len() - 1);
    while first < last {
        let middle = (first + last).div_ceil(2);
        match compare_first_key(pager, &children[middle], node.height, key)? {
            Ordering::Greater => last = middle - 1,
            _ => first = middle,
        }
    }
    let child = children[first].load(pager, node.height)?;
    search_below(pager, &child, key, rank + count_of(&children[..first]))
}

/// Stops at the first cell whose order against `key` passes `is_place`.
fn search_leaf(
    pager: &mut Pager,
    leaf: &Bytes,
    key: &[u8],
    mut rank: u64,
    is_place: fn(Ordering) -> bool,
) -> Result<Place, Miss> {
    for cell in cells(leaf) {
        let order = cell.key.compare(key, pager)?;
        if is_place(order) {
            return Ok(Place { rank, cell: order.is_eq().then(|| leaf.slice_ref(cell.bytes)) });
        }
        rank += 1;
    }
    Ok(Place { rank, cell: None })
}

fn compare_first_key(
    pager: &mut Pager,
    child: &Child,
    height: u8,
    key: &[u8],
) -> Result<Ordering, Miss> {
    if let Some(order) = child.compare(key) {
        return Ok(order);
    }
    let node = child.load(pager, height)?;
    match node.is_leaf() {
        true => cells(&node.bytes).next().ok_or(Abort::Damaged)?.key.compare(key, pager),
        false => compare_first_key(pager, &node.branch()?.children[0], node.height, key),
    }
}

struct Visitor<'a> {
    walk: Walk,
    visit: &'a mut dyn FnMut(&mut View, Item) -> Flow,
    misses: usize,
}

impl Visitor<'_> {
    /// `ranks` count from the node's first item.
    fn node(&mut self, pager: &mut Pager, node: &Node, ranks: Range<u64>) -> Flow {
        if node.is_leaf() {
            let leaf = &node.bytes;
            let wanted = cells(leaf).take(ranks.end as usize).skip(ranks.start as usize);
            let wanted: Vec<_> = wanted.collect();
            pager.view.spend(wanted.len() / ITEMS_PER_STEP as usize)?;
            return self.in_turn(pager, wanted, |this, pager, cell| this.cell(pager, leaf, cell));
        }
        let (mut wanted, mut start) = (Vec::new(), 0);
        for child in node.branch()?.children {
            let own =
                ranks.start.saturating_sub(start)..ranks.end.saturating_sub(start).min(child.count);
            if !own.is_empty() {
                wanted.push((child, own));
            }
            start += child.count;
        }
        self.in_turn(pager, wanted, |this, pager, (child, ranks)| {
            let below = child.load(pager, node.height)?;
            this.node(pager, &below, ranks)
        })
    }

    fn cell(&mut self, pager: &mut Pager, leaf: &Bytes, cell: Cell) -> Flow {
        let key = cell.key.load(leaf, pager)?;
        let value =
            if self.walk.wants_values { cell.value.load(leaf, pager)? } else { Bytes::new() };
        if self.misses > 0 { GO_ON } else { (self.visit)(pager.view, Item { key, value }) }
    }

    fn in_turn<T>(
        &mut self,
        pager: &mut Pager,
        mut things: Vec<T>,
        mut each: impl FnMut(&mut Self, &mut Pager, T) -> Flow,
    ) -> Flow {
        if self.walk.is_backward {
            things.reverse();
        }
        for thing in things {
            match each(self, pager, thing) {
                Ok(ControlFlow::Continue(())) => {}
                Err(Miss::Unknown) if self.misses < MAX_MISSES && !pager.view.is_spent => {
                    self.misses += 1;
                }
                end => return end,
            }
        }
        GO_ON
    }
}
