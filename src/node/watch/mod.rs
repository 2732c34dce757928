//! Watches. Each reads the durable part of the node's own log at its own pace, so it needs no queue,
//! holds nobody up, and gives the same events on every node.

pub(super) mod waiters;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Instant, timeout_at};

use self::waiters::Place;
use super::deadline::{Origin, RequestDeadline};
use super::{Failure, Node};
use crate::cad::{Address, KeyRange, ReadRefusal, Scan, Space, Update, Wait, Write};
use crate::data::catalog::Location;
use crate::data::without_collections;
use crate::store::Entry;
use crate::types::{Consistency, Database, Index, WriteState};

const READ_WEIGHT: usize = 64 << 10;

/// Other watches wait for this to be dropped, so drop it before waiting for a client.
#[derive(Default)]
pub struct Updates {
    pub list: Vec<(Index, Update)>,
    _turn: Option<OwnedSemaphorePermit>,
}

/// The log no longer has the entry.
pub(super) struct Gone;

/// Watches with the same scope give the same events.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Scope {
    space: Space,
    prefix: Bytes,
    /// Otherwise a key that holds a collection counts as absent.
    shows_collections: bool,
}

impl Scope {
    fn select(&self, write: &Write) -> Option<Write> {
        let Address { space, key } = &write.address;
        let write = Some(write)
            .filter(|_| *space == self.space && key.as_bytes().starts_with(&self.prefix))?;
        if self.shows_collections { Some(write.clone()) } else { without_collections(write) }
    }
}

pub struct Watch {
    node: Arc<Node>,
    database: Database,
    scope: Scope,
    place: Place,
    leaderless: bool,
    /// The database has been flushed or swapped, which ends the watch.
    has_moved: bool,
}

impl Node {
    /// Without `after`, the watch reports only writes that are acknowledged after it starts.
    pub async fn watch(
        self: &Arc<Self>,
        database: Database,
        prefix: Bytes,
        shows_collections: bool,
        after: Option<Index>,
    ) -> Result<Watch, Failure> {
        let range = KeyRange::prefix(prefix.clone());
        let check = match after {
            Some(_) => Scan::new(range, 0, Consistency::Monotonic, after),
            None => Scan::barrier(range, None),
        };
        let deadline = &mut RequestDeadline::new(self, Origin::Client);
        let (page, Location { space, since }) = self.scan_within(database, check, deadline).await?;
        let index = after.unwrap_or(page.found.index);
        // A flush or a swap changes keys without a write to any of them, so it has no events.
        if index < since {
            return Err(Failure::Refused(ReadRefusal::Forgotten(index)));
        }
        let _turn = self.watches.readers.acquire().await;
        let slot = self.slot_after(index).await;
        let slot = slot.map_err(|Gone| Failure::Refused(ReadRefusal::Forgotten(index)))?;
        let (node, place) = (self.clone(), Place { slot, index });
        let scope = Scope { space, prefix, shows_collections };
        Ok(Watch { node, database, scope, place, leaderless: false, has_moved: false })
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
        // Nor do changes of members or of the version, at which the search may have stopped early.
        loop {
            match entry(slot).await?.batch() {
                Some(batch) => return if batch.previous <= index { Ok(slot) } else { Err(Gone) },
                None => slot += 1,
            }
        }
    }

    /// The entries from `slot` on that may be revealed; none if there are none yet.
    pub(super) async fn durable_entries(&self, slot: u64) -> Result<Vec<Entry>, Gone> {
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

    pub fn scope(&self) -> Scope {
        self.scope.clone()
    }

    /// The next updates, cut down to the prefix, or none once `quiet` has passed. `None` if this
    /// node cannot go on, because the history is gone, the database has been flushed or swapped,
    /// or it has lost touch with the leader.
    pub async fn next(&mut self, quiet: Duration) -> Option<Updates> {
        let (node, deadline) = (self.node.clone(), Instant::now() + quiet);
        while Instant::now() < deadline && !self.has_moved {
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
            if idle && !self.sleep_until_event(deadline).await {
                settling.await;
            }
            tokio::task::consume_budget().await;
        }
        // Twice in a row, so that an election does not end every watch.
        let leaderless = node.replica.update(|replica, now| replica.leader(now)).is_none();
        let cut_off = std::mem::replace(&mut self.leaderless, leaderless) && leaderless;
        (!cut_off && !self.has_moved).then(Updates::default)
    }

    /// Returns at once, with false, if the waiters are already further on than this watch.
    async fn sleep_until_event(&mut self, deadline: Instant) -> bool {
        let Some(listener) = self.node.watches.waiters.listen(&self.scope.prefix, self.place.slot)
        else {
            return false;
        };
        let _ = timeout_at(deadline, listener.woken()).await;
        let Place { slot, index } = listener.place();
        if slot > self.place.slot {
            self.place = Place { slot, index: index.max(self.place.index) };
        }
        true
    }

    fn select(&mut self, entries: &[Entry]) -> Vec<(Index, Update)> {
        let (location, mut selected) = (Location::address(self.database), Vec::new());
        let updates = entries.iter().filter_map(Entry::batch).flat_map(|batch| batch.indexed());
        for (index, update) in updates.filter(|&(index, _)| index > self.place.index) {
            if update.iter().any(|write| write.address == location) {
                self.has_moved = true;
                break;
            }
            let writes: Update = update.iter().filter_map(|it| self.scope.select(it)).collect();
            selected.extend((!writes.is_empty()).then_some((index, writes)));
        }
        selected
    }
}

/// Reads the log once on behalf of all the watches that are waiting.
pub async fn wake_waiters(node: Arc<Node>) {
    loop {
        let slot = node.watches.waiters.next_slot().await;
        let settling = node.replica.progress(Wait::Settled);
        match node.durable_entries(slot).await {
            Ok(entries) if entries.is_empty() => settling.await,
            Ok(entries) => node.watches.waiters.wake_for(slot, &entries),
            Err(Gone) => node.watches.waiters.wake_all(),
        }
        tokio::task::consume_budget().await;
    }
}
