//! The stored state, as a short command sees it: only what is in memory.
//!
//! An attempt that misses is dropped. The node fetches what was missing, and tries again.

use std::mem;

use itertools::Itertools;

use super::Node;
use super::clean_reads::Pass;
use crate::cad::{Address, Lookup};
use crate::data::messages::Audience;
use crate::data::{Miss, Snapshot, Source};
use crate::store::Fetched;
use crate::types::{Index, Key, MAX_TRANSACTION_BYTES};

/// A write-back voids what was fetched and is too large for the cache, so a command could go on
/// missing for ever. After this many fetches it counts as long work, which never misses. A
/// collection takes a fetch for each level of each of its trees.
const MAX_FETCHES: usize = 16;

/// What one request keeps from each attempt to the next.
pub struct Attempts<'a> {
    node: &'a Node,
    fetched: Fetched,
    missing: Vec<Address>,
    fetches: usize,
    is_long: bool,
}

impl<'a> Attempts<'a> {
    pub fn new(node: &'a Node) -> Self {
        let (fetched, missing, fetches, is_long) = Default::default();
        Self { node, fetched, missing, fetches, is_long }
    }

    /// The source for a new attempt.
    pub fn begin(&mut self) -> &mut dyn Source {
        self.missing.clear();
        self.is_long = false;
        self
    }

    /// Fetches what the last attempt missed. False if the command is long work instead.
    pub async fn fetch(&mut self) -> bool {
        self.fetches += 1;
        if self.is_long || self.fetches > MAX_FETCHES {
            return false;
        }
        let missing = mem::take(&mut self.missing).into_iter().unique().collect();
        let fetched = mem::take(&mut self.fetched);
        self.fetched = self.node.state.fetch(missing, fetched, MAX_TRANSACTION_BYTES).await;
        true
    }
}

impl Source for Attempts<'_> {
    fn get(&mut self, address: &Address) -> Lookup {
        let lookup = self.node.state.lookup(address, &self.fetched);
        if let Lookup::Unknown = lookup {
            self.missing.push(address.clone());
        }
        lookup
    }

    fn may_have_deleted(&self, address: &Address, index: Index) -> bool {
        self.node.state.may_have_deleted(address, index)
    }

    fn allows_long_work(&mut self) -> bool {
        self.is_long = true;
        false
    }

    fn issue_cursor(&mut self, place: Key) -> u64 {
        self.node.cursors.issue(place)
    }

    /// Asking the other nodes is long work.
    fn find_cursor(&mut self, cursor: u64) -> Result<Option<Key>, Miss> {
        let place = self.node.cursors.last_key(cursor);
        self.is_long |= place.is_none();
        place.map(Some).ok_or(Miss::Unknown)
    }

    fn snapshot(&mut self) -> Option<&mut dyn Snapshot> {
        self.is_long = true;
        None
    }

    fn audience(&self) -> Audience {
        self.node.subscriptions.audience()
    }
}

/// The source for an attempt without the replica's lock. A record that may be pending is unknown.
pub struct Unlocked<'a> {
    pub source: &'a mut dyn Source,
    pub pass: Pass<'a>,
}

impl Source for Unlocked<'_> {
    fn get(&mut self, address: &Address) -> Lookup {
        let lookup = self.source.get(address);
        if self.pass.admits(address) { lookup } else { Lookup::Unknown }
    }

    fn may_have_deleted(&self, address: &Address, index: Index) -> bool {
        self.source.may_have_deleted(address, index)
    }

    fn allows_long_work(&mut self) -> bool {
        self.source.allows_long_work()
    }

    fn issue_cursor(&mut self, place: Key) -> u64 {
        self.source.issue_cursor(place)
    }

    fn find_cursor(&mut self, cursor: u64) -> Result<Option<Key>, Miss> {
        self.source.find_cursor(cursor)
    }

    fn snapshot(&mut self) -> Option<&mut dyn Snapshot> {
        self.source.snapshot()
    }

    fn audience(&self) -> Audience {
        self.source.audience()
    }
}
