//! What a user may do. Both protocols ask this one type.
//!
//! Rights are checked twice. Before a request runs, the keys that it names are checked, so that it
//! gets a clear refusal. While a Redis command runs, the [`View`](super::View) checks every key that
//! it touches. That covers the keys that a script, a `SORT` pattern or an option comes up with.

mod commands;
mod grant;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub use self::commands::{Denial, administrative_act};
pub use self::grant::{Grant, Keyspace, parse_prefix};
use super::events::{Subject, subject_of};
use super::messages::{Message, Topic, TopicKind};
use crate::cad::KeyRange;
use crate::types::Database;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rights {
    pub read: Vec<Grant>,
    /// These keys may be read too, since the reply to a write can tell what a key held.
    pub write: Vec<Grant>,
    /// Prefixes of the channels that the user may subscribe to.
    pub subscribe: Vec<Bytes>,
    /// Prefixes of the channels that it may publish to, and subscribe to.
    pub channels: Vec<Bytes>,
    /// It may change the members, and the settings and functions that all users share.
    pub admin: bool,
    /// It may take a backup, which holds every key.
    pub backup: bool,
}

impl Rights {
    pub fn all() -> Self {
        let (write, channels) = (vec![Grant::EVERYTHING], vec![Bytes::new()]);
        Self { write, channels, admin: true, backup: true, ..Self::default() }
    }

    /// Those of a token in `--read-token-file`.
    pub fn to_read_all() -> Self {
        let (read, subscribe) = (vec![Grant::EVERYTHING], vec![Bytes::new()]);
        Self { read, subscribe, backup: true, ..Self::default() }
    }

    fn readable(&self) -> impl Iterator<Item = &Grant> {
        self.write.iter().chain(&self.read)
    }

    /// Here and below, an empty `key` asks about the whole keyspace.
    pub fn may_read(&self, keyspace: impl Into<Keyspace>, key: &[u8]) -> bool {
        let keyspace = keyspace.into();
        self.readable().any(|grant| grant.covers(keyspace, key))
    }

    pub fn may_write(&self, keyspace: impl Into<Keyspace>, key: &[u8]) -> bool {
        let keyspace = keyspace.into();
        self.write.iter().any(|grant| grant.covers(keyspace, key))
    }

    /// Whether it may change any key, or publish on any channel.
    pub fn writes_anything(&self) -> bool {
        !self.write.is_empty() || !self.channels.is_empty()
    }

    /// Whether no key and no channel is out of its reach.
    pub fn is_unlimited(&self) -> bool {
        self.write.contains(&Grant::EVERYTHING) && self.may_publish(b"")
    }

    /// The parts of `range` that it may read. They are in order, and neither empty nor overlapping.
    pub fn readable_parts(&self, database: Database, range: &KeyRange) -> Vec<KeyRange> {
        let grants = self.readable().filter(|grant| grant.is_for(database.into()));
        let mut prefixes: Vec<_> = grants.map(|grant| &grant.prefix).collect();
        prefixes.sort_unstable();
        prefixes.dedup_by(|later, earlier| later.starts_with(earlier));
        let part = |prefix: &Bytes| {
            let end = KeyRange::prefix(prefix.clone()).end().map(Bytes::copy_from_slice);
            end.into_iter().fold(range.clone().starting_at(prefix.clone()), KeyRange::ending_before)
        };
        let has_keys = |part: &KeyRange| part.end().is_none_or(|end| part.start() < end);
        prefixes.into_iter().map(part).filter(has_keys).collect()
    }

    pub fn may_publish(&self, channel: &[u8]) -> bool {
        self.channels.iter().any(|prefix| channel.starts_with(prefix))
    }

    fn may_listen(&self, channel: &[u8]) -> bool {
        self.may_publish(channel) || self.subscribe.iter().any(|prefix| channel.starts_with(prefix))
    }

    /// Whether it may know that somebody subscribes to a channel, whose name may hold a key.
    pub fn may_see(&self, channel: &Topic) -> bool {
        match subject_of(&channel.name).filter(|_| channel.kind == TopicKind::Channel) {
            Some(Subject::Key(database, key)) => self.may_read(database, key),
            Some(Subject::Event(_)) => true,
            None => self.may_listen(&channel.name),
        }
    }

    /// A keyspace notification goes by the right to read its key, whatever the rights to channels.
    pub fn may_receive(&self, Message { channel, payload }: &Message) -> bool {
        match subject_of(&channel.name).filter(|_| channel.kind == TopicKind::Channel) {
            Some(Subject::Event(database)) => self.may_read(database, payload),
            _ => self.may_see(channel),
        }
    }

    /// Whether it may still listen on every channel on which it could with the `earlier` rights.
    pub fn keeps_channels_of(&self, earlier: &Self) -> bool {
        earlier.channels.iter().chain(&earlier.subscribe).all(|prefix| self.may_listen(prefix))
    }

    /// No less than the length of its encoding.
    pub fn weight(&self) -> usize {
        const OVERHEAD_BYTES: usize = 8;
        let keys = self.readable().map(|grant| &grant.prefix);
        let prefixes = keys.chain(&self.subscribe).chain(&self.channels);
        OVERHEAD_BYTES + prefixes.map(|it| OVERHEAD_BYTES + it.len()).sum::<usize>()
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::cad::Space;
    use crate::types::Key;

    /// From few bytes, so that prefixes often nest, and with the byte that has no successor.
    fn name(lengths: std::ops::Range<usize>) -> impl Strategy<Value = Bytes> {
        vec(prop::sample::select(vec![0, 1, 0xff]), lengths).prop_map(Bytes::from)
    }

    proptest! {
        #[test]
        fn a_key_is_in_one_readable_part_if_it_may_be_read_and_otherwise_in_none(
            prefixes in vec(name(0..3), 0..4),
            (start, end) in (name(0..3), name(0..4)),
            keys in vec(name(1..4), 20),
        ) {
            let read = prefixes.into_iter().map(|prefix| Grant { keyspace: None, prefix });
            let rights = Rights { read: read.collect(), ..Rights::default() };
            let range = KeyRange::default().starting_at(start).ending_before(end);
            let parts = rights.readable_parts(Database::FIRST, &range);
            prop_assert!(parts.is_sorted_by_key(|part| part.start()));
            for key in keys {
                let address = Space::FIRST.address(Key::try_from(&key).unwrap());
                let is_shown = range.contains(&address) && rights.may_read(Database::FIRST, &key);
                let count = parts.iter().filter(|part| part.contains(&address)).count();
                prop_assert_eq!(count, usize::from(is_shown));
            }
        }
    }
}
