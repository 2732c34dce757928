//! A sorted set: a map from each member to its score, and a tree in the set's order.
//!
//! A key of that tree is eight bytes that sort as the score does, and then the member.

use std::cmp::Ordering;
use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Body, Collection, Flow, Item, Map, Pager, Tree, Walk};
use crate::data::{Abort, Kind, Miss, View};
use crate::types::Key;

const SCORE_BYTES: usize = 8;
/// Removing a member from the map costs about as much as building the set anew with this many.
const REMOVAL_COST: u64 = 8;
const LEAST_REMOVALS_TO_REBUILD: u64 = 256;

pub type SortedSet = Collection<Ranking>;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Ranking {
    scores: Map,
    order: Tree,
}

/// The score is never NaN.
#[derive(Clone, Debug)]
pub struct Member {
    pub name: Bytes,
    pub score: f64,
}

impl Member {
    /// The order of a sorted set.
    pub fn compare(&self, other: &Self) -> Ordering {
        (sortable(self.score), &self.name).cmp(&(sortable(other.score), &other.name))
    }

    fn from_order(Item { key, .. }: Item) -> Self {
        Self { score: score_in(&key), name: key.slice(SCORE_BYTES.min(key.len())..) }
    }
}

/// Minus zero becomes zero, since they are equal scores.
fn sortable(score: f64) -> u64 {
    let bits = (score + 0.0).to_bits();
    if bits >> 63 == 0 { bits | 1 << 63 } else { !bits }
}

fn score_in(bytes: &[u8]) -> f64 {
    let sortable = u64::from_be_bytes(bytes.first_chunk().copied().unwrap_or_default());
    f64::from_bits(if sortable >> 63 == 1 { sortable & !(1 << 63) } else { !sortable })
}

fn order_key(score: f64, name: &[u8]) -> Vec<u8> {
    [&sortable(score).to_be_bytes(), name].concat()
}

impl Body for Ranking {
    const KIND: Kind = Kind::SortedSet;

    fn is_gone(&self) -> bool {
        self.order.is_empty()
    }

    fn trees(&self, _: &mut Pager) -> Result<Vec<Tree>, Miss> {
        Ok(vec![self.scores.tree.clone(), self.order.clone()])
    }
}

impl SortedSet {
    pub fn len(&self) -> u64 {
        self.body.order.len()
    }

    /// Replaces all the members. No name may come twice.
    pub fn fill(&mut self, view: &mut View, mut members: Vec<Member>) -> Result<(), Miss> {
        view.spend(members.len())?;
        members.sort_unstable_by(Member::compare);
        self.clear();
        let pager = &mut self.parts.over(view);
        let scores = members.iter().map(|it| (&it.name, sortable(it.score).to_be_bytes()));
        self.body.scores = Map::build(pager, scores)?;
        let keys = members.iter().map(|it| (order_key(it.score, &it.name), []));
        self.body.order.splice(pager, 0..0, keys)
    }

    pub fn score(&mut self, view: &mut View, name: &[u8]) -> Result<Option<f64>, Miss> {
        Ok(self.body.scores.get(&mut self.parts.over(view), name)?.map(|it| score_in(&it)))
    }

    /// How many members come before one with this score and name, whether or not there is one.
    pub fn rank_of(&mut self, view: &mut View, score: f64, name: &[u8]) -> Result<u64, Miss> {
        Ok(self.body.order.search(&mut self.parts.over(view), &order_key(score, name))?.rank)
    }

    /// How many members have a score no higher than this.
    pub fn rank_after(&mut self, view: &mut View, score: f64) -> Result<u64, Miss> {
        let next = (sortable(score) + 1).to_be_bytes();
        Ok(self.body.order.search(&mut self.parts.over(view), &next)?.rank)
    }

    /// `old` is the member's score so far.
    pub fn put(
        &mut self,
        view: &mut View,
        name: &[u8],
        old: Option<f64>,
        score: f64,
    ) -> Result<(), Miss> {
        old.map(|old| self.remove_from_order(view, name, old)).transpose()?;
        let (pager, key) = (&mut self.parts.over(view), order_key(score, name));
        self.body.scores.put(pager, name, &key[..SCORE_BYTES])?;
        let place = self.body.order.search(pager, &key)?;
        self.body.order.splice(pager, place.ranks(), [(key, [])])
    }

    /// Returns whether the member was there.
    pub fn remove(&mut self, view: &mut View, name: &[u8]) -> Result<bool, Miss> {
        let Some(score) = self.score(view, name)? else { return Ok(false) };
        self.remove_from_order(view, name, score)?;
        self.body.scores.remove(&mut self.parts.over(view), name)
    }

    fn remove_from_order(&mut self, view: &mut View, name: &[u8], score: f64) -> Result<(), Miss> {
        let pager = &mut self.parts.over(view);
        match self.body.order.search(pager, &order_key(score, name))? {
            place if place.is_taken() => self.body.order.remove(pager, place.ranks()),
            _ => Err(Abort::Damaged.into()),
        }
    }

    pub fn remove_ranks(&mut self, view: &mut View, ranks: Range<u64>) -> Result<(), Miss> {
        let count = ranks.end.saturating_sub(ranks.start);
        let left = self.len().saturating_sub(count);
        if left == 0 || (count >= LEAST_REMOVALS_TO_REBUILD && count * REMOVAL_COST >= left) {
            let mut kept = self.collect(view, Walk::over(0..ranks.start), |it| it)?;
            kept.extend(self.collect(view, Walk::over(ranks.end..u64::MAX), |it| it)?);
            return self.fill(view, kept);
        }
        let names = self.collect(view, Walk::over(ranks.clone()), |member| member.name)?;
        let (Ranking { scores, order }, parts) = (&mut self.body, &mut self.parts);
        view.each(names, |view, name| scores.remove(&mut parts.over(view), &name).map(drop))?;
        order.remove(&mut parts.over(view), ranks)
    }

    pub fn visit(
        &mut self,
        view: &mut View,
        walk: Walk,
        mut visit: impl FnMut(&mut View, Member) -> Flow,
    ) -> Result<(), Miss> {
        let pager = &mut self.parts.over(view);
        self.body.order.visit(pager, walk, |view, item| visit(view, Member::from_order(item)))
    }

    pub fn collect<T>(
        &mut self,
        view: &mut View,
        walk: Walk,
        convert: impl Fn(Member) -> T,
    ) -> Result<Vec<T>, Miss> {
        let pager = &mut self.parts.over(view);
        self.body.order.collect(pager, walk, |item| convert(Member::from_order(item)))
    }

    /// Lends the map from members to scores, with the function that reads a score.
    pub fn with_scores<T>(
        &mut self,
        view: &mut View,
        work: impl FnOnce(&Map, &mut Pager, fn(&[u8]) -> f64) -> T,
    ) -> T {
        work(&self.body.scores, &mut self.parts.over(view), score_in)
    }

    /// Like [`Map::page`]. It goes by name, so that no change of score can make a scan miss a member.
    pub fn page(
        &mut self,
        view: &mut View,
        start: Option<&Key>,
        count: u64,
    ) -> Result<(Vec<Member>, Option<Key>), Miss> {
        let page = self.body.scores.page(&mut self.parts.over(view), start, count)?;
        let member = |Item { key, value }| Member { name: key, score: score_in(&value) };
        let mut members: Vec<_> = page.items.into_iter().map(member).collect();
        members.sort_unstable_by(Member::compare);
        Ok((members, page.next))
    }
}
