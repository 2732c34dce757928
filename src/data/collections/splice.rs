//! The one way in which a [tree](super::tree) changes: some items give way to others.
//!
//! The change is made in the leaves at the two ends of the range, whatever their size then is, and
//! all between them is deleted. On the way back up, each edited node is cut into nodes that fit.

use std::ops::Range;

use bytes::Bytes;

use super::node::{Child, Field, Hint, Node, cells};
use super::parts::{Pager, Part};
use super::tree::{Tree, parts_below};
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

/// Where a node is in its tree.
#[derive(Clone, Copy)]
struct Position {
    height: u8,
    is_first: bool,
    is_last: bool,
}

/// A node that is being replaced: its number and its bytes.
type Old = (u64, Bytes);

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
        if ranks.start > ranks.end || ranks.end > self.len {
            return Err(Abort::Damaged.into());
        }
        let mut new_cells = Vec::new();
        for (key, value) in items {
            pager.view.spend(1)?;
            Field::put(key.as_ref(), pager, &mut new_cells)?;
            Field::put(value.as_ref(), pager, &mut new_cells)?;
        }
        let fill = match ranks.start {
            start if start == self.len => Fill::FromStart,
            _ if ranks.end == 0 => Fill::FromEnd,
            _ => Fill::Evenly,
        };
        let mut splice = Splice { pager, fill };
        let position = Position { height: self.height, is_first: true, is_last: true };
        let root = splice.edit(self.root()?, position, ranks, &new_cells)?;
        let (root, height) = splice.fit_root(root, self.height)?;
        *self = Self { len: root.count(), height, root: root.encode() };
        Ok(())
    }

    pub fn remove(&mut self, pager: &mut Pager, ranks: Range<u64>) -> Result<(), Miss> {
        if ranks.is_empty() { Ok(()) } else { self.splice::<&[u8], &[u8]>(pager, ranks, []) }
    }

    /// Whether the tree is sure to stay flat if it gains an item with fields of these lengths.
    pub fn stays_flat_with(&self, key: usize, value: usize) -> bool {
        self.is_flat() && self.root.len() + Field::size(key) + Field::size(value) <= ROOT_LEAF_BYTES
    }

    /// Puts the items of a flat tree in the order of their keys.
    pub fn sort_flat(&mut self, pager: &mut Pager) -> Result<(), Miss> {
        let keyed = cells(&self.root).map(|it| Ok((it.key.load(&self.root, pager)?, it.bytes)));
        let mut keyed = keyed.collect::<Result<Vec<_>, Miss>>()?;
        keyed.sort_unstable();
        self.root = keyed.iter().flat_map(|(_, cell)| cell.iter().copied()).collect();
        Ok(())
    }
}

impl Splice<'_, '_, '_> {
    /// `ranks` count from the node's first item. The result may be of any size, or empty.
    fn edit(
        &mut self,
        node: Node,
        position: Position,
        ranks: Range<u64>,
        new_cells: &[u8],
    ) -> Result<Node, Miss> {
        match node {
            Node::Leaf(leaf) => self.edit_leaf(&leaf, ranks, new_cells),
            Node::Branch(children) => self.edit_branch(children, position, ranks, new_cells),
        }
    }

    fn edit_leaf(&mut self, leaf: &[u8], ranks: Range<u64>, new: &[u8]) -> Result<Node, Miss> {
        let (mut start, mut end) = (0, 0);
        for (rank, cell) in (0..ranks.end).zip(cells(leaf)) {
            end += cell.bytes.len();
            if rank < ranks.start {
                start = end;
            } else {
                cell.spills().try_for_each(|part| self.pager.delete(part))?;
            }
        }
        Ok(Node::Leaf([&leaf[..start], new, &leaf[end..]].concat().into()))
    }

    fn edit_branch(
        &mut self,
        mut children: Vec<Child>,
        position: Position,
        ranks: Range<u64>,
        new_cells: &[u8],
    ) -> Result<Node, Miss> {
        let (height, width) = (position.height, children.len());
        let position_of = |span: &Range<usize>| Position {
            height: height - 1,
            is_first: position.is_first && span.start == 0,
            is_last: position.is_last && span.end == width,
        };
        // An insertion between two children goes to the end of the earlier one.
        let (first, first_start) = reaching(&children, ranks.end.min(ranks.start + 1));
        let (last, last_start) = reaching(&children, ranks.end);
        let (mut span, mut old) = (first..last + 1, Vec::new());

        let node = self.take(&children[first], height, &mut old)?;
        let own = ranks.start - first_start..(ranks.end - first_start).min(children[first].count);
        let mut node = self.edit(node, position_of(&(first..first + 1)), own, new_cells)?;
        if first < last {
            let between = Node::Branch(children[first + 1..last].to_vec());
            parts_below(self.pager, &between, height, &mut |pager, part| pager.delete(part))?;
            let end = self.take(&children[last], height, &mut old)?;
            let own = 0..ranks.end - last_start;
            node = node.join(self.edit(end, position_of(&(last..last + 1)), own, &[])?);
        }

        // A small node joins a neighbour, except at an edge, where a queue will fill or empty it.
        let Position { is_first, is_last, .. } = position_of(&span);
        if (1..NODE_BYTES / 4).contains(&node.size()) && !is_first && !is_last {
            if let Some(next) = children.get(span.end) {
                node = node.join(self.take(next, height, &mut old)?);
                span.end += 1;
            } else if span.start > 0 {
                span.start -= 1;
                node = self.take(&children[span.start], height, &mut old)?.join(node);
            }
        }

        let mut new = self.store(node, old, position_of(&span).is_first)?;
        children.iter_mut().for_each(|child| child.changed_last = false);
        let changed = if self.fill == Fill::FromStart { new.last_mut() } else { new.first_mut() };
        changed.into_iter().for_each(|child| child.changed_last = true);
        children.splice(span, new);
        Ok(Node::Branch(children))
    }

    /// Loads a child that is to be replaced.
    fn take(&mut self, child: &Child, height: u8, old: &mut Vec<Old>) -> Result<Node, Miss> {
        let (node, bytes) = child.load(self.pager, height)?;
        old.push((child.number, bytes));
        Ok(node)
    }

    /// Cuts a node into nodes that fit, and writes those that differ from the `old` ones.
    fn store(&mut self, node: Node, mut old: Vec<Old>, is_first: bool) -> Result<Vec<Child>, Miss> {
        let pieces = cut(node, self.fill).into_iter().map(|piece| {
            let bytes = piece.encode();
            let same = old.iter().position(|it| it.1 == bytes).map(|at| old.swap_remove(at).0);
            (piece, bytes, same)
        });
        let pieces: Vec<_> = pieces.collect();
        let mut spare = old.into_iter().map(|(number, bytes)| Part { number, length: bytes.len() });

        let mut children = Vec::with_capacity(pieces.len());
        for (piece, bytes, same) in pieces {
            let number = match same {
                Some(number) => number,
                None if let Some(part) = spare.next() => self.pager.rewrite(part, bytes)?.number,
                None => self.pager.add(bytes)?.number,
            };
            let hint = if is_first && children.is_empty() { Hint::default() } else { piece.hint() };
            children.push(Child { number, count: piece.count(), changed_last: false, hint });
        }
        spare.try_for_each(|part| self.pager.delete(part))?;
        Ok(children)
    }

    /// Adds levels above a root that is too large, and drops those that are no longer needed.
    fn fit_root(&mut self, mut root: Node, mut height: u8) -> Result<(Node, u8), Miss> {
        let limit = |height| if height == 0 { ROOT_LEAF_BYTES } else { ROOT_BRANCH_BYTES };
        while let Node::Branch(children) = &root {
            let only = match children[..] {
                [] => return Ok((Node::Leaf(Bytes::new()), 0)),
                [only] => only,
                _ => break,
            };
            let (node, bytes) = only.load(self.pager, height)?;
            // Half, so that a tree at the limit does not grow and shrink by turns.
            if node.size() > limit(height - 1) / 2 {
                break;
            }
            self.pager.delete(Part { number: only.number, length: bytes.len() })?;
            (root, height) = (node, height - 1);
        }
        while root.size() > limit(height) {
            (root, height) = (Node::Branch(self.store(root, Vec::new(), true)?), height + 1);
        }
        Ok((root, height))
    }
}

/// The first child that has `count` items in it and before it, and the rank at which it starts.
fn reaching(children: &[Child], count: u64) -> (usize, u64) {
    let (mut at, mut start) = (0, 0);
    while at + 1 < children.len() && start + children[at].count < count {
        (at, start) = (at + 1, start + children[at].count);
    }
    (at, start)
}

fn cut(node: Node, fill: Fill) -> Vec<Node> {
    match (node.size(), node) {
        (0, _) => Vec::new(),
        (..=NODE_BYTES, node) => vec![node],
        (_, Node::Leaf(leaf)) => {
            let sizes: Vec<_> = cells(&leaf).map(|cell| cell.bytes.len()).collect();
            let mut rest = &leaf[..];
            let piece = |run: Range<usize>| {
                // A copy, since a slice would keep its neighbours alive in the cache.
                let piece = rest.split_off(..sizes[run].iter().sum()).unwrap_or_default();
                Node::Leaf(Bytes::copy_from_slice(piece))
            };
            runs(&sizes, fill).into_iter().map(piece).collect()
        }
        (_, Node::Branch(children)) => {
            let sizes: Vec<_> = children.iter().map(Child::size).collect();
            runs(&sizes, fill).into_iter().map(|run| Node::Branch(children[run].into())).collect()
        }
    }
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
