//! The protocol's side of running a command.
//!
//! The protocol knows nothing of commands. It lends one an [`Examiner`], through which the command
//! looks at records, and gets back an [`Evaluation`]: a reply, and some puts and deletes. The
//! examiner's [`Findings`] say what that reply depends on, and so what it must wait for.

use std::collections::BTreeSet;

use super::forwarded::ForwardedWrites;
use super::pending::PendingSet;
use super::{Address, Stored, Timestamp, Update};
use crate::types::Index;

/// What an address holds at this very instant.
pub enum Lookup {
    Known(Option<Stored>),
    /// It cannot be told yet, so the attempt to run the command must be dropped.
    Unknown,
}

/// What came of running a command.
#[derive(Debug)]
pub struct Evaluation<T, E> {
    pub outcome: Result<T, E>,
    /// Empty if the outcome is an error.
    pub update: Update,
    pub disclosure: Disclosure,
}

/// How much of the state a reply gives away. All of that must be durable before the reply is sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Disclosure {
    /// The reply is a mere acknowledgement.
    Nothing,
    /// The reply depends on the records that the command examined.
    Examined,
    /// The reply also shows the command's own writes.
    Written,
}

/// What an [`Examiner`] met during one attempt.
#[derive(Debug, Default)]
pub struct Findings {
    /// The highest pending write that was examined.
    pub(super) highest_pending: Option<Index>,
    /// The highest write that was wanted, and that this node has forwarded but not yet logged.
    pub(super) highest_unlogged: Option<Index>,
    /// The command needed the time, and the leader has not started its clock.
    pub(super) lacks_time: bool,
    /// They were shown as missing. The attempt counts only if there are none.
    pub overdue: BTreeSet<Address>,
}

/// The instant at which a command runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Moment {
    /// Every write up to here is durable, and is reflected in what the command sees.
    pub durable_index: Index,
    /// The index that the command's writes will get.
    pub next_index: Index,
    /// Cluster time, from which a time to live is counted.
    pub time: Option<Timestamp>,
    /// A record is overdue if its deadline is no later than this.
    pub began: Option<Timestamp>,
}

pub struct Examiner<'a> {
    pub(super) moment: Moment,
    pub(super) pending: Option<&'a PendingSet>,
    /// Pending writes before this are ignored, since they are either applied or lost.
    pub(super) oldest_pending: Index,
    pub(super) forwarded: Option<&'a ForwardedWrites>,
    pub(super) findings: &'a mut Findings,
}

impl<'a> Examiner<'a> {
    /// For a command that runs on the stored state as of one index, with no pending set over it.
    pub fn of_snapshot(moment: Moment, findings: &'a mut Findings) -> Self {
        Self { moment, pending: None, oldest_pending: Index::ZERO, forwarded: None, findings }
    }

    /// The latest version of a record. `stored` is asked only if the address is not pending.
    pub fn get(&mut self, address: &Address, stored: impl FnOnce() -> Lookup) -> Lookup {
        if let Some(index) = self.forwarded.and_then(|it| it.get(address)) {
            self.findings.highest_unlogged = self.findings.highest_unlogged.max(Some(index));
            return Lookup::Unknown;
        }
        let version = self.pending.and_then(|it| it.get(address));
        let version = version.filter(|it| it.index >= self.oldest_pending);
        let findings = &mut *self.findings;
        findings.highest_pending = findings.highest_pending.max(version.map(|it| it.index));
        match version.map_or_else(stored, |it| Lookup::Known(it.stored.clone())) {
            Lookup::Known(stored) => self.screen(address, stored),
            Lookup::Unknown => Lookup::Unknown,
        }
    }

    /// The one rule of expiry: an overdue record is noted for deletion, and shown as missing.
    pub fn screen(&mut self, address: &Address, stored: Option<Stored>) -> Lookup {
        match (stored.as_ref().and_then(|it| it.deadline), self.moment.began) {
            (Some(deadline), Some(began)) if deadline <= began => {
                self.findings.overdue.insert(address.clone());
                Lookup::Known(None)
            }
            (Some(_), None) => {
                self.findings.lacks_time = true;
                Lookup::Unknown
            }
            _ => Lookup::Known(stored),
        }
    }

    /// The index of the pending put or delete at an address that has been examined.
    pub fn pending_write(&self, address: &Address) -> Option<Index> {
        Some(self.pending?.get(address)?.index)
    }

    /// Cluster time. After `None`, the attempt must be dropped.
    pub fn time(&mut self) -> Option<Timestamp> {
        self.findings.lacks_time |= self.moment.time.is_none();
        self.moment.time
    }

    pub fn moment(&self) -> Moment {
        self.moment
    }

    /// An index at which every record examined so far was as the command saw it.
    pub fn index(&self) -> Index {
        self.findings.index(self.moment)
    }
}

impl Findings {
    pub(super) fn index(&self, moment: Moment) -> Index {
        moment.durable_index.max(self.highest_pending.unwrap_or_default())
    }
}
