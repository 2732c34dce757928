//! Random commands against a `Vec` and a `BTreeMap`, with elements large enough for trees of three levels.

use std::collections::BTreeMap;

use bytes::Bytes;
use fastrand::Rng;

use super::bytes_in_parts;
use crate::cad::{
    Address, Examiner, Findings, Lookup, Moment, Space, Stored, Timestamp, Update, Write,
};
use crate::data::catalog::{self, CollectionId, PARTS};
use crate::data::commands::Command;
use crate::data::{Call, Miss, Pipeline, Reply, Snapshot, Source, evaluate_in_stages};
use crate::types::{Index, Key};

#[derive(Default)]
struct Store {
    records: BTreeMap<Address, Stored>,
    updates: u64,
}

impl Source for Store {
    fn get(&mut self, address: &Address) -> Lookup {
        Lookup::Known(self.records.get(address).cloned())
    }

    fn may_have_deleted(&self, _: &Address, _: Index) -> bool {
        unreachable!("nothing is watched")
    }

    fn allows_long_work(&mut self) -> bool {
        true
    }

    fn issue_cursor(&mut self, _: Key) -> u64 {
        unreachable!("nothing is scanned")
    }

    fn find_cursor(&mut self, _: u64) -> Result<Option<Key>, Miss> {
        unreachable!("nothing is scanned")
    }

    fn snapshot(&mut self) -> Option<&mut dyn Snapshot> {
        None
    }
}

impl Store {
    fn new() -> Self {
        let mut store = Self::default();
        store.apply(&vec![Write::put(catalog::VERSION, catalog::value(2), None)]);
        store
    }

    fn apply(&mut self, update: &Update) {
        self.updates += 1;
        for write in update {
            match write.outcome(Index::new(1, self.updates)) {
                Some(stored) => self.records.insert(write.address.clone(), stored),
                None => self.records.remove(&write.address),
            };
        }
    }

    /// The reply, and the updates in the order in which they would be logged.
    fn evaluate(&mut self, command: &str, rest: &[Bytes]) -> (Reply, Vec<Update>) {
        let mut words = command.split(' ').map(|word| Bytes::from(word.to_owned()));
        let command = Command::named(&words.next().unwrap()).unwrap();
        let (arguments, database, replies) =
            (words.chain(rest.iter().cloned()).collect(), Default::default(), Default::default());
        let pipeline =
            Pipeline::of(vec![Call { command, arguments, database, replies, rights: None }]);
        let (index, time, findings) =
            (Index::new(1, self.updates), Some(Timestamp(0)), &mut Findings::default());
        let moment = Moment { durable_index: index, next_index: index.plus(1), time, began: time };
        let (own, staging) =
            evaluate_in_stages(&pipeline, Examiner::of_snapshot(moment, findings), self).unwrap();
        let reply = own.outcome.unwrap().replies.unwrap().remove(0);
        (reply, [staging.before, vec![own.update], staging.after].concat())
    }

    fn call(&mut self, command: &str, rest: &[Bytes]) -> Reply {
        let (reply, updates) = self.evaluate(command, rest);
        updates.iter().for_each(|update| self.apply(update));
        reply
    }

    /// No part has leaked: those that are stored weigh what the head says.
    fn assert_accounted_for(&self) {
        let Some(head) = self.records.get(&Space::FIRST.address(Key::from_static(b"key"))) else {
            return;
        };
        let is_own = |at: &Address| {
            at.space == PARTS && CollectionId::of_part(&at.key) == CollectionId::of(head)
        };
        let parts = self.records.iter().filter(|(address, _)| is_own(address));
        assert_eq!(
            parts.map(|(_, it)| it.value.len() as u64).sum::<u64>(),
            bytes_in_parts(head).unwrap()
        );
    }
}

/// Long ones start alike, so that no hint tells them apart.
fn element(random: &mut Rng) -> Bytes {
    let number = random.usize(..3000);
    format!("{}{number}", "x".repeat([0, 0, 10, 40, 200, 700][number % 6])).into()
}

fn elements(random: &mut Rng) -> Vec<Bytes> {
    let most = random.choice([1, 1, 5, 300]).unwrap();
    (0..random.usize(1..=most)).map(|_| element(random)).collect()
}

#[test]
fn a_list_is_a_vec() {
    for seed in 0..8 {
        let (random, mut store, mut model) =
            (&mut Rng::with_seed(seed), Store::new(), Vec::<Bytes>::new());
        for _ in 0..250 {
            let (new, at) = (elements(random), random.usize(..model.len().max(1)));
            let count = elements(random).len().min(model.len());
            match random.u8(..if model.is_empty() { 2 } else { 8 }) {
                0 => {
                    store.call("RPUSH key", &new);
                    model.extend(new)
                }
                1 => {
                    store.call("LPUSH key", &new);
                    drop(model.splice(0..0, new.into_iter().rev()))
                }
                2 => assert_eq!(
                    store.call(&format!("LPOP key {count}"), &[]),
                    Reply::bulks(model.drain(..count))
                ),
                3 => {
                    store.call(&format!("LTRIM key {} {}", at / 20, model.len() - count / 2), &[]);
                    model.truncate(model.len() - count / 2 + 1);
                    model.drain(..at / 20);
                }
                4 => {
                    store.call(&format!("LSET key {at}"), &new[..1]);
                    model[at] = new[0].clone()
                }
                5 | 6 => {
                    store.call("LINSERT key BEFORE", &[model[at].clone(), new[0].clone()]);
                    model.insert(
                        model.iter().position(|it| *it == model[at]).unwrap(),
                        new[0].clone(),
                    );
                }
                _ => {
                    let doomed = model[at].clone();
                    model.retain(|it| *it != doomed);
                    store.call("LREM key 0", &[doomed]);
                }
            }
            assert!(
                store.call("LRANGE key 0 -1", &[]) == Reply::bulks(model.clone()),
                "seed {seed}"
            );
            store.assert_accounted_for();
        }
    }
}

#[test]
fn a_sorted_set_is_a_map_in_the_order_of_its_scores() {
    for seed in 0..6 {
        let (random, mut store, mut model) =
            (&mut Rng::with_seed(seed), Store::new(), BTreeMap::new());
        let mut ranked: Vec<Bytes> = Vec::new();
        for _ in 0..120 {
            let (names, at) = (elements(random), random.usize(..=ranked.len()));
            match random.u8(..5) {
                0 => {
                    let removed = names.iter().filter(|name| model.remove(*name).is_some()).count();
                    assert_eq!(store.call("ZREM key", &names), Reply::count(removed));
                }
                1 => {
                    store.call(&format!("ZREMRANGEBYRANK key {at} {}", at + names.len() - 1), &[]);
                    ranked
                        .iter()
                        .skip(at)
                        .take(names.len())
                        .for_each(|name| _ = model.remove(name));
                }
                _ => {
                    let pairs: Vec<_> =
                        names.into_iter().map(|name| (name, random.i8(-20..20))).collect();
                    let words = pairs
                        .iter()
                        .flat_map(|(name, score)| [score.to_string().into(), name.clone()]);
                    store.call("ZADD key", &words.collect::<Vec<_>>());
                    model.extend(pairs);
                }
            }
            ranked = model.keys().cloned().collect();
            ranked.sort_by_cached_key(|name| model[name]);
            assert!(
                store.call("ZRANGE key 0 -1", &[]) == Reply::bulks(ranked.clone()),
                "seed {seed}"
            );
            if let Some(name) = ranked.get(at..=at) {
                assert_eq!(store.call("ZRANK key", name), Reply::count(at));
                assert_eq!(store.call("ZSCORE key", name), Reply::double(model[&name[0]].into()));
            }
            store.assert_accounted_for();
        }
    }
}

#[test]
fn a_write_of_many_updates_has_happened_wholly_or_not_at_all_after_each() {
    let (mut store, look) = (Store::new(), "LRANGE key 0 -1");
    let large: Vec<Bytes> = (0..4000).map(|it| format!("{it:1000}").into()).collect();
    for _ in 0..3 {
        store.call("RPUSH other", &large);
    }
    store.call("RPUSH key old", &[]);
    for command in ["COPY other key REPLACE", "SORT other ALPHA DESC STORE key"] {
        let (before, (_, updates)) = (store.call(look, &[]), store.evaluate(command, &[]));
        assert!(updates.len() > 3, "{command}");
        let mut states: Vec<_> = updates
            .iter()
            .map(|it| {
                store.apply(it);
                store.call(look, &[])
            })
            .collect();
        states.dedup();
        assert!(states.len() == 2 && states[0] == before, "{command}");
        assert_eq!(store.call("LLEN key", &[]), Reply::count(12_000));
        store.assert_accounted_for();
    }
}
