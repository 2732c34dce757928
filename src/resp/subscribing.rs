//! SUBSCRIBE and its relatives, and the messages that a subscriber gets.

use std::collections::BTreeSet;
use std::future::pending;

use bytes::Bytes;

use super::client::Client;
use super::group::Replier;
use super::render::Version;
use crate::data::Reply;
use crate::data::commands::messages::topic;
use crate::data::commands::{Command, Local};
use crate::data::messages::{Topic, TopicKind};
use crate::node::{Received, SubscribeError, Subscriber};

/// Further messages wait in the subscriber's inbox, where they share their memory with other inboxes.
const MAX_OUTPUT_BYTES: usize = 16 << 10;

/// A connection's subscriptions, if it has any.
#[derive(Default)]
pub struct Subscriptions(Option<Box<Subscriber>>);

pub enum News {
    Messages,
    CutOff,
}

/// In RESP2 a subscriber cannot tell most replies from messages, so it may send only a few commands.
pub fn check_command(client: &Client, command: &Command) -> Result<(), Reply> {
    use Local::{Quit, Reset, Subscribe, Unsubscribe};
    let is_allowed = matches!(command.local, Some(Subscribe(_) | Unsubscribe(_) | Quit | Reset));
    match !client.only_listens() || is_allowed || command.name == "ping" {
        true => Ok(()),
        false => Err(Reply::error(format_args!(
            "ERR Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are \
             allowed in this context",
            command.name
        ))),
    }
}

impl Subscriptions {
    /// How many there are of each kind: channels, patterns and shard channels.
    pub fn counts(&self) -> [usize; 3] {
        let count = |kind| self.0.as_ref().map_or(0, |subscriber| subscriber.count(kind));
        [TopicKind::Channel, TopicKind::Pattern, TopicKind::Shard].map(count)
    }

    /// The number that a confirmation gives. Shard channels are counted apart.
    fn total(&self, kind: TopicKind) -> usize {
        let [channels, patterns, shards] = self.counts();
        if kind == TopicKind::Shard { shards } else { channels + patterns }
    }

    /// The topics among these, each once, that the connection has or lacks.
    fn select(&self, topics: &[Topic], has: bool) -> BTreeSet<Topic> {
        let is_own = |topic: &Topic| self.0.as_ref().is_some_and(|it| it.has(topic));
        topics.iter().filter(|topic| is_own(topic) == has).cloned().collect()
    }

    /// Returns a confirmation for each name.
    pub async fn subscribe(
        &mut self,
        replier: &mut Replier<'_>,
        command: &'static Command,
        kind: TopicKind,
        names: &[Bytes],
    ) -> Result<Vec<Reply>, Reply> {
        let topics = names.iter().map(|name| topic(kind, name)).collect::<Result<Vec<_>, _>>()?;
        let (mut total, mut new) = (self.total(kind), self.select(&topics, false));
        let subscriber = self.0.get_or_insert_with(|| replier.server.node.subscriber().into());
        let outcome = subscriber.subscribe(&topics).await;
        self.0.take_if(|subscriber| subscriber.is_empty());
        outcome.map_err(|error| match error {
            SubscribeError::TooMany => {
                Reply::error("ERR this node is at its limit of subscriptions")
            }
            SubscribeError::Failed(failure) => replier.explain(failure),
        })?;
        let confirm = |topic: Topic| {
            total += usize::from(new.remove(&topic));
            confirmation(command, Some(topic.name), total)
        };
        Ok(topics.into_iter().map(confirm).collect())
    }

    /// Without names, it ends all the subscriptions of that kind.
    pub async fn unsubscribe(
        &mut self,
        replier: &mut Replier<'_>,
        version: Version,
        command: &'static Command,
        kind: TopicKind,
        names: Vec<Bytes>,
    ) -> Vec<Reply> {
        let names = match &self.0 {
            Some(subscriber) if names.is_empty() => subscriber.names(kind),
            _ => names,
        };
        let topics: Vec<_> = names.into_iter().map(|name| kind.topic(name)).collect();
        let (mut total, mut own) = (self.total(kind), self.select(&topics, true));
        if let Some(subscriber) = self.0.as_mut().filter(|_| !own.is_empty()) {
            subscriber.catch_up().await;
            while let Some(received) = subscriber.next() {
                replier.push(spell(received), version);
                replier.make_room().await;
            }
            subscriber.unsubscribe(&topics).await;
        }
        // One that was cut off meanwhile has missed messages, so it must not go on as if it had not.
        replier.is_over |= self.0.as_ref().is_some_and(|subscriber| subscriber.is_cut_off());
        self.0.take_if(|subscriber| subscriber.is_empty());
        if topics.is_empty() {
            return vec![confirmation(command, None, total)];
        }
        let confirm = |topic: Topic| {
            total -= usize::from(own.remove(&topic));
            confirmation(command, Some(topic.name), total)
        };
        topics.into_iter().map(confirm).collect()
    }

    /// Whether the client must read some of its output before it is sent more messages.
    pub fn is_backlogged(&self, replier: &Replier) -> bool {
        self.0.is_some() && replier.connection.output.len() >= MAX_OUTPUT_BYTES
    }

    /// Never ends without subscriptions.
    pub async fn news(&self, is_backlogged: bool) -> News {
        let Some(subscriber) = &self.0 else { return pending().await };
        tokio::select! {
            biased;
            () = subscriber.cut_off() => News::CutOff,
            () = subscriber.filled(), if !is_backlogged => News::Messages,
        }
    }

    /// Moves waiting messages to the output.
    pub fn deliver(&self, replier: &mut Replier, version: Version) {
        while !self.is_backlogged(replier)
            && let Some(received) = self.0.as_ref().and_then(|subscriber| subscriber.next())
        {
            replier.push(spell(received), version);
        }
    }
}

fn confirmation(command: &Command, name: Option<Bytes>, total: usize) -> Reply {
    Reply::Push(vec![Reply::bulk(command.name), Reply::optional(name), Reply::count(total)])
}

fn spell(Received { topic, message }: Received) -> Reply {
    let (kind, pattern) = match topic.kind {
        TopicKind::Channel => ("message", None),
        TopicKind::Pattern => ("pmessage", Some(topic.name)),
        TopicKind::Shard => ("smessage", None),
    };
    let words =
        [kind.into()].into_iter().chain(pattern).chain([message.channel.name, message.payload]);
    Reply::Push(words.map(Reply::Bulk).collect())
}
