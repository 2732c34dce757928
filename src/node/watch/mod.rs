//! Watches. Each reads the durable part of the node's own log at its own pace, so it needs no queue,
//! holds nobody up, and gives the same events on every node.

mod waiters;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout_at};

use self::waiters::PrefixWaiters;
use super::deadline::Origin;
use super::{Failure, Node};
use crate::cad::{KeyRange, ReadRefusal, Scan, Update, Wait};
use crate::store::Entry;
use crate::types::{Consistency, Index, WriteState};

const READ_WEIGHT: usize = 64 << 10;

/// Only so many watches hold entries at once. That bounds their memory, and how many can stand
/// between the driver and its turn when one write wakes them all.
const READERS: usize = 16;

/// What a node's watches share.
pub struct Watches {
    waiters: PrefixWaiters,
    readers: Arc<Semaphore>,
}

impl Default for Watches {
    fn default() -> Self {
        Self { waiters: PrefixWaiters::default(), readers: Arc::new(Semaphore::new(READERS)) }
    }
}

/// Other watches wait for this to be dropped, so drop it before waiting for a client.
#[derive(Default)]
pub struct Updates {
    pub list: Vec<(Index, Update)>,
    _turn: Option<OwnedSemaphorePermit>,
}

/// The log no longer has the entry.
struct Gone;

/// All that comes before `slot` in the log is at or before `index`, or of no interest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Place {
    slot: u64,
    index: Index,
}

impl Place {
    fn pass(&mut self, entry: &Entry) {
        self.slot = entry.position.slot + 1;
        self.index = self.index.max(entry.batch().map(|it| it.last_index()).unwrap_or_default());
    }
}

pub struct Watch {
    node: Arc<Node>,
    prefix: Bytes,
    place: Place,
    leaderless: bool,
}

impl Node {
    /// Without `after`, the watch starts behind every write to the prefix that was acknowledged.
    pub async fn watch(
        self: &Arc<Self>,
        prefix: Bytes,
        after: Option<Index>,
    ) -> Result<Watch, Failure> {
        let range = KeyRange::prefix(prefix.clone());
        let check = match after {
            Some(_) => Scan::new(range, 0, Consistency::Monotonic, after),
            None => Scan::barrier(range, None),
        };
        let index = after.unwrap_or(self.read_for(Origin::Client, check).await?.found.index);
        let _turn = self.watches.readers.acquire().await;
        let slot = self.slot_after(index).await;
        let slot = slot.map_err(|Gone| Failure::Refused(ReadRefusal::Forgotten(index)))?;
        Ok(Watch { node: self.clone(), prefix, place: Place { slot, index }, leaderless: false })
    }

    /// A slot before which no write is later than `index`.
    async fn slot_after(&self, index: Index) -> Result<u64, Gone> {
        let (mut end, applied_index) = self.state.applied_end();
        if applied_index <= index {
            return Ok(end);
        }
        let entry = async |slot| self.log.read(slot..slot + 1, 1).await.pop().ok_or(Gone);
        let first = self.log.first_slot();
        let mut slot = first;
        while slot < end {
            let middle = slot.midpoint(end);
            match entry(middle).await?.batch().is_some_and(|it| it.last_index() <= index) {
                true => slot = middle + 1,
                false => end = middle,
            }
        }
        // Slot 0 names the founders, and holds no write.
        if slot > first || first <= 1 {
            return Ok(slot);
        }
        // Nor do changes of members, at which the search may have stopped early.
        loop {
            match entry(slot).await?.batch() {
                Some(batch) => return if batch.previous <= index { Ok(slot) } else { Err(Gone) },
                None => slot += 1,
            }
        }
    }

    /// The entries from `slot` on that may be revealed; none if there are none yet.
    async fn durable_entries(&self, slot: u64) -> Result<Vec<Entry>, Gone> {
        let (end, _) = self.state.applied_end();
        if slot >= end {
            return Ok(Vec::new());
        }
        let mut entries = self.log.read(slot..end, READ_WEIGHT).await;
        let states: Vec<_> = self.replica.update(|replica, _| {
            let state = |it: &Entry| it.batch().map(|it| replica.known_state(it.last_index()));
            entries.iter().map(|it| state(it).unwrap_or(Ok(WriteState::Durable))).collect()
        });
        entries.truncate(states.iter().take_while(|&&it| it == Ok(WriteState::Durable)).count());
        match states.first() {
            Some(Ok(WriteState::Durable | WriteState::Pending)) => Ok(entries),
            // Just after a snapshot, the log can still hold lost entries in the slots that it covers.
            _ => Err(Gone),
        }
    }
}

impl Watch {
    /// Every event up to here has been returned.
    pub fn index(&self) -> Index {
        self.place.index
    }

    pub fn prefix(&self) -> &Bytes {
        &self.prefix
    }

    /// The next updates, cut down to the prefix, or none once `quiet` has passed. `None` if this
    /// node cannot go on, because the history is gone or it has lost touch with the leader.
    pub async fn next(&mut self, quiet: Duration) -> Option<Updates> {
        let (node, deadline) = (self.node.clone(), Instant::now() + quiet);
        while Instant::now() < deadline {
            let turn = node.watches.readers.clone().acquire_owned().await.ok();
            let settling = node.replica.progress(Wait::Settled);
            let entries = node.durable_entries(self.place.slot).await.ok()?;
            let (list, idle) = (self.select(&entries), entries.is_empty());
            entries.into_iter().for_each(|entry| self.place.pass(&entry));
            if !list.is_empty() {
                self.leaderless = false;
                return Some(Updates { list, _turn: turn });
            }
            drop(turn);
            if idle && !self.wait_for_bell(deadline).await {
                settling.await;
            }
            tokio::task::consume_budget().await;
        }
        // Twice in a row, so that an election does not end every watch.
        let leaderless = node.replica.update(|replica, now| replica.leader(now)).is_none();
        let cut_off = std::mem::replace(&mut self.leaderless, leaderless) && leaderless;
        (!cut_off).then(Updates::default)
    }

    /// Returns at once, with false, if the waiters are already further on than this watch.
    async fn wait_for_bell(&mut self, deadline: Instant) -> bool {
        let Some(listener) = self.node.watches.waiters.listen(&self.prefix, self.place.slot) else {
            return false;
        };
        let _ = timeout_at(deadline, listener.rung()).await;
        let Place { slot, index } = listener.place();
        if slot > self.place.slot {
            self.place = Place { slot, index: index.max(self.place.index) };
        }
        true
    }

    fn select(&self, entries: &[Entry]) -> Vec<(Index, Update)> {
        let updates = entries.iter().filter_map(Entry::batch).flat_map(|batch| batch.indexed());
        let unseen = updates.filter(|&(index, _)| index > self.place.index);
        let watched = unseen.map(|(index, update)| {
            let writes = update.iter().filter(|it| it.key.as_bytes().starts_with(&self.prefix));
            (index, writes.cloned().collect::<Update>())
        });
        watched.filter(|(_, update)| !update.is_empty()).collect()
    }
}

/// Reads the log once on behalf of all the watches that are waiting.
pub async fn wake_waiters(node: Arc<Node>) {
    loop {
        let slot = node.watches.waiters.next_slot().await;
        let settling = node.replica.progress(Wait::Settled);
        match node.durable_entries(slot).await {
            Ok(entries) if entries.is_empty() => settling.await,
            Ok(entries) => node.watches.waiters.ring_for(slot, &entries),
            Err(Gone) => node.watches.waiters.ring_all(),
        }
        tokio::task::consume_budget().await;
    }
}
