//! Runs a program on this node, against a leader that cannot run it.
//!
//! The node reads from the leader every key that the program misses, runs the program on those, and
//! sends the writes on condition that none of the keys has changed. If one has, it starts again.

use std::collections::BTreeMap;

use super::messages::{Action, Edit, Effect, Test, Transaction};
use crate::cad::{
    Address, Disclosure, Examiner, Findings, Footprint, Lookup, Moment, NodeId, Space, Stored,
    Update,
};
use crate::data::{self, Program, Snapshot, Source};
use crate::node::answer::{Answer, Executed, Failure};
use crate::node::deadline::RequestDeadline;
use crate::node::{Node, clock};
use crate::types::{Durability, Index, Key};

/// Some keys, as the leader had them at one instant.
#[derive(Default)]
struct Excerpt {
    /// `None` for a key that has yet to be read.
    keys: BTreeMap<Key, Option<Option<Stored>>>,
    needs_snapshot: bool,
}

impl Node {
    /// `None` if the program walks a database.
    pub(super) async fn run_optimistically(
        &self,
        leader: NodeId,
        program: &Program,
        deadline: &mut RequestDeadline<'_>,
    ) -> Result<Option<(Answer<Executed>, Footprint)>, Failure> {
        let (mut excerpt, mut index, mut time) = (Excerpt::default(), Index::ZERO, None);
        loop {
            let moment = Moment { durable_index: index, next_index: index, time, began: time };
            let mut findings = Findings::default();
            let examiner = Examiner::of_snapshot(moment, &mut findings);
            let evaluation = data::evaluate(program, examiner, &mut excerpt);
            match evaluation.filter(|_| findings.overdue.is_empty()) {
                _ if excerpt.needs_snapshot => return Ok(None),
                // Only the leader can vouch for a reply, even one that rests on no key.
                Some(it) if it.update.is_empty() && time.is_some() => {
                    let (found, time) =
                        (Executed { output: it.outcome?, index }, time.unwrap_or_default());
                    let footprint = Footprint::Addresses(Vec::new());
                    return Ok(Some((Answer { found, node: leader, time }, footprint)));
                }
                Some(it) if !it.update.is_empty() => {
                    let commit = excerpt.commit(it.update, it.disclosure);
                    let (answer, footprint) =
                        self.transact_v1(leader, commit, Durability::Memory, deadline).await?;
                    if answer.found.succeeded {
                        let output = it.outcome?;
                        return Ok(Some((
                            answer.map(|it| Executed { output, index: it.index }),
                            footprint,
                        )));
                    }
                }
                _ => {}
            }
            deadline.check(clock::now())?;
            let (answer, _) =
                self.transact_v1(leader, excerpt.read(), Durability::Memory, deadline).await?;
            (index, time) = (answer.found.index, Some(answer.time));
            excerpt.fill(answer.found.effects);
        }
    }
}

impl Excerpt {
    /// Reads every key again, so that all are of one instant.
    fn read(&self) -> Transaction {
        let read =
            |key: &Key| [(key.clone(), Action::Edit(Edit::Reap)), (key.clone(), Action::Get)];
        Transaction { then: self.keys.keys().flat_map(read).collect(), ..Transaction::default() }
    }

    fn fill(&mut self, effects: Vec<Effect>) {
        for (known, effect) in self.keys.values_mut().zip(effects.into_iter().skip(1).step_by(2)) {
            *known = if let Effect::Got(stored) = effect { Some(stored) } else { None };
        }
    }

    fn commit(&self, update: Update, disclosure: Disclosure) -> Transaction {
        let conditions = self.keys.iter().map(|(key, known)| match known {
            Some(Some(stored)) => (key.clone(), Test::Live(stored.index)),
            _ => (key.clone(), Test::Exists(false)),
        });
        // The leader holds back the outcome of a guard until the transaction is durable.
        let guard = Action::Guard { test: Test::Exists(true), operations: 0 };
        let guard =
            (disclosure == Disclosure::Written).then(|| (update[0].address.key.clone(), guard));
        let writes = update.into_iter().map(|write| match (write.value, write.deadline) {
            (Some(value), Some(deadline)) => {
                (write.address.key, Action::PutUntil { value, deadline })
            }
            (Some(value), None) => (write.address.key, Action::Put { value, ttl: None }),
            (None, _) => (write.address.key, Action::Delete),
        });
        let then = writes.chain(guard).collect();
        Transaction { conditions: conditions.collect(), then, otherwise: Vec::new() }
    }
}

impl Source for Excerpt {
    fn get(&mut self, address: &Address) -> Lookup {
        if address.space != Space::FIRST {
            return Lookup::Known(None);
        }
        let known = self.keys.entry(address.key.clone()).or_default();
        known.clone().map_or(Lookup::Unknown, Lookup::Known)
    }

    /// The first release keeps no such record, and its own `WATCH` does not notice either.
    fn may_have_deleted(&self, _: &Address, _: Index) -> bool {
        false
    }

    fn allows_long_work(&mut self) -> bool {
        true
    }

    /// Only a walk or a collection has a cursor, and neither gets this far.
    fn issue_cursor(&mut self, _: Key) -> u64 {
        0
    }

    fn find_cursor(&mut self, _: u64) -> Result<Option<Key>, data::Miss> {
        Ok(None)
    }

    fn snapshot(&mut self) -> Option<&mut dyn Snapshot> {
        self.needs_snapshot = true;
        None
    }
}
