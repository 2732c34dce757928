//! Keyspace notifications: the messages that announce a change to a key.
//!
//! A command names each event as it makes the change, and the messages go into the same update. Only
//! `expired` comes from no command. Each node makes those messages itself, from the deletes in its log.

use std::fmt;

use bytes::Bytes;

use super::catalog::{self, NOTIFICATIONS};
use super::messages::{Message, TopicKind};
use super::{Kind, Miss, View};
use crate::cad::{Stored, Timestamp, Write};
use crate::types::{Database, Key};

/// The letters of Redis's setting `notify-keyspace-events`, in the order of their bits.
const LETTERS: &[u8] = b"g$lshzxetdnKE";
/// What the letter `A` stands for.
const ALL: &[u8] = b"g$lshzxetd";

/// How the channel of every notification starts.
pub const CHANNEL_PREFIX: &[u8] = b"__key";

/// What the channel of a notification is named for.
pub enum Subject<'a> {
    Key(Database, &'a [u8]),
    /// The key is then the message.
    Event(Database),
}

/// `None` for a channel on which no notification comes.
pub fn subject_of(channel: &[u8]) -> Option<Subject<'_>> {
    let (kind, rest) = channel.strip_prefix(CHANNEL_PREFIX)?.split_first_chunk()?;
    let (digits, rest) = rest.split_at(rest.iter().position(|&byte| byte == b'_')?);
    let (database, name) = (str::from_utf8(digits).ok()?.parse().ok()?, rest.strip_prefix(b"__:")?);
    match kind {
        b"space@" => Some(Subject::Key(database, name)),
        b"event@" => Some(Subject::Event(database)),
        _ => None,
    }
}

/// A class of events, which one letter turns on.
#[derive(Clone, Copy)]
pub enum EventClass {
    Generic,
    Of(Kind),
    Expired,
    New,
}

pub const STRINGS: EventClass = EventClass::Of(Kind::String);

impl EventClass {
    fn letter(self) -> u8 {
        match self {
            Self::Generic => b'g',
            Self::Of(Kind::String) => b'$',
            Self::Of(Kind::List) => b'l',
            Self::Of(Kind::Set) => b's',
            Self::Of(Kind::Hash) => b'h',
            Self::Of(Kind::SortedSet) => b'z',
            Self::Of(Kind::Stream) => b't',
            Self::Expired => b'x',
            Self::New => b'n',
        }
    }
}

/// Which events the cluster announces, and on which channels.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Notifications(u64);

impl Notifications {
    pub fn parse(letters: &[u8]) -> Result<Self, &'static str> {
        let mut bits = 0;
        for letter in letters {
            bits |= match letter {
                b'A' => ALL.iter().filter_map(|&it| bit(it)).sum(),
                b'm' => return Err("Ratchet announces no misses, since any node answers a read"),
                &other => {
                    bit(other).ok_or("Invalid event class character. Use 'Ag$lshzxeKEtdn'.")?
                }
            };
        }
        Ok(Self(bits))
    }

    /// `record` is what the catalog has at [`NOTIFICATIONS`].
    pub fn of(record: Option<&Stored>) -> Self {
        Self(catalog::number(record).unwrap_or(0))
    }

    fn has(self, letter: u8) -> bool {
        bit(letter).is_some_and(|bit| self.0 & bit != 0)
    }

    pub fn announces(self, class: EventClass) -> bool {
        self.0 != 0 && self.has(class.letter())
    }

    /// One on the key's own channel and one on the event's, as far as those are turned on.
    pub fn messages(self, database: Database, event: &str, key: &[u8]) -> Vec<Message> {
        let message = |space: &str, name: &[u8], payload: &[u8]| {
            let channel = [format!("__{space}@{database}__:").as_bytes(), name].concat();
            let payload = Bytes::copy_from_slice(payload);
            Message { channel: TopicKind::Channel.topic(channel.into()), payload }
        };
        let by_key = self.has(b'K').then(|| message("keyspace", key, event.as_bytes()));
        let by_event = self.has(b'E').then(|| message("keyevent", event.as_bytes(), key));
        by_key.into_iter().chain(by_event).collect()
    }
}

fn bit(letter: u8) -> Option<u64> {
    LETTERS.iter().position(|&it| it == letter).map(|at| 1 << at)
}

impl fmt::Display for Notifications {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let letters: String =
            LETTERS.iter().filter(|&&it| self.has(it)).map(|&it| it as char).collect();
        match letters.as_bytes().starts_with(ALL) {
            true => write!(f, "A{}", &letters[ALL.len()..]),
            false => f.write_str(&letters),
        }
    }
}

impl View<'_> {
    pub fn notifications(&mut self) -> Result<Notifications, Miss> {
        if let Some(known) = self.notifications {
            return Ok(known);
        }
        let record = self.latest(&NOTIFICATIONS)?;
        Ok(*self.notifications.insert(Notifications::of(record.as_ref())))
    }

    pub fn set_notifications(&mut self, wanted: Notifications) -> Result<(), Miss> {
        if self.notifications()? != wanted {
            self.write(Write::put(NOTIFICATIONS, catalog::value(wanted.0), None))?;
            self.notifications = Some(wanted);
        }
        Ok(())
    }

    /// Announces a change to a key of the selected database, if its class of events is turned on.
    pub fn notify(&mut self, class: EventClass, event: &str, key: &[u8]) -> Result<(), Miss> {
        let notifications = self.notifications()?;
        if !notifications.announces(class) {
            return Ok(());
        }
        let messages = notifications.messages(self.database(), event, key);
        messages.into_iter().try_for_each(|message| self.publish(message))
    }
}

/// The writes that most commands share, each with its events.
impl View<'_> {
    /// Stores a string, as `SET` does.
    pub fn set(
        &mut self,
        key: &Key,
        value: Bytes,
        deadline: Option<Timestamp>,
    ) -> Result<(), Miss> {
        self.put(key, value, deadline)?;
        self.notify(STRINGS, "set", key.as_bytes())?;
        deadline.map_or(Ok(()), |_| self.notify(EventClass::Generic, "expire", key.as_bytes()))
    }

    /// Deletes a key that exists, as `DEL` does.
    pub fn remove(&mut self, key: &Key) -> Result<(), Miss> {
        self.delete(key)?;
        self.notify(EventClass::Generic, "del", key.as_bytes())
    }
}
