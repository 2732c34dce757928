//! Wakes only the watches that have an event, and tells them how much of the log they may skip.

use std::collections::BTreeMap;
use std::mem;
use std::ops::Bound::{Included, Unbounded};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore, watch};

use crate::data::catalog::{CATALOG, holds_keys};
use crate::store::Entry;
use crate::types::Index;

/// Only so many watches hold entries at once. That bounds their memory, and how many can stand
/// between the driver and its turn when one write wakes them all.
const READERS: usize = 16;

/// What a node's watches share.
pub struct Watches {
    pub(super) waiters: PrefixWaiters,
    pub(super) readers: Arc<Semaphore>,
}

impl Default for Watches {
    fn default() -> Self {
        Self { waiters: PrefixWaiters::default(), readers: Arc::new(Semaphore::new(READERS)) }
    }
}

/// All that comes before `slot` in the log is at or before `index`, or of no interest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Place {
    pub slot: u64,
    pub index: Index,
}

impl Place {
    pub fn pass(&mut self, entry: &Entry) {
        self.slot = entry.position.slot + 1;
        self.index = self.index.max(entry.batch().map(|it| it.last_index()).unwrap_or_default());
    }
}

/// Set once, with the place of the first entry that touches its prefix.
type Waker = watch::Sender<Option<Place>>;

#[derive(Default)]
struct Sleeping {
    by_prefix: BTreeMap<Bytes, Waker>,
    /// How far the log has been read for them.
    place: Place,
}

impl Sleeping {
    fn wake_all(&mut self) {
        for waker in mem::take(&mut self.by_prefix).into_values() {
            waker.send_replace(Some(self.place));
        }
    }

    fn wake_prefixes_of(&mut self, mut key: &[u8]) {
        while let Some((nearest, _)) =
            self.by_prefix.range::<[u8], _>((Unbounded, Included(key))).next_back()
        {
            let shared = nearest.iter().zip(key).take_while(|(one, other)| one == other).count();
            key = &key[..shared];
            if let Some(waker) = self.by_prefix.remove(key) {
                waker.send_replace(Some(self.place));
            }
        }
    }
}

#[derive(Default)]
pub struct PrefixWaiters {
    sleeping: Mutex<Sleeping>,
    wanted: Notify,
}

pub(super) struct Listener<'a> {
    waiters: &'a PrefixWaiters,
    prefix: &'a [u8],
    waker: watch::Receiver<Option<Place>>,
}

impl PrefixWaiters {
    /// For a watch that has read all before `slot`. `None` if there is more to read already.
    pub(super) fn listen<'a>(&'a self, prefix: &'a Bytes, slot: u64) -> Option<Listener<'a>> {
        let mut sleeping = self.sleeping.lock();
        if sleeping.by_prefix.is_empty() {
            sleeping.place = Place { slot, ..Place::default() };
            self.wanted.notify_one();
        }
        (sleeping.place.slot <= slot).then(|| {
            let waker = sleeping.by_prefix.entry(prefix.clone()).or_default().subscribe();
            Listener { waiters: self, prefix, waker }
        })
    }

    /// Waits while nobody listens, so that a node without watches pays nothing.
    pub(super) async fn next_slot(&self) -> u64 {
        loop {
            if let Some(sleeping) = Some(self.sleeping.lock()).filter(|it| !it.by_prefix.is_empty())
            {
                return sleeping.place.slot;
            }
            self.wanted.notified().await;
        }
    }

    pub(super) fn wake_for(&self, slot: u64, entries: &[Entry]) {
        let mut sleeping = self.sleeping.lock();
        if sleeping.place.slot != slot {
            return;
        }
        for entry in entries {
            for (_, write) in entry.batch().iter().flat_map(|batch| batch.iter()) {
                match write.address.space {
                    // A flush or a swap concerns every prefix.
                    CATALOG => sleeping.wake_all(),
                    space if !holds_keys(space) => {}
                    _ => sleeping.wake_prefixes_of(write.address.key.as_bytes()),
                }
            }
            sleeping.place.pass(entry);
        }
    }

    pub(super) fn wake_all(&self) {
        self.sleeping.lock().wake_all();
    }
}

impl Listener<'_> {
    pub async fn woken(&self) {
        let _ = self.waker.clone().wait_for(Option::is_some).await;
    }

    /// Nothing between where the listener began and here touches its prefix.
    pub fn place(&self) -> Place {
        let sleeping = self.waiters.sleeping.lock();
        self.waker.borrow().unwrap_or(sleeping.place)
    }
}

impl Drop for Listener<'_> {
    fn drop(&mut self) {
        let mut sleeping = self.waiters.sleeping.lock();
        // Giving up the receiver under the lock keeps two listeners from each counting the other.
        let woken = mem::replace(&mut self.waker, watch::channel(None).1).borrow().is_some();
        if !woken && sleeping.by_prefix.get(self.prefix).is_some_and(Waker::is_closed) {
            sleeping.by_prefix.remove(self.prefix);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::test_entry as entry;

    #[test]
    fn a_write_wakes_exactly_the_prefixes_of_its_key() {
        let prefixes = ["", "a", "aa", "ab", "aba", "abb", "abc", "abcd", "b"].map(Bytes::from);
        let waiters = PrefixWaiters::default();
        let listeners: Vec<_> = prefixes.iter().map(|it| waiters.listen(it, 5).unwrap()).collect();
        waiters.wake_for(5, &[entry(1, 5, "c", None), entry(1, 6, "abc", None)]);

        let slots: Vec<_> = listeners.iter().map(|it| it.place().slot).collect();
        assert_eq!(slots, [5, 6, 7, 6, 7, 7, 6, 7, 7]);
        assert!(waiters.listen(&prefixes[0], 6).is_none());
        drop(listeners);
        assert!(waiters.sleeping.lock().by_prefix.is_empty());
    }
}
