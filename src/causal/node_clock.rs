//! The node clock: exactly the dots that one copy of a partition has seen.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Context, Dot, Era};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeClock {
    /// Each writer's dots up to its first gap. Contexts are stripped and filled by this.
    base: Context,
    /// The runs after a gap, each as its first dot and its last counter. No two touch.
    beyond: BTreeMap<Dot, u64>,
}

fn previous(dot: Dot) -> Dot {
    Dot { counter: dot.counter.saturating_sub(1), ..dot }
}

impl NodeClock {
    pub fn base(&self) -> &Context {
        &self.base
    }

    pub fn era(&self) -> &Era {
        &self.base.era
    }

    pub fn has(&self, dot: Dot) -> bool {
        self.has_run(dot, dot.counter)
    }

    pub fn includes(&self, other: &Self) -> bool {
        self.base.includes(&other.base)
            && other.beyond.iter().all(|(&first, &last)| self.has_run(first, last))
    }

    fn has_run(&self, first: Dot, last: u64) -> bool {
        self.base.covers(Dot { counter: last, ..first })
            || self.run_with(first).is_some_and(|run| run.1 >= last)
    }

    fn run_with(&self, dot: Dot) -> Option<(Dot, u64)> {
        let (&first, &last) = self.beyond.range(..=dot).next_back()?;
        (first.writer == dot.writer && dot.counter <= last).then_some((first, last))
    }

    /// Returns whether the dot is new.
    pub fn add(&mut self, dot: Dot) -> bool {
        if self.has(dot) {
            return false;
        }
        let next = Dot { counter: dot.counter.saturating_add(1), ..dot };
        let last = self.beyond.remove(&next).unwrap_or(dot.counter);
        if self.base.covers(previous(dot)) {
            self.base.add(Dot { counter: last, ..dot });
        } else {
            self.beyond.insert(self.run_with(previous(dot)).map_or(dot, |run| run.0), last);
        }
        true
    }

    pub fn join(&mut self, context: &Context) {
        self.base.join(context);
        self.beyond.retain(|&first, &mut last| {
            let reached = self.base.covers(previous(first));
            if reached {
                self.base.add(Dot { counter: last, ..first });
            }
            !reached
        });
    }

    /// What it has of the writers that `era` retires and its own does not.
    pub fn retiring_in(&self, era: &Era) -> Self {
        let mut part = self.clone();
        part.base.counters.retain(|&writer, _| era.retires(writer));
        part.beyond.retain(|dot, _| era.retires(dot.writer));
        part
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::causal::Writer;

    fn dot(node: u64, counter: u64) -> Dot {
        Dot { writer: Writer { node, since: 0 }, counter }
    }

    fn random_clock(random: &mut fastrand::Rng) -> (NodeClock, BTreeSet<Dot>) {
        let (mut clock, mut set) = (NodeClock::default(), BTreeSet::new());
        for _ in 0..random.usize(..30) {
            let new = dot(random.u64(1..3), random.u64(1..12));
            if random.u8(..20) > 0 {
                assert_eq!(clock.add(new), set.insert(new));
            } else {
                clock.join(&Context {
                    counters: [(new.writer, new.counter)].into(),
                    ..Context::default()
                });
                set.extend((1..=new.counter).map(|counter| Dot { counter, ..new }));
            }
        }
        (clock, set)
    }

    #[test]
    fn a_clock_is_a_set_of_dots_with_one_spelling() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let ((clock, set), other) = (random_clock(&mut random), random_clock(&mut random));
            let mut all = (1..3).flat_map(|node| (1..13).map(move |counter| dot(node, counter)));
            assert!(all.all(|dot| clock.has(dot) == set.contains(&dot)));
            assert_eq!(clock.includes(&other.0), set.is_superset(&other.1));
            let mut in_order = NodeClock::default();
            assert!(set.iter().all(|&dot| in_order.add(dot)));
            assert_eq!(clock, in_order);
        }
    }
}
