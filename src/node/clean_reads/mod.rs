//! Lets a read of clean keys go without the replica's lock, so that reads scale with the cores.
//!
//! Whoever holds the lock posts a summary of the replica on a [`Board`] before letting go, and before
//! any message leaves. The summary is the lease, the settled index, and for each *stripe* of addresses
//! the highest write that was ever marked there. A reader then takes three steps:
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
//! A snapshot changes records that were never marked, and across epochs marks come in no order. The
//! *floor* covers both, as a mark on every stripe.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use smallvec::SmallVec;

use crate::cad::{Address, Moment, ReadPermit, Time, Timestamp};
use crate::types::{Consistency, Index};

/// Addresses that share a stripe send each other's readers to the lock while a write is pending.
const STRIPES: usize = 1 << 14;
const COUNTER_BITS: u32 = 44;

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

impl Word for AtomicU64 {
    fn get(&self) -> u64 {
        self.load(Acquire)
    }

    fn put(&self, value: u64) {
        self.store(value, Release);
    }
}

/// Indexes are [packed](pack) into words. Only the holder of the replica's lock writes them.
pub struct Board<W = AtomicU64> {
    /// When the node's lease ends, and the same if it leads. Zero without one.
    serves_until: W,
    leads_until: W,
    settled_index: W,
    durable_index: W,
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
    settled_index: u64,
    pub moment: Moment,
    examined_stripes: SmallVec<[u16; 32]>,
}

/// `None` after a million elections, or 17 trillion writes in one epoch. Reads then take the lock.
fn pack(index: Index) -> Option<u64> {
    let fits = index.epoch < u64::MAX >> COUNTER_BITS && index.counter >> COUNTER_BITS == 0;
    fits.then(|| index.epoch << COUNTER_BITS | index.counter)
}

fn unpack(word: u64) -> Index {
    Index::new(word >> COUNTER_BITS, word & ((1 << COUNTER_BITS) - 1))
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
            settled_index: W::default(),
            durable_index: W::default(),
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

    pub fn mark(&self, index: Index, address: &Address) {
        let mark = pack(index).unwrap_or(u64::MAX);
        self.stripes[self.stripe_of(address)].raise(mark);
        self.highest_mark.raise(mark);
    }

    /// Comes after the marks of the same event. The lease goes last, since it vouches for the rest.
    pub fn post(&self, now: Time, floor: Index, permit: Option<ReadPermit>) {
        self.floor.raise(pack(floor).unwrap_or(u64::MAX));
        let packed =
            permit.and_then(|it| Some((it, pack(it.settled_index)?, pack(it.durable_index)?)));
        let Some((permit, settled_index, durable_index)) = packed else {
            self.serves_until.set(0);
            return self.leads_until.set(0);
        };
        self.durable_index.set(durable_index);
        self.settled_index.set(settled_index);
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
        // In this order: a time from before the load could be paired with a lease that had run out.
        let (expires_at, now) = (lease.get(), clock().nanos());
        // And in this one, so that the index of the answer is no earlier than what it shows.
        let (settled_index, durable_index) =
            (self.settled_index.get(), unpack(self.durable_index.get()));
        let time = Some(Timestamp(self.clock_offset.get().wrapping_add(now / 1000)));
        let moment = Moment { durable_index, next_index: Index::ZERO, time, began: time };
        let may_serve = now < expires_at && after.is_none_or(|write| durable_index.covers(write));
        may_serve.then(|| Pass {
            board: self,
            settled_index,
            moment,
            examined_stripes: SmallVec::new(),
        })
    }
}

impl<W: Word> Pass<'_, W> {
    /// Call this after each lookup. False if what that found must not be used.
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
        let (board, is_settled) = (self.board, |mark: &W| mark.get() <= self.settled_index);
        let is_clean = |&stripe: &u16| is_settled(&board.stripes[usize::from(stripe)]);
        is_settled(&board.floor)
            && (is_settled(&board.highest_mark) || stripes.iter().all(is_clean))
    }
}

#[cfg(test)]
mod tests;
