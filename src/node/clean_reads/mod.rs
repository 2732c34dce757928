//! Lets a read of clean keys go without the replica's lock, so that reads scale with the cores.
//!
//! A write is *marked* in the [pending set](crate::cad) before a node stores it, and is *settled* once it
//! is both applied and durable. Whoever holds the lock posts a summary of that on a [`Board`] before
//! letting go, and before any message leaves: the lease, the settled index, and for each *stripe* of
//! addresses the highest write that was ever marked there. Once a request has arrived, its reader takes
//! three steps:
//!
//! 1. It takes a [`Pass`]: it checks the lease, and notes the settled index.
//! 2. It looks records up in the stored state.
//! 3. *After* that, it checks that their stripes have no mark beyond the index that it noted.
//!
//! If a check fails, the reader starts again under the lock. If none does, its answer is right:
//!
//! - **It is not too old.** The lease held after the request arrived, so every write that anyone had
//!   been shown by then was marked here. The marks that the reader met were all settled, and so applied.
//! - **It is not too new.** A write is marked before it is applied. So a reader that saw a write beyond
//!   its index then sees the mark. The same goes for the parts of a collection, or the keys of a
//!   database, that were dropped after the reader had looked at the record that led to them.
//! - **It shows one instant,** since every record was as of that one index.
//!
//! Some writes come without marks, as in a snapshot. The [floor](crate::cad::Replica::floor) stands in
//! for those, as a mark on every stripe.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use smallvec::SmallVec;

use crate::cad::{Address, Moment, ReadPermit, Time, Timestamp};
use crate::types::{Consistency, Index};

/// Addresses that share a stripe send each other's readers to the lock while a write is pending.
const STRIPES: usize = 1 << 14;

/// One shared word. The tests put loom's in its place, to try every order of loads and stores.
pub trait Word: Default {
    fn get(&self) -> u64;
    fn put(&self, value: u64);

    /// Leaves an unchanged word alone, so that the readers' cores keep their copies.
    fn set(&self, value: u64) {
        if self.get() != value {
            self.put(value);
        }
    }

    /// Words have one writer at a time, so this need not be atomic.
    fn raise(&self, value: u64) {
        if self.get() < value {
            self.put(value);
        }
    }
}

macro_rules! implement_word {
    ($atomic:ty) => {
        impl Word for $atomic {
            fn get(&self) -> u64 {
                self.load(Acquire)
            }

            fn put(&self, value: u64) {
                self.store(value, Release);
            }
        }
    };
}

implement_word!(AtomicU64);
#[cfg(test)]
implement_word!(loom::sync::atomic::AtomicU64);

/// The summary of the replica that readers consult. Only the holder of the replica's lock may write to it.
///
/// An index does not fit in a word, so it is posted as a *position*: its counter, plus a base that each
/// new epoch moves past all earlier positions.
pub struct Board<W = AtomicU64> {
    /// The latest epoch that the board has heard of, and the position of its opening.
    epoch: W,
    base: W,
    /// When the node's lease ends, and the same if it leads. Zero without one.
    serves_until: W,
    leads_until: W,
    settled: W,
    /// With `epoch`, the durable-index.
    durable_counter: W,
    /// Cluster time less the node's own, in microseconds, wrapping.
    clock_offset: W,
    floor: W,
    stripes: Box<[W]>,
    /// The highest of all stripes. While that is settled, a reader need not look at them.
    highest_mark: W,
    hasher: ahash::RandomState,
}

/// One attempt to read without the lock.
pub struct Pass<'a, W = AtomicU64> {
    board: &'a Board<W>,
    settled: u64,
    pub moment: Moment,
    examined_stripes: SmallVec<[u16; 32]>,
}

impl Default for Board {
    fn default() -> Self {
        Self::with_stripes(STRIPES)
    }
}

impl<W: Word> Board<W> {
    fn with_stripes(count: usize) -> Self {
        assert!(count.is_power_of_two() && count <= 1 << u16::BITS);
        Self {
            serves_until: W::default(),
            leads_until: W::default(),
            epoch: W::default(),
            base: W::default(),
            settled: W::default(),
            durable_counter: W::default(),
            clock_offset: W::default(),
            floor: W::default(),
            stripes: (0..count).map(|_| W::default()).collect(),
            highest_mark: W::default(),
            hasher: Default::default(),
        }
    }

    fn stripe_of(&self, address: &Address) -> usize {
        self.hasher.hash_one(address) as usize & (self.stripes.len() - 1)
    }

    /// `None` for an index of an earlier epoch, which the floor covers.
    fn position(&self, index: Index) -> Option<u64> {
        if index.epoch > self.epoch.get() {
            let highest = self.settled.get().max(self.floor.get()).max(self.highest_mark.get());
            self.base.put(highest.saturating_add(1));
            // The floor goes first, so a reader that sees the new epoch cannot pair it with an old index.
            self.floor.put(self.base.get());
            self.epoch.put(index.epoch);
        }
        (index.epoch == self.epoch.get()).then(|| self.base.get().saturating_add(index.counter))
    }

    /// Notes a pending write in its address's stripe. Call this before the write is acknowledged, reported
    /// as persisted, or applied, or a reader could miss the write or show it too early.
    pub fn mark(&self, index: Index, address: &Address) {
        if let Some(position) = self.position(index) {
            self.stripes[self.stripe_of(address)].raise(position);
            self.highest_mark.raise(position);
        }
    }

    /// Posts the floor and the permit. Call this after [`Self::mark`] for the same event. The lease is
    /// stored last, so a reader that sees a new lease also sees the indexes that go with it.
    pub fn post(&self, now: Time, floor: Index, permit: Option<ReadPermit>) {
        self.floor.raise(self.position(floor).unwrap_or(0));
        // A position that has saturated would pass for later than every mark.
        let settled = permit.and_then(|it| self.position(it.settled_index));
        let Some((permit, settled)) = permit.zip(settled.filter(|&it| it < u64::MAX)) else {
            self.serves_until.set(0);
            return self.leads_until.set(0);
        };
        self.durable_counter.set(permit.durable_index.counter);
        self.settled.set(settled);
        // Rounding alone moves it by one.
        let offset = permit.cluster_time.0.wrapping_sub(now.nanos() / 1000);
        if offset.abs_diff(self.clock_offset.get()) > 1 {
            self.clock_offset.put(offset);
        }
        self.serves_until.set(permit.expires_at.nanos());
        self.leads_until.set(if permit.leads { permit.expires_at.nanos() } else { 0 });
    }

    /// `None` unless the node may serve such a read now, and the write `after` is known to be durable.
    pub fn pass(
        &self,
        consistency: Consistency,
        after: Option<Index>,
        clock: impl FnOnce() -> Time,
    ) -> Option<Pass<'_, W>> {
        let lease = match consistency {
            Consistency::Linearizable => &self.leads_until,
            _ => &self.serves_until,
        };
        let (expires_at, now) = (lease.get(), clock().nanos());
        // Before the durable-index, which is then no earlier than what the answer shows.
        let settled = self.settled.get();
        let counter = self.durable_counter.get();
        let durable_index = Index::new(self.epoch.get(), counter);
        let time = Some(Timestamp(self.clock_offset.get().wrapping_add(now / 1000)));
        let moment = Moment { durable_index, next_index: Index::ZERO, time, began: time };
        let may_serve = now < expires_at && after.is_none_or(|write| durable_index.covers(write));
        may_serve.then(|| Pass { board: self, settled, moment, examined_stripes: SmallVec::new() })
    }
}

impl<W: Word> Pass<'_, W> {
    /// Call this after each lookup, so that no command runs on records of different instants. False if
    /// what the lookup found must not be used.
    pub fn admits(&mut self, address: &Address) -> bool {
        let stripe = self.board.stripe_of(address) as u16;
        self.examined_stripes.push(stripe);
        self.are_clean(&[stripe])
    }

    /// Call this after the last lookup. False if the answer must not be used.
    pub fn still_holds(&self) -> bool {
        self.are_clean(&self.examined_stripes)
    }

    fn are_clean(&self, stripes: &[u16]) -> bool {
        let (board, is_settled) = (self.board, |mark: &W| mark.get() <= self.settled);
        let is_clean = |&stripe: &u16| is_settled(&board.stripes[usize::from(stripe)]);
        is_settled(&board.floor)
            && (is_settled(&board.highest_mark) || stripes.iter().all(is_clean))
    }
}

#[cfg(test)]
mod tests;
