//! The records, as a command sees them: its own writes, over the pending set, over the stored state.

use std::borrow::Borrow;
use std::collections::BTreeMap;
use std::mem;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::catalog::{self, Location};
use super::collections::PartCache;
use super::effort::{Effort, STEPS_BETWEEN_CLOCK_READINGS};
use super::events::{EventClass, Notifications};
use super::messages::Outbox;
use super::overlay::Overlay;
use super::part_writes::{MAX_PART_WRITES_BYTES, PartWrites};
use super::rights::Rights;
use super::{Kind, Source, is_string};
use crate::cad::{
    Address, Disclosure, Examiner, Lookup, RecordType, Space, Stored, Timestamp, UpdateTooLarge,
    Write,
};
use crate::types::{Database, Index, Key, MAX_TRANSACTION_BYTES, MAX_WRITES};

const SMALL_VALUE_BYTES: usize = 4096;
/// Roughly the memory that the view takes to note a lookup or a write, beside its key and value.
const NOTE_BYTES: usize = 128;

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

/// What to tell a user about [`Abort::Damaged`].
pub const DAMAGED: &str =
    "a part of this collection is missing, as can happen after a salvage; delete the key";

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
    /// It gathers too much of some collections in memory, or writes too much of them.
    TooMuchAtOnce,
    /// A part of a collection is missing or does not match the rest, as can happen after a salvage.
    Damaged,
    /// HTTP asked for the value of a key that holds a collection, or gave elements that do not fit it.
    WrongType(Key),
    Script(ScriptLimit),
    /// The reply to a write, or of a script, is too heavy to cross to another node.
    ReplyTooLarge,
    /// Its messages and keyspace events would not fit in its update.
    TooManyMessages,
    /// It came to a key that its user may not read, or not write.
    Forbidden,
}

/// What stopped a script.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum ScriptLimit {
    Time,
    Memory,
    Depth,
    Killed,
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
    pub(super) part_writes: PartWrites,
    pub(super) part_cache: PartCache,
    pub(super) outbox: Outbox,
    /// Once it has been looked up.
    pub(super) notifications: Option<Notifications>,
    pub(super) disclosure: Disclosure,
    pub(super) effort: Effort,
    /// The attempt has missed because it is too long to go on under the lock.
    pub(super) is_spent: bool,
    /// Seeded by the request, so that every attempt picks the same elements, and misses end.
    pub random: fastrand::Rng,
    /// A blocking command has found nothing before, and is trying again.
    pub is_retry: bool,
    /// The command at hand was called by a script.
    pub is_in_script: bool,
    /// The request may then examine as much as it may hold, since no message need carry that.
    pub(super) only_reads: bool,
    /// The request's commands can also run one by one; see `Pipeline::is_divisible`.
    pub(super) is_divisible: bool,
    /// Those of the user whose command is at hand. `None` if they have no limit.
    pub(super) rights: Option<Arc<Rights>>,
    /// The database that keys refer to, and its space once that has been looked up.
    selected: (Database, Option<Space>),
    usage: Usage,
    sightings: Sightings,
}

/// What counts toward the limits of one request.
#[derive(Default)]
struct Usage {
    /// Kept so that a record that is asked for again is neither counted nor copied again.
    examined: BTreeMap<Address, Option<Stored>>,
    /// The same for [`View::peek`], without the values.
    peeked: BTreeMap<Address, Option<Stored>>,
    peeked_bytes: usize,
    /// These two count only strings.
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
        let Ok(key) = Key::try_from(name) else { return Ok(None) };
        Ok(self.get(&key)?.map(|stored| (key, stored)))
    }

    /// Like [`Self::find`], for a command that looks at a great many strings, or at large ones, and
    /// keeps none. They do not count toward the limit on what a request examines.
    pub fn glance(&mut self, name: &Bytes) -> Result<Option<Stored>, Miss> {
        let Ok(key) = Key::try_from(name) else { return Ok(None) };
        let address = self.address(&key)?;
        self.spend(1)?;
        self.latest(&address)
    }

    /// Like [`Self::find`], for a command that does not need the value. The value may come back
    /// empty. Peeking at more than one fetch brings makes the request long work.
    pub fn peek(&mut self, name: &Bytes) -> Result<Option<(Key, Stored)>, Miss> {
        let Ok(key) = Key::try_from(name) else { return Ok(None) };
        let address = self.address(&key)?;
        if self.overlay.get(&address).is_some() || self.usage.examined.contains_key(&address) {
            return self.find(name);
        }
        self.spend(1)?;
        if !self.usage.peeked.contains_key(&address) {
            let stored = self.underlying(&address)?;
            self.hold(NOTE_BYTES + name.len())?;
            self.usage.peeked_bytes += stored.as_ref().map_or(0, |it| it.value.len());
            self.usage
                .peeked
                .insert(address.clone(), stored.map(|it| Stored { value: Bytes::new(), ..it }));
            if self.usage.peeked_bytes > MAX_TRANSACTION_BYTES {
                self.outgrow_a_fetch()?;
                self.spend(STEPS_BETWEEN_CLOCK_READINGS)?;
            }
        }
        let stored = self.usage.peeked[&address].clone();
        self.sightings.newest = self.sightings.newest.max(stored.as_ref().map(|it| it.index));
        Ok(stored.map(|stored| (key, stored)))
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
        let (address, Stored { value, kind, deadline, .. }) = (self.address_to_write(key)?, record);
        if self.notifications()?.announces(EventClass::New) && self.latest(&address)?.is_none() {
            self.notify(EventClass::New, "new", key.as_bytes())?;
        }
        let kind = match Kind::of(kind) {
            Kind::String => RecordType::BYTES,
            kind => kind.record_type(self.original(&address)?.as_ref().is_some_and(is_string)),
        };
        self.write(Write { address, value: Some(value), kind, deadline })
    }

    /// Writes a delete, whether or not the key exists.
    pub fn delete(&mut self, key: &Key) -> Result<(), Miss> {
        let address = self.address_to_write(key)?;
        // The delete of a collection has its type, so that watchers of strings can pass it over.
        let own = self.overlay.get(&address).map(|write| write.kind);
        let examined = self
            .usage
            .examined
            .get(&address)
            .or(self.usage.peeked.get(&address))
            .and_then(Option::as_ref);
        let kind =
            own.or(examined.map(|it| Kind::of(it.kind).record_type(false))).unwrap_or_default();
        self.write(Write { kind, ..Write::delete(address) })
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

    /// Whether the user's rights pass a test.
    pub(super) fn allows(&self, test: impl FnOnce(&Rights) -> bool) -> bool {
        self.rights.as_deref().is_none_or(test)
    }

    fn address_to_write(&mut self, key: &Key) -> Result<Address, Miss> {
        match self.allows(|rights| rights.may_write(self.database(), key.as_bytes())) {
            true => self.address(key),
            false => Err(Abort::Forbidden.into()),
        }
    }

    /// Every key that a command reads or writes passes through here.
    pub(super) fn address(&mut self, key: &Key) -> Result<Address, Miss> {
        if !self.allows(|rights| rights.may_read(self.database(), key.as_bytes())) {
            return Err(Abort::Forbidden.into());
        }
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
        Self {
            examiner,
            source,
            overlay: Overlay::default(),
            part_writes: PartWrites::default(),
            part_cache: PartCache::default(),
            outbox: Outbox::default(),
            notifications: None,
            disclosure: Disclosure::Nothing,
            effort: Effort::default(),
            is_spent: false,
            random: fastrand::Rng::with_seed(0),
            is_retry: false,
            is_in_script: false,
            only_reads: false,
            is_divisible: false,
            rights: None,
            selected: Default::default(),
            usage: Usage::default(),
            sightings: Sightings::default(),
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
        self.spend(1)?;
        match self.overlay.get(address) {
            Some(_) => self.latest(address),
            None => self.original(address),
        }
    }

    /// The record as it was before this request.
    fn original(&mut self, address: &Address) -> Result<Option<Stored>, Miss> {
        if let Some(stored) = self.usage.examined.get(address) {
            return Ok(stored.clone());
        }
        let stored = self.underlying(address)?;
        match &stored {
            Some(string) if is_string(string) && (self.only_reads || self.is_in_script) => {
                self.usage.examined_bytes += string.value.len();
                if self.usage.examined_bytes > MAX_TRANSACTION_BYTES {
                    self.outgrow_a_fetch()?;
                }
                self.hold(string.value.len())?;
            }
            Some(string) if is_string(string) => {
                count(&mut self.usage.examined_bytes, string.value.len(), MAX_TRANSACTION_BYTES)?;
            }
            Some(head) => self.hold(head.value.len())?,
            None => {}
        }
        // A read loses less by looking a small record up again than by keeping it.
        if !self.only_reads || stored.as_ref().is_some_and(|it| it.value.len() > SMALL_VALUE_BYTES)
        {
            self.hold(NOTE_BYTES + address.key.as_bytes().len())?;
            self.usage.examined.insert(address.clone(), stored.clone());
        }
        Ok(stored)
    }

    /// The request has looked at more than the node fetches for one attempt.
    fn outgrow_a_fetch(&mut self) -> Result<(), Miss> {
        if self.is_divisible { Err(Abort::TooLarge.into()) } else { self.become_long() }
    }

    /// Looks at records only so that the examiner notes those that are overdue. Their values do not
    /// count toward any limit.
    pub(super) fn probe(&mut self, addresses: &[Address]) -> Result<(), Miss> {
        self.each(addresses, |view, address| view.latest(address).map(drop))
    }

    pub(super) fn latest(&mut self, address: &Address) -> Result<Option<Stored>, Miss> {
        let Some(write) = self.overlay.get(address) else { return self.underlying(address) };
        self.sightings.own_write = true;
        Ok(write.outcome(self.examiner.moment().next_index))
    }

    fn underlying(&mut self, address: &Address) -> Result<Option<Stored>, Miss> {
        match self.examiner.get(address, || self.source.get(address)) {
            Lookup::Known(stored) => Ok(stored),
            Lookup::Unknown => Err(Miss::Unknown),
        }
    }

    pub(super) fn write(&mut self, write: Write) -> Result<(), Miss> {
        self.spend(1)?;
        self.hold(NOTE_BYTES)?;
        if write.address.space != Space::FIRST || write.kind != RecordType::BYTES {
            self.require_version_2()?;
        }
        let string_length = |write: &Write| match (&write.value, write.kind) {
            (Some(value), RecordType::BYTES) => value.len(),
            _ => 0,
        };
        let length = string_length(&write);
        let overwritten = self.overlay.push(write).as_ref().map_or(0, string_length);
        self.usage.written_bytes -= overwritten;
        count(&mut self.usage.written_bytes, length, MAX_TRANSACTION_BYTES)?;
        // Every edit of a value makes a copy, and nothing else bounds the edits of one value.
        self.spend_on_bytes(overwritten)?;
        match self.overlay.addresses() {
            ..=MAX_WRITES => Ok(()),
            _ => Err(Abort::TooLarge.into()),
        }
    }

    /// Version 1 has only strings in the first space.
    pub(super) fn require_version_2(&mut self) -> Result<(), Miss> {
        match catalog::version(self.latest(&catalog::VERSION)?.as_ref()) {
            ..2 => Err(Abort::NeedsUpgrade.into()),
            _ => Ok(()),
        }
    }

    /// Fails at once where writing this much to parts would fail in the end.
    pub(super) fn check_room_for_parts(&self, bytes: u64) -> Result<(), Miss> {
        if bytes <= MAX_PART_WRITES_BYTES as u64 {
            Ok(())
        } else {
            Err(Abort::TooMuchAtOnce.into())
        }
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
        self.each(keys, |view, key| {
            view.disclose(Disclosure::Examined);
            view.get(key.borrow()).map(drop)
        })
    }
}

fn count(total: &mut usize, bytes: usize, limit: usize) -> Result<(), Miss> {
    *total += bytes;
    if *total <= limit { Ok(()) } else { Err(Abort::TooLarge.into()) }
}
