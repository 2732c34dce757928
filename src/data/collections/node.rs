//! The nodes of a [tree](super::tree), and their bytes. Numbers are LEB128.
//!
//! | Thing | Bytes |
//! |---|---|
//! | leaf | for each item, two fields: its key and its value |
//! | field | twice its length, and its bytes |
//! | field that is *spilled* to a part of its own | twice its length plus one, the part's number, and its first 32 bytes |
//! | branch | for each child: its part's number, its count of items, the length of its hint, and the hint |
//!
//! One child of a branch may have 0 for its count, which is then what the others leave of the
//! branch's own. That is the child that changed last. So while a queue changes the same leaf again and
//! again, the branches above that leaf stay as they are, and need not be written.

use std::cmp::Ordering;
use std::iter;
use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::parts::{Pager, Part};
use crate::data::{Abort, Miss};

/// How much of a key a branch keeps, and a leaf keeps of a spilled field.
pub const HINT_BYTES: usize = 32;
const MAX_INLINE_BYTES: usize = 512;
/// The most that a branch spends on one child's part number, count and length of hint.
const MAX_CHILD_NUMBERS_BYTES: usize = 21;

/// A leaf or a branch. It stays encoded, since an edit copies most of it as it is.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Node {
    /// The number of items below the node.
    pub count: u64,
    /// 0 for a leaf.
    pub height: u8,
    pub bytes: Bytes,
}

/// The children of a node. Their counts add up to the node's.
pub struct Branch<'a> {
    node: &'a Node,
    /// Never empty.
    pub children: Vec<Child<'a>>,
    /// Which child has 0 for its count in the bytes.
    uncounted: Option<usize>,
}

#[derive(Clone, Copy)]
pub struct Child<'a> {
    pub number: u64,
    pub count: u64,
    /// The start of the first key below the child. It is empty along the tree's left edge, where no
    /// search needs it and a queue would keep changing it.
    pub hint: &'a [u8],
    /// How many bytes follow it in the branch that it was read from, if any.
    rest: usize,
}

/// An item in a leaf.
#[derive(Clone, Copy)]
pub struct Cell<'a> {
    pub bytes: &'a [u8],
    pub key: Field<'a>,
    pub value: Field<'a>,
}

#[derive(Clone, Copy)]
pub struct Field<'a> {
    /// All of the field, unless it is spilled.
    start: &'a [u8],
    pub spilled: Option<Part>,
}

impl Node {
    pub fn is_leaf(&self) -> bool {
        self.height == 0
    }

    /// Checks a leaf against its count, so that callers can trust that. [`Self::branch`] checks a branch.
    pub fn check(&self) -> Result<&Self, Miss> {
        let is_sound = match self.is_leaf() {
            true => cells(&self.bytes).count() as u64 == self.count,
            false => !self.bytes.is_empty(),
        };
        if is_sound { Ok(self) } else { Err(Abort::Damaged.into()) }
    }

    /// The node must not be a leaf.
    pub fn branch(&self) -> Result<Branch<'_>, Miss> {
        Ok(Branch::decode(self).ok_or(Abort::Damaged)?)
    }

    /// The child of a branch that has just one.
    pub fn only_child(&self) -> Option<Child<'_>> {
        let first = Child::take(&mut &self.bytes[..]).filter(|it| it.rest == 0);
        first.filter(|_| !self.is_leaf()).map(|child| Child { count: self.count, ..child })
    }

    /// What a parent keeps of this node, once that is stored as part `number`.
    pub fn as_child(&self, number: u64) -> Child<'_> {
        let key = match self.is_leaf() {
            true => cells(&self.bytes).next().map(|cell| cell.key.start),
            false => Child::take(&mut &self.bytes[..]).map(|child| child.hint),
        };
        let hint = key.map_or(&[][..], |key| &key[..key.len().min(HINT_BYTES)]);
        Child { number, count: self.count, hint, rest: 0 }
    }

    /// A new branch over these children, which are of this `height`.
    pub fn above(children: &[Child], height: u8) -> Self {
        let mut bytes = Vec::new();
        children.iter().for_each(|child| child.put(child.count, &mut bytes));
        Self { count: count_of(children), height: height + 1, bytes: bytes.into() }
    }

    /// Appends the next node of the same height.
    pub fn join(self, mut next: Self) -> Result<Self, Miss> {
        if !self.is_leaf() && !self.bytes.is_empty() {
            // Damage must not be copied into a sound node.
            self.branch()?;
        }
        if !next.is_leaf() && !next.bytes.is_empty() {
            // Only one child of the result may be uncounted.
            next = next.branch()?.replace(0..0, &[], None);
        }
        let bytes = [self.bytes, next.bytes].concat().into();
        Ok(Self { count: self.count + next.count, height: self.height, bytes })
    }
}

impl<'a> Branch<'a> {
    fn decode(node: &'a Node) -> Option<Self> {
        let (mut bytes, mut left, mut uncounted) = (&node.bytes[..], node.count, None);
        let mut children = Vec::with_capacity(bytes.len() / 4);
        while !bytes.is_empty() {
            let child = Child::take(&mut bytes)?;
            if child.count == 0 && uncounted.replace(children.len()).is_some() {
                return None;
            }
            left = left.checked_sub(child.count)?;
            children.push(child);
        }
        if let Some(at) = uncounted {
            children[at].count = left;
        }
        let adds_up = (left > 0) == uncounted.is_some();
        (adds_up && !children.is_empty()).then_some(Self { node, children, uncounted })
    }

    /// The bytes of some of the children.
    pub fn bytes_of(&self, span: Range<usize>) -> &[u8] {
        let bytes = &self.node.bytes;
        let start_of =
            |at: usize| at.checked_sub(1).map_or(0, |last| bytes.len() - self.children[last].rest);
        &bytes[start_of(span.start)..start_of(span.end)]
    }

    /// The branch with `new` children in place of those in `span`. `uncounted` is the place in `new`
    /// of the child that gets 0 for its count.
    pub fn replace(&self, span: Range<usize>, new: &[Child], uncounted: Option<usize>) -> Node {
        let room = (new.len() + 1) * (MAX_CHILD_NUMBERS_BYTES + HINT_BYTES);
        let mut bytes = Vec::with_capacity(self.node.bytes.len() + room);
        self.copy(0..span.start, &mut bytes);
        for (at, child) in new.iter().enumerate() {
            child.put(if uncounted == Some(at) { 0 } else { child.count }, &mut bytes);
        }
        self.copy(span.end..self.children.len(), &mut bytes);
        let count = self.node.count - count_of(&self.children[span]) + count_of(new);
        Node { count, height: self.node.height, bytes: bytes.into() }
    }

    /// Appends some of the children, each with its count.
    fn copy(&self, mut span: Range<usize>, bytes: &mut Vec<u8>) {
        if let Some(at) = self.uncounted.filter(|at| span.contains(at)) {
            bytes.extend_from_slice(self.bytes_of(span.start..at));
            self.children[at].put(self.children[at].count, bytes);
            span.start = at + 1;
        }
        bytes.extend_from_slice(self.bytes_of(span));
    }
}

/// The number of items below some children.
pub fn count_of(children: &[Child]) -> u64 {
    children.iter().map(|child| child.count).sum()
}

impl<'a> Child<'a> {
    /// `height` is that of the parent.
    pub fn load(&self, pager: &mut Pager, height: u8) -> Result<Node, Miss> {
        let node = Node { count: self.count, height: height - 1, bytes: pager.read(self.number)? };
        node.check()?;
        Ok(node)
    }

    pub fn without_hint(self) -> Self {
        Self { hint: &[], ..self }
    }

    /// How the first key below the child compares with `key`. `None` if the hint is too short to tell.
    pub fn compare(&self, key: &[u8]) -> Option<Ordering> {
        compare_start(self.hint, self.hint.len() < HINT_BYTES, key)
    }

    #[inline]
    fn take(bytes: &mut &'a [u8]) -> Option<Self> {
        let (number, count, length) =
            (take_number(bytes)?, take_number(bytes)?, take_number(bytes)?);
        let hint = bytes.split_off(..length as usize)?;
        Some(Self { number, count, hint, rest: bytes.len() })
    }

    fn put(&self, count: u64, bytes: &mut Vec<u8>) {
        for number in [self.number, count, self.hint.len() as u64] {
            put_number(number, bytes);
        }
        bytes.extend_from_slice(self.hint);
    }
}

fn compare_start(start: &[u8], is_whole: bool, key: &[u8]) -> Option<Ordering> {
    (is_whole || !key.starts_with(start)).then(|| start.cmp(key))
}

/// It ends early at bytes that are no cell.
pub fn cells(mut leaf: &[u8]) -> impl Iterator<Item = Cell<'_>> {
    iter::from_fn(move || {
        let before = leaf;
        let (key, value) = (Field::take(&mut leaf)?, Field::take(&mut leaf)?);
        Some(Cell { bytes: &before[..before.len() - leaf.len()], key, value })
    })
}

impl Cell<'_> {
    pub fn spills(&self) -> impl Iterator<Item = Part> + use<> {
        self.key.spilled.into_iter().chain(self.value.spilled)
    }
}

impl<'a> Field<'a> {
    /// The most that a field of this length takes in a leaf.
    pub fn size(length: usize) -> usize {
        if length <= MAX_INLINE_BYTES { 2 + length } else { 16 + HINT_BYTES }
    }

    pub fn put(field: &[u8], pager: &mut Pager, leaf: &mut Vec<u8>) -> Result<(), Miss> {
        let is_spilled = field.len() > MAX_INLINE_BYTES;
        put_number((field.len() as u64) << 1 | u64::from(is_spilled), leaf);
        if is_spilled {
            pager.view.spend_on_bytes(field.len())?;
            put_number(pager.add(Bytes::copy_from_slice(field))?.number, leaf);
        }
        leaf.extend_from_slice(if is_spilled { &field[..HINT_BYTES] } else { field });
        Ok(())
    }

    #[inline]
    fn take(bytes: &mut &'a [u8]) -> Option<Self> {
        let header = take_number(bytes)?;
        let length = (header >> 1) as usize;
        let (kept, spilled) = match header & 1 {
            0 => (length, None),
            _ => (HINT_BYTES, Some(Part { number: take_number(bytes)?, length })),
        };
        Some(Self { start: bytes.split_off(..kept)?, spilled })
    }

    /// `leaf` is the one that holds the field.
    pub fn load(&self, leaf: &Bytes, pager: &mut Pager) -> Result<Bytes, Miss> {
        self.spilled.map_or_else(|| Ok(leaf.slice_ref(self.start)), |it| pager.read(it.number))
    }

    pub fn compare(&self, key: &[u8], pager: &mut Pager) -> Result<Ordering, Miss> {
        match (compare_start(self.start, self.spilled.is_none(), key), self.spilled) {
            (None, Some(part)) => Ok(pager.read(part.number)?[..].cmp(key)),
            (order, _) => Ok(order.unwrap_or(Ordering::Equal)),
        }
    }
}

fn put_number(mut number: u64, bytes: &mut Vec<u8>) {
    while number >= 0x80 {
        bytes.push(number as u8 | 0x80);
        number >>= 7;
    }
    bytes.push(number as u8);
}

#[inline]
fn take_number(bytes: &mut &[u8]) -> Option<u64> {
    let (mut byte, mut shift) = (*bytes.split_off_first()?, 0);
    if byte < 0x80 {
        return Some(byte.into());
    }
    let mut number = u64::from(byte & 0x7f);
    while byte >= 0x80 {
        (byte, shift) = (*bytes.split_off_first()?, shift + 7);
        number |= u64::from(byte & 0x7f).checked_shl(shift)?;
    }
    Some(number)
}
