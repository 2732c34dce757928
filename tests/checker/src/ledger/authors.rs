//! Each entry of the ledger has one cause, and no request causes two.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::{Answer, Entry, Key, Ledger, Op, Question, Request, Txn, Value, Violation};
use crate::Guarantee::{Expiry, Integrity};
use crate::Index;

fn txn(request: &Request) -> Option<&Txn> {
    if let Question::Txn(txn) = &request.question { Some(txn) } else { None }
}

/// The puts that have a time to live, by their values.
fn mortal_puts(history: &[Request]) -> BTreeMap<Value, (&Request, Duration)> {
    let mut puts = BTreeMap::new();
    for request in history {
        for (_, op) in txn(request).iter().flat_map(|it| it.then.iter().chain(&it.otherwise)) {
            if let &Op::Put(value, Some(ttl)) = op {
                puts.insert(value, (request, ttl));
            }
        }
    }
    puts
}

/// `shown` holds indexes, each with a time by which it had been issued.
pub fn check(
    history: &[Request],
    ledger: &Ledger,
    mut shown: Vec<(Index, Duration)>,
    slack: Duration,
) -> Result<u64, Violation> {
    shown.sort_unstable();
    for at in (1..shown.len()).rev() {
        shown[at - 1].1 = shown[at - 1].1.min(shown[at].1);
    }
    let issued_by = |index| {
        shown.get(shown.partition_point(|it| it.0 < index)).map_or(Duration::MAX, |it| it.1)
    };

    let mut acknowledged = BTreeMap::new();
    for (index, request) in history.iter().filter_map(|it| Some((it.written()?, it))) {
        if let Some(other) = acknowledged.insert(index, request) {
            return Err(Violation::of(Integrity, "two writes have one index", &[other, request]));
        }
        if issued_by(index) < request.start {
            return Err(Violation::of(Integrity, "a later write has a lower index", &[request]));
        }
    }

    let mortal = mortal_puts(history);
    let mortal_put = |key: Key, at| mortal.get(&ledger.state(key, at).1?.value).copied();
    let in_doubt = history.iter().filter(|it| it.answer == Answer::Unknown);
    let in_doubt: Vec<_> = in_doubt.filter_map(|it| Some((it, txn(it)?))).collect();
    let (mut matching, mut expiries) = (Matching::default(), 0);
    let is_open = |it: &&Entry| !it.1.is_empty() && !acknowledged.contains_key(&it.0);
    for &(index, ref writes) in ledger.entries.iter().filter(is_open) {
        let expired =
            if let [(key, None)] = writes[..] { mortal_put(key, index.before()) } else { None };
        if expired
            .is_some_and(|(put, ttl)| put.start + ttl <= issued_by(index).saturating_add(slack))
        {
            expiries += 1;
            continue;
        }
        let entry = writes.iter().copied().collect();
        let fits = |&at: &usize| {
            let (request, txn) = in_doubt[at];
            request.start <= issued_by(index)
                && ledger.evaluate(txn, index.before(), index).writes == entry
        };
        if !matching.add((0..in_doubt.len()).filter(fits).collect()) {
            return Err(match expired {
                Some((put, _)) => {
                    let what =
                        format!("a key expired early: at {index}, by {:?}", issued_by(index));
                    Violation::of(Expiry, what, &[put])
                }
                None => {
                    let what =
                        format!("{writes:?} at {index} was not asked for, or happened twice");
                    Violation::of(Integrity, what, &[])
                }
            });
        }
    }

    let end = ledger.entries.last().map(|entry| entry.0).unwrap_or_default();
    match ledger.keys(0..Key::MAX).find_map(|key| mortal_put(key, end)) {
        Some((put, _)) => Err(Violation::of(Expiry, "a key never expired", &[put])),
        None => Ok(expiries),
    }
}

/// Gives each entry a request of its own. A choice may have to be undone, since deletes look alike.
#[derive(Default)]
struct Matching {
    /// By entry.
    candidates: Vec<Vec<usize>>,
    /// By request.
    entries: BTreeMap<usize, usize>,
}

impl Matching {
    fn add(&mut self, candidates: Vec<usize>) -> bool {
        self.candidates.push(candidates);
        self.place(self.candidates.len() - 1, &mut BTreeSet::new())
    }

    fn place(&mut self, entry: usize, tried: &mut BTreeSet<usize>) -> bool {
        for request in self.candidates[entry].clone() {
            let holder = self.entries.get(&request).copied();
            if tried.insert(request) && holder.is_none_or(|other| self.place(other, tried)) {
                self.entries.insert(request, entry);
                return true;
            }
        }
        false
    }
}
