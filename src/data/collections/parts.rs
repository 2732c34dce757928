//! The records that hold what does not fit in a collection's head. Each has a number.

use ahash::HashMap;
use bytes::Bytes;

use crate::cad::Lookup;
use crate::data::catalog::{CollectionId, PARTS};
use crate::data::{Abort, Miss, View};
use crate::types::Key;

/// The view keeps this much of the parts that it has read, since every lookup starts at the same few.
const CACHED_BYTES: usize = 8 << 20;

/// What a head says of its collection's parts.
#[derive(Clone, Debug, Default)]
pub struct Parts {
    /// `None` for a collection that has never had a part.
    pub id: Option<CollectionId>,
    /// The first number that no part has had.
    pub next: u64,
    /// The length of all the parts together.
    pub bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Part {
    pub number: u64,
    pub length: usize,
}

/// One collection's parts, in a view.
pub struct Pager<'a, 'v> {
    pub view: &'a mut View<'v>,
    parts: &'a mut Parts,
}

#[derive(Default)]
pub struct PartCache {
    parts: HashMap<Key, Bytes>,
    bytes: usize,
}

impl Parts {
    pub fn over<'a, 'v>(&'a mut self, view: &'a mut View<'v>) -> Pager<'a, 'v> {
        Pager { view, parts: self }
    }
}

impl Pager<'_, '_> {
    fn key(&self, number: u64) -> Result<Key, Miss> {
        Ok(self.parts.id.as_ref().ok_or(Abort::Damaged)?.part(number))
    }

    pub fn read(&mut self, number: u64) -> Result<Bytes, Miss> {
        let key = self.key(number)?;
        self.view.spend(1)?;
        let View { part_writes, part_cache, examiner, source, .. } = &mut *self.view;
        if let Some(written) = part_writes.get(&key) {
            return Ok(written.ok_or(Abort::Damaged)?.clone());
        }
        if let Some(cached) = part_cache.parts.get(&key) {
            return Ok(cached.clone());
        }
        let address = PARTS.address(key);
        let Lookup::Known(stored) = examiner.get(&address, || source.get(&address)) else {
            return Err(Miss::Unknown);
        };
        let value = stored.ok_or(Abort::Damaged)?.value;
        if part_cache.bytes > CACHED_BYTES {
            *part_cache = PartCache::default();
        }
        part_cache.bytes += value.len();
        part_cache.parts.insert(address.key, value.clone());
        self.view.spend_on_bytes(value.len())?;
        Ok(value)
    }

    pub fn add(&mut self, value: Bytes) -> Result<Part, Miss> {
        let part = Part { number: self.parts.next, length: value.len() };
        self.parts.next += 1;
        self.add_as(part.number, value).map(|()| part)
    }

    /// For a copy of a collection, whose parts keep their numbers.
    pub fn add_as(&mut self, number: u64, value: Bytes) -> Result<(), Miss> {
        self.view.spend(1)?;
        if self.parts.id.is_none() {
            let (index, newborn) =
                (self.view.examiner.moment().next_index, &mut self.view.part_writes.newborn);
            let id = CollectionId::new(index, newborn.len());
            newborn.push(id.clone());
            self.parts.id = Some(id);
        }
        self.parts.bytes += value.len() as u64;
        let key = self.key(number)?;
        Ok(self.view.part_writes.add(key, value)?)
    }

    /// The part may get a new number.
    pub fn rewrite(&mut self, old: Part, value: Bytes) -> Result<Part, Miss> {
        let (key, length) = (self.key(old.number)?, value.len());
        if !self.view.part_writes.may_rewrite(&key) {
            self.delete(old)?;
            return self.add(value);
        }
        self.view.spend(1)?;
        self.view.part_writes.rewrite(key, value)?;
        self.parts.bytes = (self.parts.bytes + length as u64).saturating_sub(old.length as u64);
        Ok(Part { length, ..old })
    }

    pub fn delete(&mut self, part: Part) -> Result<(), Miss> {
        self.view.spend(1)?;
        self.parts.bytes = self.parts.bytes.saturating_sub(part.length as u64);
        let key = self.key(part.number)?;
        Ok(self.view.part_writes.delete(key)?)
    }
}
