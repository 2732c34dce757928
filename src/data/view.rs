//! The records, as a command sees them: its own writes, over the pending set, over the stored state.

use std::borrow::Borrow;
use std::collections::BTreeMap;
use std::mem;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::Source;
use super::catalog::{self, Location};
use super::overlay::Overlay;
use crate::cad::{
    Address, Disclosure, Examiner, Lookup, RecordType, Space, Stored, Timestamp, UpdateTooLarge,
    Write,
};
use crate::types::{Database, Index, Key, MAX_TRANSACTION_BYTES, MAX_WRITES};

/// A command that looks at or writes more records than this is long work. This many take about a
/// millisecond.
const SHORT_STEPS: usize = 4096;

/// Why a command stopped before its end.
#[derive(Debug)]
pub enum Miss {
    /// The source could not answer. The command runs again once it can.
    Unknown,
    Aborted(Abort),
}

/// What to tell a user about [`Abort::NeedsUpgrade`].
pub const NEEDS_UPGRADE: &str =
    "some member of the cluster still runs a release that lacks this feature; upgrade every node";

/// Why nothing of a request happens.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Abort {
    NotAnInteger(Key),
    Overflow(Key),
    /// It holds, examines, writes or returns too much.
    TooLarge,
    /// Some member of the cluster runs a release that is too old for it.
    NeedsUpgrade,
    /// It held the writer's turn for longer than a request may take.
    TooSlow,
}

impl From<Abort> for Miss {
    fn from(abort: Abort) -> Self {
        Self::Aborted(abort)
    }
}

impl From<UpdateTooLarge> for Abort {
    fn from(UpdateTooLarge: UpdateTooLarge) -> Self {
        Self::TooLarge
    }
}

pub struct View<'a> {
    pub(super) examiner: Examiner<'a>,
    pub(super) source: &'a mut dyn Source,
    pub(super) overlay: Overlay,
    pub(super) disclosure: Disclosure,
    /// The database that keys refer to, and its space once that has been looked up.
    selected: (Database, Option<Space>),
    usage: Usage,
    sightings: Sightings,
}

/// What counts toward the limits of one request.
#[derive(Default)]
struct Usage {
    steps: usize,
    /// Kept so that a record that is asked for again is neither counted nor copied again.
    examined: BTreeMap<Address, Option<Stored>>,
    examined_bytes: usize,
    written_bytes: usize,
    returned_bytes: usize,
}

/// What a view has shown since [`View::take_sightings`].
#[derive(Default)]
pub struct Sightings {
    /// Something that the same request had written.
    pub own_write: bool,
    /// The highest update-index of the keys that were found.
    pub newest: Option<Index>,
}

/// Keys, in the selected database.
impl View<'_> {
    pub fn select(&mut self, database: Database) {
        if database != self.selected.0 {
            self.selected = (database, None);
        }
    }

    pub fn database(&self) -> Database {
        self.selected.0
    }

    pub fn get(&mut self, key: &Key) -> Result<Option<Stored>, Miss> {
        let address = self.address(key)?;
        let stored = self.record(&address)?;
        self.sightings.newest = self.sightings.newest.max(stored.as_ref().map(|it| it.index));
        Ok(stored)
    }

    /// Like [`Self::get`], for a name that may be empty or too long. Such a key does not exist.
    pub fn find(&mut self, name: &Bytes) -> Result<Option<(Key, Stored)>, Miss> {
        let Ok(key) = Key::try_from(name.clone()) else { return Ok(None) };
        Ok(self.get(&key)?.map(|stored| (key, stored)))
    }

    /// Stores a string. With a deadline that has passed, it deletes the key.
    pub fn put(
        &mut self,
        key: &Key,
        value: Bytes,
        deadline: Option<Timestamp>,
    ) -> Result<(), Miss> {
        self.store(key, Stored { index: Index::ZERO, value, kind: RecordType::BYTES, deadline })
    }

    /// Like [`Self::put`], for a record of any type. Its index is ignored.
    pub fn store(&mut self, key: &Key, record: Stored) -> Result<(), Miss> {
        if record.deadline.is_some() && record.is_overdue(self.time()?) {
            return self.delete(key);
        }
        let (address, Stored { value, kind, deadline, .. }) = (self.address(key)?, record);
        self.write(Write { address, value: Some(value), kind, deadline })
    }

    /// Writes a delete, whether or not the key exists.
    pub fn delete(&mut self, key: &Key) -> Result<(), Miss> {
        let address = self.address(key)?;
        self.write(Write::delete(address))
    }

    /// Cluster time. It stands still while a request runs.
    pub fn time(&mut self) -> Result<Timestamp, Miss> {
        self.examiner.time().ok_or(Miss::Unknown)
    }

    /// Has the reply wait until this much is durable.
    pub fn disclose(&mut self, disclosure: Disclosure) {
        self.disclosure = self.disclosure.max(disclosure);
    }

    /// Has the reply wait until all that the view has shown is durable, own writes included.
    pub fn disclose_sightings(&mut self) {
        let own_write = self.sightings.own_write;
        self.disclose(if own_write { Disclosure::Written } else { Disclosure::Examined });
    }

    /// Counts bytes that go into the reply.
    pub fn count_returned(&mut self, bytes: usize, limit: usize) -> Result<(), Miss> {
        count(&mut self.usage.returned_bytes, bytes, limit)
    }

    pub(super) fn take_sightings(&mut self) -> Sightings {
        mem::take(&mut self.sightings)
    }

    pub(super) fn address(&mut self, key: &Key) -> Result<Address, Miss> {
        Ok(self.space()?.address(key.clone()))
    }

    pub(super) fn space(&mut self) -> Result<Space, Miss> {
        match self.selected {
            (_, Some(space)) => Ok(space),
            (database, None) => {
                let (space, entry) = (self.locate(database)?.space, Location::address(database));
                // Even a plain put waits for a flush or a swap before it. The follower that forwarded
                // the put might not know of that yet, and would look for the key in the old space (G4).
                if self.examiner.pending_write(&entry).is_some() {
                    self.disclose(Disclosure::Examined);
                }
                // An entry that this request has written is looked at each time, so that every
                // command that depends on it is known to have seen an own write.
                let is_own = self.overlay.get(&entry).is_some();
                self.selected.1 = (!is_own).then_some(space);
                Ok(space)
            }
        }
    }
}

/// Records, by their addresses.
impl<'a> View<'a> {
    pub(super) fn new(examiner: Examiner<'a>, source: &'a mut dyn Source) -> Self {
        let (overlay, selected, usage, sightings) = Default::default();
        Self {
            examiner,
            source,
            overlay,
            disclosure: Disclosure::Nothing,
            selected,
            usage,
            sightings,
        }
    }

    pub(super) fn locate(&mut self, database: Database) -> Result<Location, Miss> {
        Ok(Location::new(database, self.latest(&Location::address(database))?.as_ref()))
    }

    /// Points a database at another space.
    pub(super) fn relocate(&mut self, database: Database, space: Space) -> Result<(), Miss> {
        self.selected.1 = None;
        self.write(Write::put(Location::address(database), catalog::value(space.0), None))
    }

    pub(super) fn record(&mut self, address: &Address) -> Result<Option<Stored>, Miss> {
        self.step()?;
        if self.overlay.get(address).is_some() {
            return self.latest(address);
        }
        if let Some(stored) = self.usage.examined.get(address) {
            return Ok(stored.clone());
        }
        let stored = self.latest(address)?;
        let length = stored.as_ref().map_or(0, |stored| stored.value.len());
        count(&mut self.usage.examined_bytes, length, MAX_TRANSACTION_BYTES)?;
        self.usage.examined.insert(address.clone(), stored.clone());
        Ok(stored)
    }

    /// Looks at records only so that the examiner notes those that are overdue. Their values do not
    /// count toward any limit.
    pub(super) fn probe(&mut self, addresses: &[Address]) -> Result<(), Miss> {
        let mut outcome = Ok(());
        for address in addresses {
            self.step()?;
            outcome = outcome.and(self.latest(address).map(drop));
        }
        outcome
    }

    fn latest(&mut self, address: &Address) -> Result<Option<Stored>, Miss> {
        if let Some(write) = self.overlay.get(address) {
            self.sightings.own_write = true;
            return Ok(write.outcome(self.examiner.moment().next_index));
        }
        match self.examiner.get(address, || self.source.get(address)) {
            Lookup::Known(stored) => Ok(stored),
            Lookup::Unknown => Err(Miss::Unknown),
        }
    }

    pub(super) fn write(&mut self, write: Write) -> Result<(), Miss> {
        self.step()?;
        let is_new = write.address.space != Space::FIRST || write.kind != RecordType::BYTES;
        if is_new && catalog::version(self.latest(&catalog::VERSION)?.as_ref()) < 2 {
            return Err(Abort::NeedsUpgrade.into());
        }
        // Overwritten values count too, since every edit of a large value makes a copy.
        let length = write.value.as_ref().map_or(0, Bytes::len);
        count(&mut self.usage.written_bytes, length, MAX_TRANSACTION_BYTES)?;
        self.overlay.push(write);
        match self.overlay.addresses() {
            ..=MAX_WRITES => Ok(()),
            _ => Err(Abort::TooLarge.into()),
        }
    }

    fn step(&mut self) -> Result<(), Miss> {
        self.usage.steps += 1;
        match self.usage.steps <= SHORT_STEPS || self.source.allows_long_work() {
            true => Ok(()),
            false => Err(Miss::Unknown),
        }
    }

    /// Whether the attempt has missed because it is too long to go on under the lock.
    pub(super) fn is_spent(&mut self) -> bool {
        self.usage.steps > SHORT_STEPS && !self.source.allows_long_work()
    }

    pub(super) fn note_own_write(&mut self) {
        self.sightings.own_write = true;
    }

    /// Looks at all these keys, even after one has missed, so that one fetch brings them all. The
    /// reply counts as depending on them.
    pub fn examine_all<K: Borrow<Key>>(
        &mut self,
        keys: impl IntoIterator<Item = K>,
    ) -> Result<(), Miss> {
        let mut outcome = Ok(());
        for key in keys {
            self.disclose(Disclosure::Examined);
            match self.get(key.borrow()) {
                Ok(_) => {}
                Err(Miss::Unknown) if !self.is_spent() => outcome = Err(Miss::Unknown),
                Err(miss) => return outcome.and(Err(miss)),
            }
        }
        outcome
    }
}

fn count(total: &mut usize, bytes: usize, limit: usize) -> Result<(), Miss> {
    *total += bytes;
    if *total <= limit { Ok(()) } else { Err(Abort::TooLarge.into()) }
}
