//! Published messages, and who is there to receive them.
//!
//! A message rides in the log with the update of the command that published it, as a write to
//! [`MESSAGES`] that no node stores. Each node delivers it to its own subscribers once it is durable. So
//! all subscribers see one order, and no message announces a write that is then lost.

use bytes::Bytes;
use imbl::OrdMap;
use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::catalog::MESSAGES;
use super::glob::Glob;
use super::{Abort, Miss, View};
use crate::cad::{Timestamp, Write};
use crate::support::codec;
use crate::types::{MAX_KEY_BYTES, MAX_TRANSACTION_BYTES};

/// The longest name of a channel or a pattern. That of a key's notifications holds the key.
pub const MAX_NAME_BYTES: usize = MAX_KEY_BYTES + 64;
/// The most that encoding adds to a message.
const OVERHEAD_BYTES: usize = 16;
/// This many comparisons of a pattern's bytes count as a step.
const COMPARISONS_PER_STEP: usize = 256;

/// The three kinds of subscription. Shard channels are a namespace of their own, which no pattern reaches.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum TopicKind {
    Channel,
    Pattern,
    Shard,
}

/// What a client can subscribe to.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Topic {
    pub kind: TopicKind,
    pub name: Bytes,
}

impl TopicKind {
    pub fn topic(self, name: Bytes) -> Topic {
        Topic { kind: self, name }
    }

    /// The entries of this kind, in the order of their names.
    pub fn select<T>(self, all: &OrdMap<Topic, T>) -> impl Iterator<Item = (&Topic, &T)> {
        all.range(self.topic(Bytes::new())..).take_while(move |(topic, _)| topic.kind == self)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Message {
    /// Never a pattern.
    pub channel: Topic,
    pub payload: Bytes,
}

impl Message {
    /// The messages that a write carries.
    pub fn all_in(write: &Write) -> Vec<Self> {
        let bytes = write.value.as_ref().filter(|_| write.address == MESSAGES);
        bytes.and_then(|bytes| codec::decode(bytes).ok()).unwrap_or_default()
    }

    pub fn length(&self) -> usize {
        OVERHEAD_BYTES + self.channel.name.len() + self.payload.len()
    }
}

/// How many subscribers each topic has on one node. A copy takes no time.
pub type Counts = OrdMap<Topic, u32>;

/// The subscribers of the whole cluster, as the nodes have told the leader.
#[derive(Default)]
pub struct Audience(pub Vec<Counts>);

impl Audience {
    pub fn count(&self, topic: &Topic) -> u64 {
        self.0.iter().filter_map(|counts| counts.get(topic)).map(|&it| u64::from(it)).sum()
    }

    /// The topics of one kind with their counts, in the order of their names.
    pub fn topics(&self, kind: TopicKind) -> impl Iterator<Item = (&Topic, u64)> {
        let all = self.0.iter().map(|counts| kind.select(counts)).kmerge();
        all.map(|(topic, &count)| (topic, u64::from(count))).coalesce(|one, next| {
            if one.0 == next.0 { Ok((one.0, one.1 + next.1)) } else { Err((one, next)) }
        })
    }
}

/// The messages that a request has published so far.
#[derive(Default)]
pub struct Outbox {
    messages: Vec<Message>,
    bytes: usize,
}

impl Outbox {
    /// Its deadline is `now`, which has the leader cut the batch at once rather than keep subscribers
    /// waiting for the flush interval.
    pub fn into_write(self, now: Option<Timestamp>) -> Option<Write> {
        (!self.messages.is_empty())
            .then(|| Write::put(MESSAGES, codec::encode(&self.messages).into(), now))
    }
}

impl View<'_> {
    pub fn publish(&mut self, message: Message) -> Result<(), Miss> {
        self.require_version_2()?;
        self.spend(1)?;
        self.spend_on_bytes(message.length())?;
        self.outbox.bytes += message.length();
        self.outbox.messages.push(message);
        if self.outbox.bytes <= MAX_TRANSACTION_BYTES {
            Ok(())
        } else {
            Err(Abort::TooManyMessages.into())
        }
    }

    /// How many subscriptions, by name or by pattern, a message to this channel reaches.
    pub fn count_receivers(&mut self, channel: &Topic) -> Result<u64, Miss> {
        let audience = self.source.audience();
        let mut count = audience.count(channel);
        if channel.kind == TopicKind::Channel {
            for (pattern, subscribers) in audience.topics(TopicKind::Pattern) {
                let pattern = Glob::new(&pattern.name);
                self.spend(pattern.parsing_cost() / COMPARISONS_PER_STEP)?;
                if self.matches(&pattern, &channel.name)? {
                    count += subscribers;
                }
            }
        }
        Ok(count)
    }

    pub(super) fn matches(&mut self, pattern: &Glob, name: &[u8]) -> Result<bool, Miss> {
        self.spend(1 + pattern.cost(name.len()) / COMPARISONS_PER_STEP)?;
        Ok(pattern.matches(name))
    }
}
