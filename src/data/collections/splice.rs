//! The one way in which a [tree](super::tree) changes: some items give way to others.
//!
//! The change is made in the leaves at the two ends of the range, whatever their size then is, and
//! all between them is deleted. On the way back up, each edited node is cut into nodes that fit.

use std::ops::Range;

use bytes::Bytes;

use super::node::{Child, Field, Node, cells, count_of};
use super::parts::{Pager, Part};
use super::tree::{Tree, parts_of};
use crate::data::{Abort, Miss};

/// A change puts whole nodes into the log, so they are small.
const NODE_BYTES: usize = 1024;
/// Up to here, a collection has no parts but its spilled fields.
const ROOT_LEAF_BYTES: usize = 2048;
/// Every change writes the root.
const ROOT_BRANCH_BYTES: usize = 256;

/// How to share out what is too much for one node.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Fill {
    /// Items are being appended, so the nodes before the last will get no more.
    FromStart,
    FromEnd,
    Evenly,
}

/// Whether a node is on the edges of its tree.
#[derive(Clone, Copy)]
struct Position {
    is_first: bool,
    is_last: bool,
}

/// The items that a splice brings, encoded as in a leaf.
#[derive(Clone, Copy, Default)]
struct NewCells<'a> {
    bytes: &'a [u8],
    count: u64,
}

/// A node that is being replaced: its number and its bytes.
type Old = (u64, Bytes);

/// A node that has been stored, and its number.
type Numbered = (u64, Node);

struct Splice<'a, 'p, 'v> {
    pager: &'a mut Pager<'p, 'v>,
    fill: Fill,
}

impl Tree {
    /// Replaces the items at `ranks` with these keys and values.
    pub fn splice<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        &mut self,
        pager: &mut Pager,
        ranks: Range<u64>,
        items: impl IntoIterator<Item = (K, V)>,
    ) -> Result<(), Miss> {
        if ranks.start > ranks.end || ranks.end > self.len() {
            return Err(Abort::Damaged.into());
        }
        let (mut new_cells, mut count) = (Vec::new(), 0);
        for (key, value) in items {
            pager.view.spend(1)?;
            Field::put(key.as_ref(), pager, &mut new_cells)?;
            Field::put(value.as_ref(), pager, &mut new_cells)?;
            count += 1;
        }
        let fill = match ranks.start {
            start if start == self.len() => Fill::FromStart,
            _ if ranks.end == 0 => Fill::FromEnd,
            _ => Fill::Evenly,
        };
        let mut splice = Splice { pager, fill };
        let position = Position { is_first: true, is_last: true };
        let new = NewCells { bytes: &new_cells, count };
        let root = splice.edit(self.root.check()?, position, ranks, new)?;
        self.root = splice.fit_root(root)?;
        Ok(())
    }

    pub fn remove(&mut self, pager: &mut Pager, ranks: Range<u64>) -> Result<(), Miss> {
        if ranks.is_empty() { Ok(()) } else { self.splice::<&[u8], &[u8]>(pager, ranks, []) }
    }

    /// Whether the tree is sure to stay flat if it gains an item with fields of these lengths.
    pub fn stays_flat_with(&self, key: usize, value: usize) -> bool {
        self.is_flat()
            && self.root.bytes.len() + Field::size(key) + Field::size(value) <= ROOT_LEAF_BYTES
    }

    /// Puts the items of a flat tree in the order of their keys.
    pub fn sort_flat(&mut self, pager: &mut Pager) -> Result<(), Miss> {
        let leaf = &self.root.bytes;
        let keyed = cells(leaf).map(|it| Ok((it.key.load(leaf, pager)?, it.bytes)));
        let mut keyed = keyed.collect::<Result<Vec<_>, Miss>>()?;
        keyed.sort_unstable();
        self.root.bytes = keyed.iter().flat_map(|(_, cell)| cell.iter().copied()).collect();
        Ok(())
    }
}

impl Splice<'_, '_, '_> {
    /// `ranks` count from the node's first item. The result may be of any size, or empty.
    fn edit(
        &mut self,
        node: &Node,
        position: Position,
        ranks: Range<u64>,
        new: NewCells,
    ) -> Result<Node, Miss> {
        match node.is_leaf() {
            true => self.edit_leaf(node, ranks, new),
            false => self.edit_branch(node, position, ranks, new),
        }
    }

    fn edit_leaf(&mut self, leaf: &Node, ranks: Range<u64>, new: NewCells) -> Result<Node, Miss> {
        let (mut start, mut end) = (0, 0);
        for (rank, cell) in (0..ranks.end).zip(cells(&leaf.bytes)) {
            end += cell.bytes.len();
            if rank < ranks.start {
                start = end;
            } else {
                cell.spills().try_for_each(|part| self.pager.delete(part))?;
            }
        }
        let bytes = [&leaf.bytes[..start], new.bytes, &leaf.bytes[end..]].concat().into();
        Ok(Node { count: leaf.count - (ranks.end - ranks.start) + new.count, height: 0, bytes })
    }

    fn edit_branch(
        &mut self,
        parent: &Node,
        position: Position,
        ranks: Range<u64>,
        new: NewCells,
    ) -> Result<Node, Miss> {
        let (branch, height) = (parent.branch()?, parent.height);
        let children = &branch.children;
        let position_of = |span: &Range<usize>| Position {
            is_first: position.is_first && span.start == 0,
            is_last: position.is_last && span.end == children.len(),
        };
        // An insertion between two children goes to the end of the earlier one.
        let (first, first_start) = reaching(children, ranks.end.min(ranks.start + 1));
        let (further, offset) = reaching(&children[first..], ranks.end - first_start);
        let (last, last_start) = (first + further, first_start + offset);
        let (mut span, mut old) = (first..last + 1, Vec::new());

        let node = self.take(&children[first], height, &mut old)?;
        let own = ranks.start - first_start..(ranks.end - first_start).min(node.count);
        let mut node = self.edit(&node, position_of(&(first..first + 1)), own, new)?;
        if first < last {
            let between = &children[first + 1..last];
            parts_of(self.pager, between, height, &mut |pager, part| pager.delete(part))?;
            let end = self.take(&children[last], height, &mut old)?;
            let (position, own) = (position_of(&(last..last + 1)), 0..ranks.end - last_start);
            node = node.join(self.edit(&end, position, own, NewCells::default())?)?;
        }

        // A small node joins a neighbour, except at an edge, where a queue will fill or empty it.
        let Position { is_first, is_last } = position_of(&span);
        if (1..NODE_BYTES / 4).contains(&node.bytes.len()) && !is_first && !is_last {
            if let Some(next) = children.get(span.end) {
                node = node.join(self.take(next, height, &mut old)?)?;
                span.end += 1;
            } else if span.start > 0 {
                span.start -= 1;
                node = self.take(&children[span.start], height, &mut old)?.join(node)?;
            }
        }

        let stored = self.store(node, old)?;
        let new = as_children(&stored, position_of(&span).is_first);
        let changed = if self.fill == Fill::FromStart { new.len().saturating_sub(1) } else { 0 };
        Ok(branch.replace(span, &new, Some(changed)))
    }

    /// Loads a child that is to be replaced.
    fn take(&mut self, child: &Child, height: u8, old: &mut Vec<Old>) -> Result<Node, Miss> {
        let node = child.load(self.pager, height)?;
        old.push((child.number, node.bytes.clone()));
        Ok(node)
    }

    /// Cuts a node into nodes that fit, and writes those that differ from the `old` ones.
    fn store(&mut self, node: Node, mut old: Vec<Old>) -> Result<Vec<Numbered>, Miss> {
        let pieces = cut(node, self.fill)?.into_iter().map(|piece| {
            let same = old.iter().position(|it| it.1 == piece.bytes);
            (same.map(|at| old.swap_remove(at).0), piece)
        });
        let pieces: Vec<_> = pieces.collect();
        let mut spare = old.into_iter().map(|(number, bytes)| Part { number, length: bytes.len() });

        let mut stored = Vec::with_capacity(pieces.len());
        for (same, piece) in pieces {
            let number = match same {
                Some(number) => number,
                None if let Some(part) = spare.next() => {
                    self.pager.rewrite(part, piece.bytes.clone())?.number
                }
                None => self.pager.add(piece.bytes.clone())?.number,
            };
            stored.push((number, piece));
        }
        spare.try_for_each(|part| self.pager.delete(part))?;
        Ok(stored)
    }

    /// Adds levels above a root that is too large, and drops those that are no longer needed.
    fn fit_root(&mut self, mut root: Node) -> Result<Node, Miss> {
        let limit = |node: &Node| if node.is_leaf() { ROOT_LEAF_BYTES } else { ROOT_BRANCH_BYTES };
        if root.count == 0 {
            return Ok(Node::default());
        }
        while let Some(only) = root.only_child() {
            let node = only.load(self.pager, root.height)?;
            // Half, so that a tree at the limit does not grow and shrink by turns.
            if node.bytes.len() > limit(&node) / 2 {
                break;
            }
            if !node.is_leaf() {
                // Damage must not be copied into the head.
                node.branch()?;
            }
            self.pager.delete(Part { number: only.number, length: node.bytes.len() })?;
            root = node;
        }
        while root.bytes.len() > limit(&root) {
            let height = root.height;
            root = Node::above(&as_children(&self.store(root, Vec::new())?, true), height);
        }
        Ok(root)
    }
}

/// `is_first` is whether these nodes start at the tree's left edge.
fn as_children(nodes: &[Numbered], is_first: bool) -> Vec<Child<'_>> {
    let mut children: Vec<_> = nodes.iter().map(|(number, node)| node.as_child(*number)).collect();
    if let Some(first) = children.first_mut().filter(|_| is_first) {
        *first = first.without_hint();
    }
    children
}

/// The first child that has `count` items in it and before it, and the rank at which it starts.
fn reaching(children: &[Child], count: u64) -> (usize, u64) {
    let (mut at, mut start) = (0, 0);
    while at + 1 < children.len() && start + children[at].count < count {
        (at, start) = (at + 1, start + children[at].count);
    }
    (at, start)
}

fn cut(node: Node, fill: Fill) -> Result<Vec<Node>, Miss> {
    if node.bytes.len() <= NODE_BYTES {
        return Ok(if node.count == 0 { Vec::new() } else { vec![node] });
    }
    let branch = if node.is_leaf() { None } else { Some(node.branch()?) };
    let sizes: Vec<_> = match &branch {
        None => cells(&node.bytes).map(|cell| cell.bytes.len()).collect(),
        Some(it) => (0..it.children.len()).map(|at| it.bytes_of(at..at + 1).len()).collect(),
    };
    let mut rest = &node.bytes[..];
    let piece = |run: Range<usize>| {
        let bytes = rest.split_off(..sizes[run.clone()].iter().sum()).unwrap_or_default();
        let count = branch.as_ref().map_or(run.len() as u64, |it| count_of(&it.children[run]));
        // A copy, since a slice would keep its neighbours alive in the cache.
        Node { count, height: node.height, bytes: Bytes::copy_from_slice(bytes) }
    };
    Ok(runs(&sizes, fill).into_iter().map(piece).collect())
}

/// Divides things of these sizes into runs that each fit a node.
fn runs(sizes: &[usize], fill: Fill) -> Vec<Range<usize>> {
    let (total, count) = (sizes.iter().sum::<usize>(), sizes.len());
    let target = match fill {
        Fill::Evenly => total.div_ceil(total.div_ceil(NODE_BYTES).max(1)),
        Fill::FromStart => NODE_BYTES,
        Fill::FromEnd => {
            let reversed: Vec<_> = sizes.iter().rev().copied().collect();
            let mirror = |run: Range<usize>| count - run.end..count - run.start;
            return runs(&reversed, Fill::FromStart).into_iter().rev().map(mirror).collect();
        }
    };
    let (mut runs, mut start, mut filled) = (Vec::new(), 0, 0);
    for (at, size) in sizes.iter().enumerate() {
        if filled >= target || (filled > 0 && filled + size > NODE_BYTES) {
            runs.push(start..at);
            (start, filled) = (at, 0);
        }
        filled += size;
    }
    runs.push(start..count);
    runs
}
