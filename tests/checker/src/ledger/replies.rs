//! G1, G2 and G4: each reply shows a state that was kept, and none is older than it had to be.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{
    Answer, Effect, Key, Ledger, Op, Question, Replies, Request, Txn, Value, Version, Violation,
};
use crate::Guarantee::{self, G1, G2, G3, G4, Integrity, Linearizability};
use crate::{Consistency, Durability, Index};

/// An index that a request must reflect, and the earlier request that makes it so.
type Bound<'a> = (Index, Guarantee, &'a Request);

/// From the requests that have ended.
#[derive(Default)]
struct Bounds<'a> {
    read: Option<Bound<'a>>,
    /// The last kept write to each key.
    written: BTreeMap<Key, Option<Bound<'a>>>,
    /// The same, through each node.
    own: BTreeMap<(u64, Key), Option<Bound<'a>>>,
}

/// Returns, for each reply, an index that had been issued by the time that it ended.
pub fn check(history: &[Request], ledger: &Ledger) -> Result<Vec<(Index, Duration)>, Violation> {
    // At equal times starts sort first, which makes the two requests concurrent.
    let moments =
        history.iter().enumerate().flat_map(|(at, it)| [(it.start, false, at), (it.end, true, at)]);
    let mut moments: Vec<_> = moments.collect();
    moments.sort_unstable();

    let (mut bounds, mut revealed) = (Bounds::default(), vec![Index::default(); history.len()]);
    for (_, is_end, at) in moments {
        let request = &history[at];
        if !is_end {
            revealed[at] = Judge { ledger, request, bounds: &bounds }.explain()?;
            continue;
        }
        raise(&mut bounds.read, (revealed[at], G2, request));
        let Some(index) = request.written() else { continue };
        for key in ledger.entry(index).unwrap_or_default().into_keys() {
            raise(bounds.written.entry(key).or_default(), (index, Linearizability, request));
            raise(bounds.own.entry((request.node, key)).or_default(), (index, G4, request));
        }
    }
    let shown = |(it, revealed): (&Request, Index)| {
        (revealed.max(it.written().unwrap_or_default()), it.end)
    };
    Ok(history.iter().zip(revealed).map(shown).collect())
}

fn raise<'a>(bound: &mut Option<Bound<'a>>, new: Bound<'a>) {
    if bound.is_none_or(|old| old.0 < new.0) {
        *bound = Some(new);
    }
}

struct Judge<'a> {
    ledger: &'a Ledger,
    request: &'a Request,
    bounds: &'a Bounds<'a>,
}

impl Judge<'_> {
    /// Returns the least that the reply reveals.
    fn explain(&self) -> Result<Index, Violation> {
        let ledger = self.ledger;
        match (&self.request.question, &self.request.answer) {
            (_, Answer::Unknown | Answer::NotDone) => Ok(Index::default()),
            (Question::Txn(txn), Answer::Decided { succeeded, index, effects }) => {
                self.decision(txn, *succeeded, *index, effects)
            }
            (Question::Txn(txn), Answer::ConditionFailed) => {
                let (key, test) = txn.conditions[0];
                self.earliest(key, |version| !test.holds(version))
            }
            (&Question::Get { key, .. }, &Answer::Got(got)) => self.earliest(key, |it| it == got),
            (Question::GetMany(keys), Answer::Values(values)) => self.one_instant(keys, values),
            (Question::Scan { keys, limit, after, .. }, Answer::Page { index, items, more }) => {
                self.demand(
                    after.is_none_or(|it| ledger.has(it)),
                    G3,
                    "`after` names a lost write",
                )?;
                let end = items.last().filter(|_| *more).map_or(keys.end, |last| last.0 + 1);
                self.is_fresh(*index, ledger.keys(keys.start..end))?;
                let version = |key| Some((key, ledger.state(key, *index).1?));
                let all: Vec<_> = ledger.keys(keys.clone()).filter_map(version).collect();
                let right = all.iter().take(*limit).eq(items) && *more == (all.len() > *limit);
                self.demand(right, Integrity, "a page is not the state at its index")?;
                Ok(*index)
            }
            (Question::Watch { keys, after }, Answer::Events { entries, reached }) => {
                self.demand(ledger.has(*reached), G1, "a watch showed a write that was lost")?;
                let right = *entries == ledger.events(keys, *after, *reached) && reached >= after;
                self.demand(right, Integrity, "a watch lost, repeated or reordered events")?;
                Ok(*reached)
            }
            (&Question::Fate(index), Answer::Durable) => {
                self.demand(ledger.has(index), G1, "a write that was called durable was lost")?;
                Ok(index)
            }
            (
                &(Question::Fate(index) | Question::Scan { after: Some(index), .. }),
                Answer::Lost,
            ) => {
                self.demand(!ledger.has(index), G3, "a write that was called lost was kept")?;
                Ok(Index::default())
            }
            _ => Err(Violation::of(Integrity, "the answer does not fit", &[self.request])),
        }
    }

    fn decision(
        &self,
        txn: &Txn,
        succeeded: bool,
        index: Index,
        effects: &[Effect],
    ) -> Result<Index, Violation> {
        let writes = self.request.written().is_some();
        let expected =
            self.ledger.evaluate(txn, if writes { index.before() } else { index }, index);
        let right = expected.succeeded == succeeded && expected.effects == effects;
        if !writes {
            let got = txn.branch(succeeded).iter().filter(|it| it.1 == Op::Get).map(|it| it.0);
            self.is_fresh(index, txn.conditions.iter().map(|it| it.0).chain(got))?;
            self.demand(right, Integrity, "a transaction did not see the state at its index")?;
            return Ok(index);
        }
        match self.ledger.entry(index) {
            Some(entry) => {
                let right = right && entry == expected.writes;
                self.demand(right, Integrity, "a transaction was not applied as it stands")?;
            }
            // The reply was only an acknowledgement, and may have counted on other lost writes.
            None if txn.replies == Some(Replies::Early) => {}
            None => {
                let is_durable = txn.replies == Some(Replies::Durable);
                self.demand(!is_durable, G3, "a write with a durable reply was lost")?;
                self.demand(txn.durability != Durability::Disk, G3, "a disk write was lost")?;
                let unread = right && expected.revealed < index;
                self.demand(unread, G1, "a reply depends on a write that was lost")?;
            }
        }
        Ok(match txn.replies {
            Some(Replies::Durable) => index,
            Some(Replies::Early) => Index::default(),
            Some(Replies::Safe) | None => expected.revealed,
        })
    }

    /// For a reply that shows several keys and no index: the first state in which they all had
    /// these values, and that is fresh enough.
    fn one_instant(&self, keys: &[Key], values: &[Option<Value>]) -> Result<Index, Violation> {
        let states = |at| keys.iter().map(move |&key| self.ledger.state(key, at));
        let fits =
            |&at: &Index| states(at).map(|it| it.1.map(|it| it.value)).eq(values.iter().copied());
        let find = |from: Index| {
            let changes = keys.iter().flat_map(|&key| self.ledger.states(key, from));
            changes.map(|it| it.0.max(from)).filter(fits).min()
        };
        let bound = keys.iter().filter_map(|&key| self.bound(key)).max_by_key(|bound| bound.0);
        match (find(bound.map(|bound| bound.0).unwrap_or_default()), bound) {
            (Some(at), _) => Ok(states(at).map(|it| it.0).max().unwrap_or_default()),
            (None, Some(bound)) if find(Index::default()).is_some() => Err(self.too_old(bound)),
            (None, _) => {
                Err(Violation::of(G1, "a reply shows a state that never was", &[self.request]))
            }
        }
    }

    /// For a reply that shows the state of `keys` at `index`.
    fn is_fresh(&self, index: Index, mut keys: impl Iterator<Item = Key>) -> Result<(), Violation> {
        self.demand(self.ledger.has(index), G1, "a reply shows a state that was lost")?;
        let missed = |key| self.bound(key).filter(|it| self.ledger.state(key, it.0).0 > index);
        let broken = self.bounds.read.filter(|read| read.0 > index).or(keys.find_map(missed));
        broken.map_or(Ok(()), |bound| Err(self.too_old(bound)))
    }

    /// For a reply that shows no index: the first state that fits it, and is fresh enough.
    fn earliest(
        &self,
        key: Key,
        fits: impl Fn(Option<Version>) -> bool,
    ) -> Result<Index, Violation> {
        let find = |from| self.ledger.states(key, from).find(|it| fits(it.1)).map(|it| it.0);
        let bound = self.bound(key);
        find(bound.map(|bound| bound.0).unwrap_or_default()).ok_or_else(|| {
            match bound.filter(|_| find(Index::default()).is_some()) {
                Some(bound) => self.too_old(bound),
                None => Violation::of(G1, "a reply shows a state that was lost", &[self.request]),
            }
        })
    }

    fn bound(&self, key: Key) -> Option<Bound<'_>> {
        let (Bounds { read, written, own }, request) = (self.bounds, self.request);
        let (consistency, after) = match request.question {
            Question::Get { consistency, .. } => (consistency, None),
            Question::GetMany(_) => (Consistency::Monotonic, None),
            Question::Scan { consistency, after, .. } => (consistency, after),
            _ => (Consistency::Linearizable, None),
        };
        let all = written.get(&key).filter(|_| consistency == Consistency::Linearizable);
        let written = all.into_iter().chain(own.get(&(request.node, key))).copied();
        let bounds = written.chain([after.map(|index| (index, G4, request)), *read]);
        bounds.flatten().max_by_key(|bound| bound.0)
    }

    fn too_old(&self, (index, guarantee, witness): Bound) -> Violation {
        let what = format!("a reply does not reflect {index}");
        Violation::of(guarantee, what, &[witness, self.request])
    }

    fn demand(&self, holds: bool, guarantee: Guarantee, what: &str) -> Result<(), Violation> {
        if holds { Ok(()) } else { Err(Violation::of(guarantee, what, &[self.request])) }
    }
}
