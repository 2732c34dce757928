//! The durability check for a range of keys.
//!
//! A page comes from the stored state alone. So a scan first waits until the state has the range's
//! pending writes, and afterwards until every write that the page reflects is durable. Each wait is
//! for an index that is fixed when it begins, so a busy range starves nobody.

use std::collections::BTreeMap;
use std::mem;

use serde::{Deserialize, Serialize};

use super::{ReadStep, Replica, State, Wait};
use crate::cad::{KeyRange, Page, RecordType, Stored, Time, Timestamp};
use crate::types::{Consistency, Index};

/// A scan in progress.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Scan {
    pub range: KeyRange,
    /// Zero asks only for an index at which the range has all that a read of it must reflect.
    pub limit: usize,
    pub consistency: Consistency,
    pub after: Option<Index>,
    /// Leaves out the records of any type but plain bytes.
    pub only_bytes: bool,
    #[serde(skip)]
    stage: Stage,
    /// Cluster time at the first step. Only keys that were overdue by then count as overdue.
    #[serde(skip)]
    began: Option<Timestamp>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
enum Stage {
    #[default]
    New,
    Behind(Target),
    /// The page must become durable.
    Ahead(Page),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Target {
    /// Must be durable. A page shows its index, so that must not go backward either.
    index: Index,
    /// The range's last write up to there, which must be applied. The rest need not be.
    last_write: Index,
}

impl Scan {
    pub fn new(
        range: KeyRange,
        limit: usize,
        consistency: Consistency,
        after: Option<Index>,
    ) -> Self {
        Self { range, limit, consistency, after, only_bytes: false, stage: Stage::New, began: None }
    }

    pub fn only_bytes_if(self, only_bytes: bool) -> Self {
        Self { only_bytes, ..self }
    }

    /// Ends once every write to `range` that the leader has acknowledged is durable.
    pub fn barrier(range: KeyRange, after: Option<Index>) -> Self {
        Self::new(range, 0, Consistency::Linearizable, after)
    }

    /// Whether the page that is fetched must leave this value out. An `eventual` scan hides overdue
    /// keys, and any other needs to see them, to have them deleted.
    pub fn hides(&self, stored: &Stored) -> bool {
        (self.only_bytes && stored.kind != RecordType::BYTES)
            || (self.consistency == Consistency::Eventual && self.is_overdue(stored))
    }

    fn is_overdue(&self, stored: &Stored) -> bool {
        self.began.is_some_and(|began| stored.is_overdue(began))
    }

    fn is_unchecked(&self) -> bool {
        self.consistency == Consistency::Eventual && self.after.is_none()
    }
}

impl Replica {
    /// Takes the scan one step further. After [`ReadStep::Fetch`], pass a page of the stored state
    /// to [`Self::scanned`].
    pub fn scan(&mut self, now: Time, scan: &mut Scan) -> ReadStep<Page> {
        self.reader_moment(now, &mut scan.began);
        let stage = match mem::take(&mut scan.stage) {
            Stage::Ahead(page) if self.common.durable_index >= page.index => {
                return ReadStep::Answer(page);
            }
            stage => stage,
        };
        if let Some(step) = self.admit(now, scan.consistency, scan.after) {
            return step;
        }
        let target = match stage {
            _ if scan.is_unchecked() => return ReadStep::Fetch,
            Stage::Behind(target) if target.index.epoch == self.common.epoch => target,
            Stage::New | Stage::Behind(_) => self.target(&scan.range),
            Stage::Ahead(_) => {
                scan.stage = stage;
                return ReadStep::Wait(Wait::Durable);
            }
        };
        scan.stage = Stage::Behind(target);
        if target.index > self.common.durable_index {
            return self.await_durable(now, target.index);
        }
        match target.last_write <= self.settled_index() {
            true => ReadStep::Fetch,
            false => ReadStep::Wait(Wait::Settled),
        }
    }

    fn target(&self, range: &KeyRange) -> Target {
        let common = &self.common;
        let revealed_at_most = match self.state {
            State::Leading(_) => common.durable_index,
            _ => common.persisted_index,
        };
        let last_write = common.pending.highest_in(range).max(common.forwarded.highest_in(range));
        let last_write = last_write.unwrap_or_default();
        Target { index: revealed_at_most.max(last_write), last_write }
    }

    pub fn scanned(&mut self, now: Time, scan: &mut Scan, mut page: Page) -> ReadStep<Page> {
        if scan.is_unchecked() {
            return ReadStep::Answer(self.with_pending_writes(scan, page));
        }
        let overdue = page.items.iter().filter(|(_, stored)| scan.is_overdue(stored));
        let space = scan.range.space();
        let overdue: Vec<_> = overdue.map(|(key, _)| space.address(key.clone())).collect();
        if !overdue.is_empty() {
            scan.stage = Stage::New;
            return self.have_expired(now, overdue);
        }
        let common = &self.common;
        let quiet = common.pending.highest_in(&scan.range) <= Some(common.durable_index);
        if scan.limit == 0 || quiet && common.pending.is_complete() {
            page.index = page.index.min(common.durable_index);
        }
        if let Stage::Behind(target) = scan.stage {
            page.index = page.index.max(target.index);
        }
        scan.stage = Stage::Ahead(page);
        self.scan(now, scan)
    }

    fn with_pending_writes(&self, scan: &Scan, page: Page) -> Page {
        let last = page.items.last().filter(|_| page.more).map(|(key, _)| key.clone());
        let mut items: BTreeMap<_, _> = page.items.iter().cloned().collect();
        let pending =
            self.common.pending.within(&scan.range).map(|(it, version)| (&it.key, version));
        let pending = pending.take_while(|it| last.as_ref().is_none_or(|end| it.0 <= end));
        let mut puts = 0;
        for (key, version) in pending.filter(|(_, version)| version.index > page.index) {
            let stored = version.stored.clone().filter(|stored| !scan.hides(stored));
            puts += usize::from(stored.is_some());
            match stored {
                Some(stored) => items.insert(key.clone(), stored),
                None => items.remove(key),
            };
            if puts > scan.limit {
                break;
            }
        }
        let merged = Page::fill(page.index, scan.limit, items.into_iter());
        match merged.items.is_empty() && page.more {
            // A page that has a sequel needs a last key to say where that starts.
            true => page,
            false => Page { more: merged.more || page.more, ..merged },
        }
    }
}
