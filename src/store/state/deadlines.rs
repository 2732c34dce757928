//! Finds the keys whose deadlines have passed.

use std::ops::{Bound, ControlFlow};
use std::sync::Arc;
use std::time::Duration;

use itertools::Itertools;

use super::layout::{DEADLINES_END, DEADLINES_START, deadlines_from, parse_deadline_key};
use super::{Layers, State, weigh};
use crate::cad::{Address, Timestamp};
use crate::store::database::Database;
use crate::store::{Error, on_disk};

/// Keys that were overdue at one revision of the database.
#[derive(Default)]
pub struct Due {
    /// The longest overdue come first.
    pub addresses: Vec<Address>,
    /// For how long the first has been overdue.
    pub lag: Duration,
    time: Timestamp,
    revision: u64,
}

type Deadlines = Vec<(Timestamp, Address)>;

/// Accepts keys up to and including the one that reaches `max_weight`.
fn within(max_weight: usize) -> impl FnMut(&(Timestamp, Address)) -> bool {
    let mut weight = 0;
    move |(_, address)| {
        let fits = weight < max_weight;
        weight += weigh(address, None);
        fits
    }
}

impl Layers {
    fn due_in_memory(&mut self, time: Timestamp, max_weight: usize) -> Deadlines {
        let Self { fresh, leaving, leaving_replaced, .. } = self;
        let is_due = |&&(deadline, _): &&(Timestamp, Address)| deadline <= time;
        let is_replaced = |it: &&(Timestamp, Address)| fresh.values.get(&it.1).is_some();
        // During a slow write-back, each round of the sweep would step over all that the rounds
        // before it have deleted, on the thread that renews leases.
        let start = leaving_replaced.clone().map_or(Bound::Unbounded, Bound::Excluded);
        let mut leaving =
            leaving.deadlines.range((start, Bound::Unbounded)).take_while(is_due).peekable();
        if let Some(last) = leaving.peeking_take_while(is_replaced).last() {
            *leaving_replaced = Some(last.clone());
        }
        let due =
            fresh.deadlines.iter().take_while(is_due).merge(leaving.filter(|it| !is_replaced(it)));
        due.cloned().take_while(within(max_weight)).collect()
    }
}

impl State {
    /// The first keys that are overdue at `time`, up to about `max_weight`. It reads no values.
    pub async fn due(self: &Arc<Self>, time: Timestamp, max_weight: usize) -> Due {
        let (in_memory, on_disk_too, revision) = {
            let mut layers = self.layers.lock();
            let in_memory = layers.due_in_memory(time, max_weight);
            (in_memory, layers.first_deadline.is_some_and(|first| first <= time), layers.revision)
        };
        let state = self.clone();
        let stored = match on_disk_too {
            true => on_disk(move || state.due_on_disk(time, max_weight)).await,
            false => Vec::new(),
        };
        let mut due = in_memory.into_iter().merge(stored).take_while(within(max_weight)).peekable();
        let lag = due.peek().map(|&(deadline, _)| time.since(deadline)).unwrap_or_default();
        Due { addresses: due.map(|(_, address)| address).collect(), lag, time, revision }
    }

    /// Whether one of the keys in `due` is overdue at this very instant. If only the disk could tell,
    /// the answer is no, and the key comes up again in a later call of [`Self::due`].
    pub fn is_still_due(&self, address: &Address, due: &Due, time: Timestamp) -> bool {
        let layers = self.layers.lock();
        match layers.get(address) {
            Some(newer) => newer.as_ref().is_some_and(|stored| stored.is_overdue(time)),
            None => layers.revision == due.revision && due.time <= time,
        }
    }

    fn due_on_disk(&self, time: Timestamp, max_weight: usize) -> Result<Deadlines, Error> {
        let (database, revision, start) = {
            let layers = self.layers.lock();
            (layers.database.clone(), layers.revision, layers.first_deadline.unwrap_or_default())
        };
        let (mut due, mut first, mut fits) = (Vec::new(), None, within(max_weight));
        database.scan(&deadlines_from(start), DEADLINES_END, |key, _| {
            let (deadline, address) = parse_deadline_key(&database, key)?;
            if deadline <= time && self.layers.lock().get(&address).is_some() {
                return Ok(ControlFlow::Continue(()));
            }
            first.get_or_insert(deadline);
            let next = (deadline, address);
            if deadline > time || !fits(&next) {
                return Ok(ControlFlow::Break(()));
            }
            due.push(next);
            Ok(ControlFlow::Continue(()))
        })?;
        let mut layers = self.layers.lock();
        if layers.revision == revision {
            // Never `None`: the records that were skipped are still to be deleted.
            layers.first_deadline = Some(first.unwrap_or(Timestamp::MAX));
        }
        Ok(due)
    }
}

pub(super) fn first_deadline(database: &Database) -> Result<Option<Timestamp>, Error> {
    let mut first = None;
    database.scan(DEADLINES_START, DEADLINES_END, |key, _| {
        first = Some(parse_deadline_key(database, key)?.0);
        Ok(ControlFlow::Break(()))
    })?;
    Ok(first)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::records::tests::{address, timed_entry};
    use crate::store::state::tests::open;

    #[tokio::test]
    async fn the_longest_overdue_come_first_wherever_they_are() {
        let root = tempfile::TempDir::new().unwrap();
        let state = open(&root, 0);
        for (slot, name, deadline) in [(1, "b", 2), (2, "d", 4), (3, "a", 1), (4, "c", 3)] {
            state.apply(&timed_entry(1, slot, name, Some(b""), Some(Timestamp(deadline)))).await;
            if slot == 2 {
                state.checkpoint().await;
            }
        }
        let due = state.due(Timestamp(9), 3 * weigh(&address("a"), None)).await;
        assert_eq!((due.addresses, due.lag.as_micros()), (["a", "b", "c"].map(address).into(), 8));
    }

    #[tokio::test]
    async fn a_key_that_is_written_again_is_not_due_in_memory_or_on_disk() {
        let root = tempfile::TempDir::new().unwrap();
        let (state, time) = (open(&root, 0), Timestamp(1));
        state.apply(&timed_entry(1, 1, "key", Some(b""), Some(time))).await;
        state.checkpoint().await;
        let due = state.due(time, 1).await;
        assert!(state.is_still_due(&address("key"), &due, time));

        state.apply(&timed_entry(1, 2, "key", Some(b""), None)).await;
        assert!(!state.is_still_due(&address("key"), &due, time));
        state.checkpoint().await;
        assert!(!state.is_still_due(&address("key"), &due, time));
    }
}
