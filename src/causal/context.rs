//! Dots, and sets of them.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::cad::NodeId;

/// A node, as the author of dots.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Writer {
    pub node: NodeId,
    /// The slot of members that included it, which tells a newcomer from a node that has left.
    pub since: u64,
}

/// Names one write, or delete, within its partition. Counters start at 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Dot {
    pub writer: Writer,
    pub counter: u64,
}

/// The members as committed at one slot of the Raft log.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Era {
    pub slot: u64,
    pub members: BTreeSet<NodeId>,
}

impl Era {
    /// Whether the writer had been removed by then. Ids are never used twice, so that is for good.
    pub fn retires(&self, writer: Writer) -> bool {
        writer.since < self.slot && !self.members.contains(&writer.node)
    }
}

/// A causal context: each writer's dots up to a counter, and all dots of the writers that an era
/// retires.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Context {
    pub counters: BTreeMap<Writer, u64>,
    pub era: Era,
}

impl Context {
    pub fn covers(&self, dot: Dot) -> bool {
        self.era.retires(dot.writer)
            || dot.counter <= self.counters.get(&dot.writer).copied().unwrap_or(0)
    }

    pub fn includes(&self, other: &Self) -> bool {
        other.era.slot <= self.era.slot && other.last_dots().all(|dot| self.covers(dot))
    }

    pub fn last_dots(&self) -> impl Iterator<Item = Dot> + '_ {
        self.counters.iter().map(|(&writer, &counter)| Dot { writer, counter })
    }

    /// With all its writer's earlier dots.
    pub fn add(&mut self, dot: Dot) {
        if !self.covers(dot) {
            self.counters.insert(dot.writer, dot.counter);
        }
    }

    pub fn join(&mut self, other: &Self) {
        if other.era.slot > self.era.slot {
            self.era = other.era.clone();
            self.counters.retain(|&writer, _| !other.era.retires(writer));
        }
        other.last_dots().for_each(|dot| self.add(dot));
    }

    /// Takes out all that joining `summary` would put back.
    pub fn strip(&mut self, summary: &Self) {
        self.counters.retain(|&writer, &mut counter| !summary.covers(Dot { writer, counter }));
        if self.era.slot <= summary.era.slot {
            self.era = Era::default();
        }
    }

    pub fn entries(&self) -> usize {
        self.counters.len() + usize::from(self.era.slot > 0)
    }
}
