//! Checks Ratchet's guarantees against a history: what clients sent, what came back, and when. It
//! shares no code with the store.
//!
//! The checker is sound: whatever it reports did go wrong, however the requests that timed out
//! really ended. It is sharpest when the fate of every acknowledged write is known, so a run should
//! end by reading with `after` until [`unsettled`] has nothing left to ask.
//!
//! That is for puts, deletes and reads of single keys. The [`ledger`] is for the other
//! requests to strings, and [`collections`] for a queue, a set and a sorted set.

pub mod collections;
mod history;
pub mod ledger;
mod linearizability;
mod reads;
mod writes;

use std::collections::BTreeSet;
use std::fmt;
use std::time::Duration;

pub use history::{Action, Consistency, Durability, Index, Operation, Seen, Written};

use crate::writes::Writes;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Guarantee {
    /// Reads return what was written, and writes take effect once, in one order.
    Integrity,
    G1,
    G2,
    G3,
    G4,
    Linearizability,
    /// A key with a time to live goes, and not early.
    Expiry,
}

pub struct Violation<T = Operation> {
    pub guarantee: Guarantee,
    pub what: String,
    /// The few operations that conflict, in the order of their start.
    pub operations: Vec<T>,
}

impl<T: Clone + PartialEq> Violation<T> {
    fn of(guarantee: Guarantee, what: impl Into<String>, operations: &[&T]) -> Self {
        let mut operations: Vec<T> = operations.iter().copied().cloned().collect();
        operations.dedup();
        Self { guarantee, what: what.into(), operations }
    }
}

impl Violation {
    fn new(guarantee: Guarantee, what: &str, operations: &[&Operation]) -> Self {
        let mut operations = operations.to_vec();
        operations.sort_by_key(|operation| (operation.start, operation.end));
        Self::of(guarantee, what, &operations)
    }
}

impl<T: fmt::Display> fmt::Display for Violation<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{:?}: {}", self.guarantee, self.what)?;
        self.operations.iter().try_for_each(|operation| writeln!(f, "  {operation}"))
    }
}

impl<T: fmt::Display> fmt::Debug for Violation<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Checks G1 to G4, and that `linearizable` reads reflect every acknowledged write that was kept.
pub fn check(history: &[Operation]) -> Result<(), Violation> {
    let writes = Writes::gather(history)?;
    writes.check_order()?;
    // First, since a lost delete also leaves the reads that saw it without an explanation.
    writes.check_losses()?;
    reads::check(history, &writes)
}

/// Checks each key that has only `disk` writes. Panics if more than about a dozen of a key's
/// operations overlap, counting each delete in doubt as never ending.
pub fn check_linearizable(history: &[Operation]) -> Result<(), Violation> {
    linearizability::check(history)
}

/// For a run whose only faults were planned stops.
pub fn check_nothing_lost(history: &[Operation]) -> Result<(), Violation> {
    Writes::gather(history)?.check_all_kept()
}

/// The index to name in `after` next, until the fate of every write is known. The faults were over
/// at `calm_since`. Writes that were read before then are asked about too, since later writes could
/// hide their loss.
pub fn unsettled(history: &[Operation], calm_since: Duration) -> Option<Index> {
    let writes = Writes::gather(history).ok()?;
    let audit = history.iter().filter(|it| it.start >= calm_since && it.succeeded());
    let asked: BTreeSet<_> = audit.filter_map(Operation::after).collect();
    writes.last_kept().find(|index| !asked.contains(index)).or_else(|| writes.unsettled())
}

/// How many acknowledged writes are known to be lost.
pub fn lost_writes(history: &[Operation]) -> usize {
    Writes::gather(history).map_or(0, |writes| writes.count_lost())
}
