//! G2 and G4: no read is older than it had to be.
//!
//! Each read shows the state at some point in the order of the kept writes. Going through the
//! history in time, the checker gives each read the earliest point that explains it, and the reads
//! that have ended raise a floor for those that start later, on every key.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};
use std::time::Duration;

use crate::Guarantee::{G2, G4, Linearizability};
use crate::writes::{Evidence, Writes};
use crate::{Action, Consistency, Index, Operation, Seen, Violation, Written};

#[derive(Default)]
struct Key<'a> {
    kept: BTreeMap<Index, &'a Operation>,
    /// Those that are not known to be lost.
    deletes: BTreeMap<Index, &'a Operation>,
    /// When each delete with an unknown outcome was sent.
    doubtful_deletes: Vec<Duration>,
    /// How many of those must have happened, and by when the last had.
    used_deletes: (usize, Duration),
    /// The highest kept write acknowledged so far: by any node, and by each.
    acknowledged: Option<Evidence<'a>>,
    acknowledged_by: BTreeMap<u64, Option<Evidence<'a>>>,
    /// The highest put that a finished read has found deleted.
    deleted: Option<Evidence<'a>>,
}

/// What a read shows, and later reads must respect.
#[derive(Clone, Copy, Default)]
struct Revealed {
    point: Index,
    deleted: Option<Index>,
}

pub fn check(history: &[Operation], writes: &Writes) -> Result<(), Violation> {
    let mut keys: BTreeMap<u32, Key> = BTreeMap::new();
    for (&index, &write) in &writes.by_index {
        let key = keys.entry(write.key).or_default();
        key.kept.extend(writes.kept(index).map(|_| (index, write)));
        if write.is_delete() && writes.lost(index).is_none() {
            key.deletes.insert(index, write);
        }
    }
    let mut moments = Vec::new();
    for (at, operation) in history.iter().enumerate() {
        if let Action::Write { value: None, outcome: Written::Unknown, .. } = operation.action {
            keys.entry(operation.key).or_default().doubtful_deletes.push(operation.start);
        }
        // At equal times starts sort first, which makes the two operations concurrent.
        moments.extend([(operation.start, false, at), (operation.end, true, at)]);
    }
    moments.sort_unstable();

    let (mut floor, mut revealed) = (None, vec![Revealed::default(); history.len()]);
    for (_, is_end, at) in moments {
        let operation = &history[at];
        let key = keys.entry(operation.key).or_default();
        if !is_end {
            revealed[at] = key.explain(operation, floor, writes)?;
        } else if let Some(index) = operation.acknowledged() {
            let index = writes.kept(index).map(|_| index);
            raise(&mut key.acknowledged, index, operation);
            raise(key.acknowledged_by.entry(operation.node).or_default(), index, operation);
        } else {
            raise(&mut floor, Some(revealed[at].point), operation);
            raise(&mut key.deleted, revealed[at].deleted, operation);
        }
    }
    Ok(())
}

fn raise<'a>(bound: &mut Option<Evidence<'a>>, index: Option<Index>, witness: &'a Operation) {
    if index > bound.map(|(index, _)| index) {
        *bound = index.map(|index| (index, witness));
    }
}

impl<'a> Key<'a> {
    fn explain(
        &mut self,
        read: &'a Operation,
        floor: Option<Evidence<'a>>,
        writes: &Writes<'a>,
    ) -> Result<Revealed, Violation> {
        let Action::Read { consistency, after, outcome } = read.action else {
            return Ok(Revealed::default());
        };
        let seen = match (consistency, outcome) {
            (Consistency::Eventual, _) | (_, Seen::Lost | Seen::Nothing) => {
                return Ok(Revealed::default());
            }
            (_, Seen::Value(_, index)) => Some(index),
            (_, Seen::NotFound) => None,
        };
        if let Some((deleted, earlier)) = self.deleted
            && seen.is_some_and(|index| index <= deleted)
        {
            return Err(Violation::new(G2, "a deleted value came back", &[earlier, read]));
        }

        let own = self.acknowledged_by.get(&read.node).copied().flatten();
        let all = self.acknowledged.filter(|_| consistency == Consistency::Linearizable);
        let bounds = [
            (all, Linearizability, "a linearizable read missed an acknowledged write"),
            (own, G4, "a read missed a write through the same node"),
            (after.map(|index| (index, read)), G4, "a read does not reflect its `after`"),
            (floor, G2, "a read went backward"),
        ];
        let bounds = bounds.into_iter().filter_map(|(bound, guarantee, what)| {
            let (bound, witness) = bound?;
            let (&index, &write) = self.kept.range(..=bound).next_back()?;
            Some((index, write, witness, guarantee, what))
        });
        let mut revealed = Revealed { point: seen.max(after).unwrap_or_default(), deleted: None };
        let Some((index, write, witness, guarantee, what)) = bounds.max_by_key(|it| it.0) else {
            return Ok(revealed);
        };

        let point = match seen {
            Some(seen) => Some(seen).filter(|&seen| seen >= index),
            None if write.is_delete() => Some(index),
            None => {
                revealed.deleted = Some(index);
                self.find_delete(index, write, read)
            }
        };
        let Some(point) = point else {
            let proof = writes.kept(index).filter(|_| witness.acknowledged().is_some());
            let operations = [write, witness, read, proof.unwrap_or(read)];
            return Err(Violation::new(guarantee, what, &operations));
        };
        revealed.point = revealed.point.max(point);
        Ok(revealed)
    }

    /// The earliest point at which `read` can have found the put at `index` deleted.
    fn find_delete(&mut self, index: Index, put: &Operation, read: &Operation) -> Option<Index> {
        let mut later = self.deletes.range((Excluded(index), Unbounded));
        let known = later.find(|(_, delete)| delete.start <= read.end).map(|(&index, _)| index);
        let doubtful = self.doubtful_deletes.iter().filter(|&&start| start <= read.end).count();
        // A delete happens once: not both before a read ended and after a put that started later.
        let (used, used_by) = self.used_deletes;
        let needs_another = used == 0 || used_by < put.start;
        if needs_another && used >= doubtful {
            return known;
        }
        if needs_another && known.is_none() {
            self.used_deletes = (used + 1, read.end);
        }
        Some(index)
    }
}
