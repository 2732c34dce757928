//! What a request has written to the parts of collections, and how that fits into the log.
//!
//! One update must fit in one entry, and a command can write far more: `SUNIONSTORE` of a million
//! members, say. But a part is seen only through its collection's head. So a new part can be written
//! before the update that changes the head, and an old one deleted after it, and no reader can tell.
//! Only parts that are rewritten in place must be in that update, and so there are few of those.
//!
//! If the leader fails midway, the command has not happened, or has happened whole:
//!
//! - The parts of a collection that never got its head are held by a *scaffold*, a record with a
//!   deadline. When that expires they are dropped, like those of any key.
//! - Stray parts of an existing collection cost disk space until it is deleted.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;

use super::catalog::{CollectionId, PARTS};
use super::{Abort, Kind};
use crate::cad::{Timestamp, Update, WRITE_OVERHEAD_WEIGHT, Write};
use crate::types::limits::MAX_UPDATE_BYTES;
use crate::types::{Key, MAX_WRITES};

/// After this many, a part that changes moves to a new number.
const MAX_REWRITES: usize = 1024;
/// The most that one request may write to parts. Other writers wait meanwhile.
pub const MAX_PART_WRITES_BYTES: usize = 128 << 20;
const PIECE_WEIGHT: usize = 2 << 20;
const SCAFFOLD_LIFETIME: Duration = Duration::from_secs(60);

enum Change {
    /// No head that is in the log leads to this part.
    New(Bytes),
    Rewritten(Bytes),
    Deleted,
}

#[derive(Default)]
pub struct PartWrites {
    changes: BTreeMap<Key, Change>,
    rewrites: usize,
    bytes: usize,
    /// The collections that have got their ids in this request.
    pub newborn: Vec<CollectionId>,
}

/// The updates that go before and after a request's own, in the same writer's turn.
#[derive(Debug, Default)]
pub struct Staging {
    pub before: Vec<Update>,
    pub after: Vec<Update>,
}

impl Staging {
    pub fn is_empty(&self) -> bool {
        self.before.is_empty() && self.after.is_empty()
    }
}

impl PartWrites {
    /// `None` if the request has not written the part, and `Some(None)` if it has deleted it.
    pub fn get(&self, key: &Key) -> Option<Option<&Bytes>> {
        self.changes.get(key).map(Change::value)
    }

    pub fn may_rewrite(&self, key: &Key) -> bool {
        self.rewrites < MAX_REWRITES || self.changes.contains_key(key)
    }

    pub fn add(&mut self, key: Key, value: Bytes) -> Result<(), Abort> {
        self.set(key, Change::New(value))
    }

    pub fn rewrite(&mut self, key: Key, value: Bytes) -> Result<(), Abort> {
        match self.changes.get(&key) {
            Some(Change::New(_)) => self.add(key, value),
            earlier => {
                self.rewrites += usize::from(earlier.is_none());
                self.set(key, Change::Rewritten(value))
            }
        }
    }

    pub fn delete(&mut self, key: Key) -> Result<(), Abort> {
        if let Some(new @ Change::New(_)) = self.changes.get(&key) {
            self.bytes -= new.bytes();
            self.changes.remove(&key);
            return Ok(());
        }
        self.set(key, Change::Deleted)
    }

    fn set(&mut self, key: Key, change: Change) -> Result<(), Abort> {
        self.bytes += change.bytes();
        self.bytes -= self.changes.insert(key, change).map_or(0, |old| old.bytes());
        if self.bytes <= MAX_PART_WRITES_BYTES { Ok(()) } else { Err(Abort::TooMuchAtOnce) }
    }

    /// Adds to `update`, which holds the request's other writes, as much as must or can go there.
    pub fn finish(mut self, update: &mut Update, time: Timestamp) -> Result<Staging, Abort> {
        if self.changes.is_empty() {
            return Ok(Staging::default());
        }
        self.forget_the_stillborn(update);
        let (mut before, mut after) = (Vec::new(), Vec::new());
        for (key, change) in self.changes {
            let address = PARTS.address(key);
            match change {
                Change::New(value) => before.push(Write::put(address, value, None)),
                Change::Rewritten(value) => update.push(Write::put(address, value, None)),
                Change::Deleted => after.push(Write::delete(address)),
            }
        }
        if fits_an_entry(update.iter().chain(&before).chain(&after)) {
            update.extend(before.into_iter().chain(after));
            return Ok(Staging::default());
        }
        let scaffolds = self.newborn.iter().map(|id| scaffold(id, time + SCAFFOLD_LIFETIME));
        update.extend(scaffolds.clone().map(|scaffold| Write::delete(scaffold.address)));
        if !fits_an_entry(update.iter()) {
            return Err(Abort::TooLarge);
        }
        Ok(Staging { before: pieces(scaffolds.chain(before)), after: pieces(after) })
    }

    /// Nothing would ever drop the parts of a collection that came and went within the request.
    fn forget_the_stillborn(&mut self, update: &Update) {
        if self.newborn.is_empty() {
            return;
        }
        let held = |write: &Write| CollectionId::held_by(write.kind, write.value.as_ref()?);
        let held: BTreeSet<_> = update.iter().filter_map(held).collect();
        let stillborn: BTreeSet<_> = self.newborn.extract_if(.., |id| !held.contains(id)).collect();
        if !stillborn.is_empty() {
            let is_kept =
                |key: &Key| CollectionId::of_part(key).is_none_or(|id| !stillborn.contains(&id));
            self.changes.retain(|key, _| is_kept(key));
        }
    }
}

impl Change {
    fn value(&self) -> Option<&Bytes> {
        match self {
            Self::New(value) | Self::Rewritten(value) => Some(value),
            Self::Deleted => None,
        }
    }

    fn bytes(&self) -> usize {
        const KEY_BYTES: usize = 32;
        KEY_BYTES + self.value().map_or(0, Bytes::len)
    }
}

fn scaffold(id: &CollectionId, deadline: Timestamp) -> Write {
    let put = Write::put(PARTS.address(id.key()), id.key().into_bytes(), Some(deadline));
    // Any type but a string makes a record hold the collection that its value starts with.
    Write { kind: Kind::List.record_type(false), ..put }
}

fn fits_an_entry<'a>(writes: impl Iterator<Item = &'a Write>) -> bool {
    let add = |(count, bytes), write: &Write| (count + 1, bytes + write.encoded_bytes());
    let (count, bytes) = writes.fold((0, 0), add);
    count <= MAX_WRITES && bytes <= MAX_UPDATE_BYTES
}

/// A piece is a single write, or weighs no more than [`PIECE_WEIGHT`].
fn pieces(writes: impl IntoIterator<Item = Write>) -> Vec<Update> {
    const _: () = assert!(PIECE_WEIGHT / WRITE_OVERHEAD_WEIGHT <= MAX_WRITES);
    let (mut pieces, mut weight) = (Vec::<Update>::new(), 0);
    for write in writes {
        weight += write.weight();
        match pieces.last_mut() {
            Some(piece) if weight <= PIECE_WEIGHT => piece.push(write),
            _ => {
                weight = write.weight();
                pieces.push(vec![write]);
            }
        }
    }
    pieces
}
