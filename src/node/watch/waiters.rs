//! Wakes only the watches that have an event, and tells them how much of the log they may skip.

use std::collections::BTreeMap;
use std::mem;
use std::ops::Bound::{Included, Unbounded};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use super::Place;
use crate::store::Entry;

/// Rung once, with the place of the first entry that touches its prefix.
type Bell = watch::Sender<Option<Place>>;

#[derive(Default)]
struct Unrung {
    by_prefix: BTreeMap<Bytes, Bell>,
    /// How far the log has been read for them.
    place: Place,
}

impl Unrung {
    fn ring_prefixes_of(&mut self, mut key: &[u8]) {
        while let Some((nearest, _)) =
            self.by_prefix.range::<[u8], _>((Unbounded, Included(key))).next_back()
        {
            let shared = nearest.iter().zip(key).take_while(|(one, other)| one == other).count();
            key = &key[..shared];
            if let Some(bell) = self.by_prefix.remove(key) {
                bell.send_replace(Some(self.place));
            }
        }
    }
}

#[derive(Default)]
pub struct PrefixWaiters {
    unrung: Mutex<Unrung>,
    wanted: Notify,
}

pub(super) struct Listener<'a> {
    waiters: &'a PrefixWaiters,
    prefix: &'a [u8],
    bell: watch::Receiver<Option<Place>>,
}

impl PrefixWaiters {
    /// For a watch that has read all before `slot`. `None` if there is more to read already.
    pub(super) fn listen<'a>(&'a self, prefix: &'a Bytes, slot: u64) -> Option<Listener<'a>> {
        let mut unrung = self.unrung.lock();
        if unrung.by_prefix.is_empty() {
            unrung.place = Place { slot, ..Place::default() };
            self.wanted.notify_one();
        }
        (unrung.place.slot <= slot).then(|| {
            let bell = unrung.by_prefix.entry(prefix.clone()).or_default().subscribe();
            Listener { waiters: self, prefix, bell }
        })
    }

    /// Waits while nobody listens, so that a node without watches pays nothing.
    pub(super) async fn next_slot(&self) -> u64 {
        loop {
            if let Some(unrung) = Some(self.unrung.lock()).filter(|it| !it.by_prefix.is_empty()) {
                return unrung.place.slot;
            }
            self.wanted.notified().await;
        }
    }

    pub(super) fn ring_for(&self, slot: u64, entries: &[Entry]) {
        let mut unrung = self.unrung.lock();
        if unrung.place.slot != slot {
            return;
        }
        for entry in entries {
            for (_, write) in entry.batch().iter().flat_map(|batch| batch.iter()) {
                unrung.ring_prefixes_of(write.key.as_bytes());
            }
            unrung.place.pass(entry);
        }
    }

    pub(super) fn ring_all(&self) {
        let mut unrung = self.unrung.lock();
        for bell in mem::take(&mut unrung.by_prefix).into_values() {
            bell.send_replace(Some(unrung.place));
        }
    }
}

impl Listener<'_> {
    pub async fn rung(&self) {
        let _ = self.bell.clone().wait_for(Option::is_some).await;
    }

    /// Nothing between where the listener began and here touches its prefix.
    pub fn place(&self) -> Place {
        let unrung = self.waiters.unrung.lock();
        self.bell.borrow().unwrap_or(unrung.place)
    }
}

impl Drop for Listener<'_> {
    fn drop(&mut self) {
        let mut unrung = self.waiters.unrung.lock();
        // Giving up the receiver under the lock keeps two listeners from each counting the other.
        let rung = mem::replace(&mut self.bell, watch::channel(None).1).borrow().is_some();
        if !rung && unrung.by_prefix.get(self.prefix).is_some_and(Bell::is_closed) {
            unrung.by_prefix.remove(self.prefix);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::test_entry as entry;

    #[test]
    fn a_write_rings_for_exactly_the_prefixes_of_its_key() {
        let prefixes = ["", "a", "aa", "ab", "aba", "abb", "abc", "abcd", "b"].map(Bytes::from);
        let waiters = PrefixWaiters::default();
        let listeners: Vec<_> = prefixes.iter().map(|it| waiters.listen(it, 5).unwrap()).collect();
        waiters.ring_for(5, &[entry(1, 5, "c", None), entry(1, 6, "abc", None)]);

        let slots: Vec<_> = listeners.iter().map(|it| it.place().slot).collect();
        assert_eq!(slots, [5, 6, 7, 6, 7, 7, 6, 7, 7]);
        assert!(waiters.listen(&prefixes[0], 6).is_none());
        drop(listeners);
        assert!(waiters.unrung.lock().by_prefix.is_empty());
    }
}
