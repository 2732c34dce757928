//! A list: one tree, whose items have values and no keys.

use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Body, Collection, Flow, Pager, Tree, Walk};
use crate::data::{Kind, Miss, View};

pub type List = Collection<Elements>;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Elements(Tree);

/// An end of a list, or of a sorted set, whose lowest score is on the left.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum End {
    Left,
    Right,
}

impl End {
    /// The ranks of up to `count` elements at this end, out of `len`.
    pub fn ranks(self, count: u64, len: u64) -> Range<u64> {
        if self == Self::Left { 0..count.min(len) } else { len.saturating_sub(count)..len }
    }

    /// A walk over `ranks` that starts from this side.
    pub fn walk(self, ranks: Range<u64>) -> Walk {
        Walk::over(ranks).backward_if(self == Self::Right)
    }
}

impl Body for Elements {
    const KIND: Kind = Kind::List;

    fn is_gone(&self) -> bool {
        self.0.is_empty()
    }

    fn trees(&self, _: &mut Pager) -> Result<Vec<Tree>, Miss> {
        Ok(vec![self.0.clone()])
    }
}

impl List {
    pub fn len(&self) -> u64 {
        self.body.0.len()
    }

    pub fn visit(
        &mut self,
        view: &mut View,
        walk: Walk,
        mut visit: impl FnMut(&mut View, Bytes) -> Flow,
    ) -> Result<(), Miss> {
        self.body.0.visit(&mut self.parts.over(view), walk, |view, item| visit(view, item.value))
    }

    pub fn collect<T>(
        &mut self,
        view: &mut View,
        walk: Walk,
        convert: impl Fn(Bytes) -> T,
    ) -> Result<Vec<T>, Miss> {
        self.body.0.collect(&mut self.parts.over(view), walk, |item| convert(item.value))
    }

    pub fn splice<'a>(
        &mut self,
        view: &mut View,
        ranks: Range<u64>,
        elements: impl IntoIterator<Item = &'a Bytes>,
    ) -> Result<(), Miss> {
        let items = elements.into_iter().map(|element| ([], element));
        self.body.0.splice(&mut self.parts.over(view), ranks, items)
    }

    pub fn remove(&mut self, view: &mut View, ranks: Range<u64>) -> Result<(), Miss> {
        if ranks == (0..self.len()) {
            self.clear();
            return Ok(());
        }
        self.body.0.remove(&mut self.parts.over(view), ranks)
    }

    /// Pushes each element in turn, so that on the left they end up reversed.
    pub fn push(&mut self, view: &mut View, end: End, elements: &[Bytes]) -> Result<(), Miss> {
        let ranks = end.ranks(0, self.len());
        match end {
            End::Left => self.splice(view, ranks, elements.iter().rev()),
            End::Right => self.splice(view, ranks, elements),
        }
    }

    pub fn pop(&mut self, view: &mut View, end: End, count: u64) -> Result<Vec<Bytes>, Miss> {
        let ranks = end.ranks(count, self.len());
        let popped = self.collect(view, end.walk(ranks.clone()), |element| element)?;
        self.remove(view, ranks).map(|()| popped)
    }
}
