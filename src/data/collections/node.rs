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

use bytes::Bytes;

use super::parts::{Pager, Part};
use crate::data::{Abort, Miss};

/// How much of a key a branch keeps, and a leaf keeps of a spilled field.
pub const HINT_BYTES: usize = 32;
const MAX_INLINE_BYTES: usize = 512;
/// The typical bytes that a branch spends on one child's part number, count and length of hint.
const CHILD_BYTES: usize = 7;

pub enum Node {
    Leaf(Bytes),
    Branch(Vec<Child>),
}

#[derive(Clone, Copy)]
pub struct Child {
    pub number: u64,
    pub count: u64,
    pub changed_last: bool,
    pub hint: Hint,
}

/// The start of the first key below a child. It is empty along the tree's left edge, where no search
/// needs it and a queue would keep changing it.
#[derive(Clone, Copy, Default)]
pub struct Hint {
    length: u8,
    bytes: [u8; HINT_BYTES],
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
    /// Checks the node against the count that its parent has, so that callers can trust every count.
    pub fn decode(bytes: Bytes, height: u8, count: u64) -> Result<Self, Miss> {
        let node = match height {
            0 => Some(Self::Leaf(bytes)),
            _ => decode_children(&bytes, count).map(Self::Branch),
        };
        Ok(node.filter(|node| node.count() == count).ok_or(Abort::Damaged)?)
    }

    pub fn encode(&self) -> Bytes {
        let children = match self {
            Self::Leaf(bytes) => return bytes.clone(),
            Self::Branch(children) => children,
        };
        let uncounted = children.iter().position(|child| child.changed_last);
        let mut bytes = Vec::with_capacity(self.size());
        for (at, child) in children.iter().enumerate() {
            let count = if uncounted == Some(at) { 0 } else { child.count };
            for number in [child.number, count, child.hint.length.into()] {
                put_number(number, &mut bytes);
            }
            bytes.extend_from_slice(child.hint.as_bytes());
        }
        bytes.into()
    }

    /// The number of items below the node.
    pub fn count(&self) -> u64 {
        match self {
            Self::Leaf(bytes) => cells(bytes).count() as u64,
            Self::Branch(children) => children.iter().map(|child| child.count).sum(),
        }
    }

    /// Roughly the length of its bytes.
    pub fn size(&self) -> usize {
        match self {
            Self::Leaf(bytes) => bytes.len(),
            Self::Branch(children) => children.iter().map(Child::size).sum(),
        }
    }

    pub fn hint(&self) -> Hint {
        match self {
            Self::Leaf(bytes) => cells(bytes).next().map(|cell| Hint::new(cell.key.start)),
            Self::Branch(children) => children.first().map(|child| child.hint),
        }
        .unwrap_or_default()
    }

    /// Appends the next node of the same height.
    pub fn join(self, next: Self) -> Self {
        match (self, next) {
            (Self::Leaf(one), Self::Leaf(other)) => Self::Leaf([one, other].concat().into()),
            (Self::Branch(one), Self::Branch(other)) => Self::Branch([one, other].concat()),
            _ => unreachable!("a node's height decides what it is"),
        }
    }
}

impl Child {
    /// `height` is that of the parent. Also returns the child's bytes.
    pub fn load(&self, pager: &mut Pager, height: u8) -> Result<(Node, Bytes), Miss> {
        let bytes = pager.read(self.number)?;
        Ok((Node::decode(bytes.clone(), height - 1, self.count)?, bytes))
    }

    pub fn size(&self) -> usize {
        CHILD_BYTES + usize::from(self.hint.length)
    }
}

fn decode_children(mut bytes: &[u8], total: u64) -> Option<Vec<Child>> {
    let (mut children, mut rest) = (Vec::with_capacity(bytes.len() / 4), total);
    while !bytes.is_empty() {
        let (number, count) = (take_number(&mut bytes)?, take_number(&mut bytes)?);
        let length = take_number(&mut bytes)? as usize;
        let hint = Hint::take(&mut bytes, length)?;
        children.push(Child { number, count, changed_last: count == 0, hint });
        rest = rest.checked_sub(count)?;
    }
    if let Some(uncounted) = children.iter_mut().find(|child| child.changed_last) {
        uncounted.count = rest;
    }
    (!children.is_empty() && children.iter().all(|child| child.count > 0)).then_some(children)
}

impl Hint {
    fn new(key: &[u8]) -> Self {
        let (mut bytes, length) = ([0; HINT_BYTES], key.len().min(HINT_BYTES));
        bytes[..length].copy_from_slice(&key[..length]);
        Self { length: length as u8, bytes }
    }

    fn take(bytes: &mut &[u8], length: usize) -> Option<Self> {
        // A copy of a fixed size is much the quicker, and what follows the hint in it is never read.
        let (whole, key) = (bytes.first_chunk().copied(), bytes.split_off(..length)?);
        let length = length.min(HINT_BYTES) as u8;
        Some(whole.map_or_else(|| Self::new(key), |bytes| Self { length, bytes }))
    }

    fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.length.into()]
    }

    /// How the key that this starts compares with `key`. `None` if only the whole of it can tell.
    pub fn compare(&self, key: &[u8]) -> Option<Ordering> {
        compare_start(self.as_bytes(), usize::from(self.length) < HINT_BYTES, key)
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
    let mut number = u64::from(byte & 0x7f);
    while byte >= 0x80 {
        (byte, shift) = (*bytes.split_off_first()?, shift + 7);
        number |= u64::from(byte & 0x7f).checked_shl(shift)?;
    }
    Some(number)
}
