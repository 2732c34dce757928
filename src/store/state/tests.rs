use std::collections::BTreeMap;
use std::sync::Arc;

use itertools::Itertools;
use tempfile::TempDir;

use super::{Fetched, State};
use crate::cad::{Address, KeyRange, Lookup, Page, Scan, Space, Stored, Timestamp, Write};
use crate::data::Census;
use crate::store::directory::tests::founded;
use crate::store::records::tests::{entry_of, key};
use crate::types::Consistency;

pub fn open(root: &TempDir, cache_bytes: usize) -> Arc<State> {
    State::open(founded(root).unwrap(), cache_bytes).unwrap()
}

impl State {
    pub async fn get(self: &Arc<Self>, address: &Address) -> Option<Stored> {
        let mut fetched = Fetched::default();
        loop {
            match self.lookup(address, &fetched) {
                Lookup::Known(stored) => return stored,
                Lookup::Unknown => fetched = self.fetch(vec![address.clone()], fetched, 0).await,
            }
        }
    }
}

#[tokio::test]
async fn every_layer_agrees_with_a_plain_map() {
    for (seed, cache_bytes) in [(1, 0), (2, 256 << 10), (3, 64 << 20)] {
        let root = TempDir::new().unwrap();
        let state = open(&root, cache_bytes);
        let mut random = fastrand::Rng::with_seed(seed);
        let (mut model, mut fetched) = (BTreeMap::new(), Fetched::default());
        for slot in 1..1500 {
            let [address, one, other] =
                [(); 3].map(|()| Space(random.u64(..3)).address(key(&random.u8(..20).to_string())));
            let length = random.choice([0, 10, 100_000, 1_000_000]).unwrap();
            let value = (random.u8(..4) > 0).then(|| vec![slot as u8; length].into());
            let deadline = random.bool().then(|| Timestamp(slot + random.u64(..100)));
            let entry =
                entry_of(1, slot, vec![Write { value, deadline, ..Write::delete(address) }]);
            state.apply(&entry).await;
            let (index, write) = entry.batch().unwrap().iter().next().unwrap();
            match write.outcome(index) {
                Some(stored) => model.insert(write.address.clone(), stored),
                None => model.remove(&write.address),
            };

            let place = format!("seed {seed}, slot {slot}");
            assert!(state.get(&one).await.as_ref() == model.get(&one), "{place}");
            match state.lookup(&other, &fetched) {
                Lookup::Known(found) => assert!(found.as_ref() == model.get(&other), "{place}"),
                Lookup::Unknown => fetched = state.fetch(vec![other.clone()], fetched, 0).await,
            }

            let range = KeyRange::default().in_space(one.space).starting_after(&one.key);
            let range = range.ending_before(other.key.into_bytes());
            let (limit, items) = (random.usize(..6), range.select(&model));
            let page = Page::fill(index, limit, items.map(|it| (it.0.key.clone(), it.1.clone())));
            let scan = Scan::new(range.clone(), limit, Consistency::Monotonic, None);
            assert!(state.scan(&scan).await == page, "{place}");

            if random.u8(..50) == 0 {
                let mut census = Census::default();
                let in_space = model.iter().filter(|it| it.0.space == one.space);
                in_space.for_each(|(_, stored)| census.replace(None, Some(stored)));
                let frozen = state
                    .freeze(move |it| (it.page(&range, limit, |_| true), it.census(one.space)));
                assert!(frozen.await == (page, census), "{place}");
                state.clone().reclaim().await;
            }

            // Not beside a write-back, which may make a key count as due twice.
            drop(state.writing.lock().await);
            let time = Timestamp(slot);
            let due = model.iter().filter(|(_, it)| it.deadline.is_some_and(|it| it <= time));
            let found = state.due(time, usize::MAX).await.addresses.into_iter().sorted();
            assert!(found.eq(due.map(|(address, _)| address.clone())), "{place}");
        }
        assert_eq!(state.checkpoint().await.position.unwrap().slot, 1499);
    }
}

#[tokio::test]
async fn written_records_fill_the_cache_and_then_leave_it_alone() {
    let root = TempDir::new().unwrap();
    let state = open(&root, 8 << 20);
    let address = |number: u64| Space::FIRST.address(key(&number.to_string()));
    for slot in 1..=10_000 {
        let write = Write::put(address(slot), vec![0; 1000].into(), None);
        state.apply(&entry_of(1, slot, vec![write])).await;
    }
    state.checkpoint().await;
    let is_cached =
        |number| matches!(state.lookup(&address(number), &Fetched::default()), Lookup::Known(_));
    assert_eq!([1, 10_000].map(is_cached), [true, false]);
}
