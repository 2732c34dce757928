//! The node clock: exactly the dots that one copy of a partition has seen.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{Context, Dot, Era};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeClock {
    /// Each writer's dots up to its first gap. Contexts are stripped and filled by this.
    base: Context,
    /// Those after a gap, which anti-entropy soon closes.
    beyond: BTreeSet<Dot>,
}

impl NodeClock {
    pub fn base(&self) -> &Context {
        &self.base
    }

    pub fn era(&self) -> &Era {
        &self.base.era
    }

    pub fn has(&self, dot: Dot) -> bool {
        self.base.covers(dot) || self.beyond.contains(&dot)
    }

    pub fn includes(&self, other: &Self) -> bool {
        self.base.includes(&other.base) && other.beyond.iter().all(|&dot| self.has(dot))
    }

    /// Returns whether the dot is new.
    pub fn add(&mut self, dot: Dot) -> bool {
        let new = !self.base.covers(dot) && self.beyond.insert(dot);
        self.close_gap_before(dot);
        new
    }

    pub fn join(&mut self, context: &Context) {
        self.base.join(context);
        self.beyond.retain(|&dot| !self.base.covers(dot));
        let writers: BTreeMap<_, _> =
            self.beyond.iter().rev().map(|dot| (dot.writer, *dot)).collect();
        writers.into_values().for_each(|first| self.close_gap_before(first));
    }

    fn close_gap_before(&mut self, mut dot: Dot) {
        while self.base.covers(Dot { counter: dot.counter.saturating_sub(1), ..dot })
            && self.beyond.remove(&dot)
        {
            self.base.add(dot);
            dot.counter = dot.counter.saturating_add(1);
        }
    }

    /// What it has of the writers that `era` retires and its own does not.
    pub fn retiring_in(&self, era: &Era) -> Self {
        let mut part = self.clone();
        part.base.counters.retain(|&writer, _| era.retires(writer));
        part.beyond.retain(|dot| era.retires(dot.writer));
        part
    }
}
