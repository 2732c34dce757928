//! Lists, sets, hashes, sorted sets and streams, as records.
//!
//! A collection's key holds its *head*. The head has the roots of one or more [trees](tree), and names
//! the [parts] that hold the rest of them. That has three consequences:
//!
//! - **Every change rewrites the head**, and every command looks at it first. So the head's index
//!   serves the durability check and `WATCH` for the whole collection.
//! - **Renaming or deleting a collection touches only its head.** Each node drops the parts that no head
//!   names any more, in the background.
//! - **A command needs only lookups of single records.** It never steps over what has been deleted,
//!   which would slow a queue down, and the pending set and the cache serve it as they serve strings.
//!
//! A head's value is the collection's [id](CollectionId), or a 0 if it has none, and then the
//! [encoding](codec) of the next part's number, the length of the parts, and the [`Body`].

mod list;
mod map;
mod mapping;
mod node;
mod parts;
mod sorted_set;
mod splice;
pub mod stream;
#[cfg(test)]
mod tests;
mod tree;

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

pub use self::list::{End, List};
pub use self::map::Map;
pub use self::mapping::{Hash, Set};
pub use self::parts::{Pager, PartCache, Parts};
pub use self::sorted_set::{Member, SortedSet};
pub use self::stream::Stream;
pub use self::tree::{Flow, GO_ON, Item, Tree, Walk, stop_if};
use super::catalog::CollectionId;
use super::edits::EditError;
use super::events::EventClass;
use super::{Abort, Error, Kind, Miss, View};
use crate::cad::{Stored, Timestamp};
use crate::support::codec;
use crate::types::{Index, Key};

/// What the head of one kind of collection holds.
pub trait Body: Clone + Default + Serialize + DeserializeOwned {
    const KIND: Kind;

    /// Whether saving the collection deletes its key. An empty list is deleted, and an empty stream stays.
    fn is_gone(&self) -> bool;

    /// Every tree that the collection has.
    fn trees(&self, pager: &mut Pager) -> Result<Vec<Tree>, Miss>;
}

/// A collection that a command has opened. Its changes count once it is saved.
#[derive(Clone)]
pub struct Collection<T> {
    name: Bytes,
    deadline: Option<Timestamp>,
    exists: bool,
    parts: Parts,
    body: T,
}

impl<T: Body> Collection<T> {
    /// The collection is empty if the key is missing.
    pub fn open(view: &mut View, name: &Bytes) -> Result<Self, Error> {
        match view.find(name)? {
            None => Ok(Self::new(name)),
            Some((_, stored)) if Kind::of(stored.kind) == T::KIND => {
                Ok(Self::decode(name, &stored)?)
            }
            Some(_) => Err(EditError::WrongType.into()),
        }
    }

    /// An empty collection. Saving it replaces whatever the key holds, and the key's deadline.
    pub fn new(name: &Bytes) -> Self {
        let (deadline, exists, parts, body) = Default::default();
        Self { name: name.clone(), deadline, exists, parts, body }
    }

    /// `stored` must be of this kind.
    pub fn decode(name: &Bytes, stored: &Stored) -> Result<Self, Miss> {
        let (parts, body) = decode_head(stored)?;
        Ok(Self { name: name.clone(), deadline: stored.deadline, exists: true, parts, body })
    }

    pub fn name(&self) -> &Bytes {
        &self.name
    }

    /// Whether the key existed when the collection was opened.
    pub fn exists(&self) -> bool {
        self.exists
    }

    /// Writes the head, and announces the change as `event`.
    pub fn save(&self, view: &mut View, event: &str) -> Result<(), Error> {
        if !self.body.is_gone() {
            self.save_quietly(view)?;
            return Ok(self.notify(view, event)?);
        }
        if self.exists {
            self.notify(view, event)?;
        }
        if let Some((key, _)) = view.find(&self.name)? {
            view.remove(&key)?;
        }
        Ok(())
    }

    /// For a change that Redis does not announce, and that leaves the collection in existence.
    pub fn save_quietly(&self, view: &mut View) -> Result<(), Error> {
        Ok(view.store(&Key::try_from(self.name.clone())?, self.encode())?)
    }

    pub fn notify(&self, view: &mut View, event: &str) -> Result<(), Miss> {
        view.notify(EventClass::Of(T::KIND), event, &self.name)
    }

    /// Writes the head with a new deadline, and announces nothing.
    pub fn save_as(
        mut self,
        view: &mut View,
        key: &Key,
        deadline: Option<Timestamp>,
    ) -> Result<(), Miss> {
        self.deadline = deadline;
        if self.body.is_gone() { view.delete(key) } else { view.store(key, self.encode()) }
    }

    fn encode(&self) -> Stored {
        let Parts { id, next, bytes } = &self.parts;
        let mut value = id.as_ref().map_or(vec![0], |id| id.key().as_bytes().into());
        codec::append(&(next, bytes, &self.body), &mut value);
        let (value, kind) = (value.into_boxed_slice().into(), T::KIND.record_type(false));
        Stored { index: Index::ZERO, value, kind, deadline: self.deadline }
    }

    /// Empties the collection at once, whatever its size, by letting go of its parts.
    pub fn clear(&mut self) {
        (self.parts, self.body) = Default::default();
    }

    /// The head of a copy, whose parts have been written.
    fn duplicate(mut self, view: &mut View) -> Result<Stored, Miss> {
        view.check_room_for_parts(self.parts.bytes)?;
        let mut copy = Parts { next: self.parts.next, ..Parts::default() };
        let pager = &mut self.parts.over(view);
        for tree in self.body.trees(pager)? {
            tree.for_each_part(pager, &mut |pager, part| {
                let value = pager.read(part.number)?;
                copy.over(pager.view).add_as(part.number, value)
            })?;
        }
        Ok(Self { parts: copy, ..self }.encode())
    }
}

fn decode_head<T: DeserializeOwned>(stored: &Stored) -> Result<(Parts, T), Miss> {
    let id = CollectionId::held_by(stored.kind, &stored.value);
    let rest = stored.value.get(id.as_ref().map_or(1, |id| id.key().as_bytes().len())..);
    let (next, bytes, body) = unpack(rest.unwrap_or_default())?;
    Ok((Parts { id, next, bytes }, body))
}

fn unpack<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Miss> {
    Ok(codec::decode(bytes).or(Err(Abort::Damaged))?)
}

/// A record that another key can hold beside the original.
pub fn duplicate(view: &mut View, stored: Stored) -> Result<Stored, Miss> {
    let name = &Bytes::new();
    match Kind::of(stored.kind) {
        Kind::String => Ok(stored),
        Kind::List => List::decode(name, &stored)?.duplicate(view),
        Kind::Set => Set::decode(name, &stored)?.duplicate(view),
        Kind::Hash => Hash::decode(name, &stored)?.duplicate(view),
        Kind::SortedSet => SortedSet::decode(name, &stored)?.duplicate(view),
        Kind::Stream => Stream::decode(name, &stored)?.duplicate(view),
    }
}

/// The length of the parts that a record names.
pub fn bytes_in_parts(stored: &Stored) -> Result<u64, Miss> {
    let name = &Bytes::new();
    let parts = match Kind::of(stored.kind) {
        Kind::String => Parts::default(),
        Kind::List => List::decode(name, stored)?.parts,
        Kind::Set => Set::decode(name, stored)?.parts,
        Kind::Hash => Hash::decode(name, stored)?.parts,
        Kind::SortedSet => SortedSet::decode(name, stored)?.parts,
        Kind::Stream => Stream::decode(name, stored)?.parts,
    };
    Ok(parts.bytes)
}
