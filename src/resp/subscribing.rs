//! SUBSCRIBE and its relatives, and the messages that a subscriber gets.

use std::collections::BTreeSet;
use std::future::pending;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use futures_util::StreamExt;
use futures_util::stream::FuturesOrdered;
use tokio_util::task::AbortOnDropHandle;

use super::client::Client;
use super::group::Replier;
use crate::data::commands::messages::topic;
use crate::data::commands::{Command, Local};
use crate::data::messages::{Topic, TopicKind};
use crate::data::{OK, Reply};
use crate::node::{Direction, Node, Received, SubscribeError, Subscriber, SubscriptionChange};

/// Further messages wait in the subscriber's inbox, where they share their memory with other inboxes.
const MAX_OUTPUT_BYTES: usize = 16 << 10;

/// For the names in one connection's unconfirmed commands. A further command waits for those. That is
/// about 200 short commands, and too little for a command that takes several reports to the leader.
const MAX_UNCONFIRMED_WEIGHT: usize = 32_000;
const NAME_WEIGHT: usize = 64;

/// A connection's subscriptions, if it has any.
#[derive(Default)]
pub struct Subscriptions(Option<Box<Listening>>);

struct Listening {
    subscriber: Subscriber,
    unconfirmed: FuturesOrdered<AbortOnDropHandle<Announced>>,
    unconfirmed_weight: usize,
}

/// A command that is ready for its confirmations.
pub struct Announced {
    command: &'static Command,
    topics: Vec<Topic>,
    change: SubscriptionChange,
}

pub enum News {
    Messages,
    Announced(Announced),
    CutOff,
}

/// `None` for any other command than SUBSCRIBE, UNSUBSCRIBE and their relatives.
pub fn effect_of(command: &Command) -> Option<(Direction, TopicKind)> {
    match command.local? {
        Local::Subscribe(kind) => Some((Direction::Subscribe, kind)),
        Local::Unsubscribe(kind) => Some((Direction::Unsubscribe, kind)),
        _ => None,
    }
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
    fn subscriber(&self) -> Option<&Subscriber> {
        self.0.as_ref().map(|it| &it.subscriber)
    }

    /// How many there are of each kind: channels, patterns and shard channels.
    fn counts(&self) -> [usize; 3] {
        let count = |kind| self.subscriber().map_or(0, |subscriber| subscriber.count(kind));
        [TopicKind::Channel, TopicKind::Pattern, TopicKind::Shard].map(count)
    }

    /// The number that a confirmation gives. Shard channels are counted apart.
    fn total(&self, kind: TopicKind) -> usize {
        let [channels, patterns, shards] = self.counts();
        if kind == TopicKind::Shard { shards } else { channels + patterns }
    }

    pub fn has_unconfirmed(&self) -> bool {
        self.0.as_ref().is_some_and(|it| !it.unconfirmed.is_empty())
    }

    /// Begins a command that has an [effect](effect_of), and leaves its confirmations for later.
    /// Unsubscribing without names ends all the subscriptions of that kind.
    pub async fn begin(
        &mut self,
        replier: &mut Replier<'_>,
        client: &mut Client,
        command: &'static Command,
        names: Vec<Bytes>,
    ) -> Result<(), Reply> {
        let (direction, kind) = effect_of(command).expect("the session passes on only those");
        let topic = |name| match direction {
            Direction::Subscribe => topic(kind, &name),
            Direction::Unsubscribe => Ok(kind.topic(name)),
        };
        let mut topics = names.into_iter().map(topic).collect::<Result<Vec<_>, _>>()?;
        let mut place = None;
        if let Some(listening) = self.0.as_ref().filter(|it| !it.unconfirmed.is_empty()) {
            place = replier.server.unconfirmed_subscriptions.clone().try_acquire_owned().ok();
            let weight = listening.unconfirmed_weight + weigh(&topics);
            if place.is_none() || topics.is_empty() || weight > MAX_UNCONFIRMED_WEIGHT {
                self.confirm_all(replier, client).await;
            }
        }
        if replier.is_over {
            return Ok(());
        }
        let listening = self.0.get_or_insert_with(|| Listening::new(&replier.server.node));
        if topics.is_empty() {
            topics.extend(listening.subscriber.names(kind).into_iter().map(|it| kind.topic(it)));
        }
        listening.unconfirmed_weight += weigh(&topics);
        let announcing = listening.subscriber.begin(direction, &topics).await;
        // A task of its own, since the connection may next wait for its client to read.
        let announced = async move {
            let (change, _place) = (announcing.await, place);
            Announced { command, topics, change }
        };
        listening.unconfirmed.push_back(AbortOnDropHandle::new(tokio::spawn(announced)));
        Ok(())
    }

    /// Call this before any other command, whose reply must follow these.
    pub async fn confirm_all(&mut self, replier: &mut Replier<'_>, client: &mut Client) {
        while !replier.is_over
            && let Some(listening) = &mut self.0
            && let Some(announced) = listening.unconfirmed.next().await
        {
            let announced = announced.expect("the task ends early only with its connection");
            self.confirm(replier, client, announced).await;
        }
    }

    /// Sends the messages from before the command, and then a confirmation for each of its names.
    pub async fn confirm(
        &mut self,
        replier: &mut Replier<'_>,
        client: &mut Client,
        announced: Announced,
    ) {
        let Announced { command, topics, change } = announced;
        while self.deliver_one(replier, client, Some(&change)) {
            replier.make_room().await;
        }
        let (direction, kind) = effect_of(command).expect("it has begun");
        let mut total = self.total(kind);
        let listening = self.0.as_mut().expect("it stays while a command is unconfirmed");
        listening.unconfirmed_weight -= weigh(&topics);
        let outcome = listening.subscriber.finish(change);
        // One that was cut off meanwhile has missed messages, so it must not go on as if it had not.
        replier.is_over |= listening.subscriber.is_cut_off();
        self.0.take_if(|it| it.subscriber.is_empty() && it.unconfirmed.is_empty());
        client.subscriptions = self.counts();
        let mut changed = match outcome {
            _ if replier.is_over => return,
            Ok(changed) => BTreeSet::from_iter(changed),
            Err(error) => {
                let error = match error {
                    SubscribeError::TooMany => {
                        Reply::error("ERR this node is at its limit of subscriptions")
                    }
                    SubscribeError::Failed(failure) => replier.explain(failure),
                };
                return replier.send_alone(command, error, client.next_version()).await;
            }
        };
        if topics.is_empty() {
            replier.push(confirmation(command, None, total), client.version);
        }
        for topic in topics {
            match (changed.remove(&topic), direction) {
                (true, Direction::Subscribe) => total += 1,
                (true, Direction::Unsubscribe) => total -= 1,
                (false, _) => {}
            }
            replier.push(confirmation(command, Some(topic.name), total), client.version);
        }
        client.next_version();
        // The command is counted like any other, and needs no further reply.
        replier.send_alone(command, OK, None).await;
    }

    /// Whether the client must read some of its output before it is sent more messages.
    pub fn is_backlogged(&self, replier: &Replier) -> bool {
        self.0.is_some() && replier.connection.output.remaining() >= MAX_OUTPUT_BYTES
    }

    /// Never ends without subscriptions. It loses nothing if it is cancelled.
    pub async fn news(&mut self, is_backlogged: bool) -> News {
        let Some(listening) = &mut self.0 else { return pending().await };
        let Listening { subscriber, unconfirmed, .. } = &mut **listening;
        let takes_messages = !is_backlogged && unconfirmed.is_empty();
        tokio::select! {
            biased;
            () = subscriber.cut_off() => News::CutOff,
            Some(announced) = unconfirmed.next() => announced.map_or(News::CutOff, News::Announced),
            () = subscriber.filled(), if takes_messages => News::Messages,
        }
    }

    /// Moves waiting messages to the output. No command may be unconfirmed.
    pub fn deliver(&self, replier: &mut Replier, client: &Client) {
        while !self.is_backlogged(replier) && self.deliver_one(replier, client, None) {}
    }

    /// False if no such message is waiting.
    fn deliver_one(
        &self,
        replier: &mut Replier,
        client: &Client,
        before: Option<&SubscriptionChange>,
    ) -> bool {
        let received = self.subscriber().and_then(|subscriber| subscriber.next(before));
        let Some(received) = received else { return false };
        if client.user().is_some_and(|user| user.rights.may_receive(&received.message)) {
            replier.push(spell(received), client.version);
        }
        true
    }
}

impl Listening {
    fn new(node: &Arc<Node>) -> Box<Self> {
        let (subscriber, unconfirmed) = (node.subscriber(), FuturesOrdered::new());
        Box::new(Self { subscriber, unconfirmed, unconfirmed_weight: 0 })
    }
}

/// A command without names weighs something too.
fn weigh(topics: &[Topic]) -> usize {
    NAME_WEIGHT + topics.iter().map(|topic| NAME_WEIGHT + topic.name.len()).sum::<usize>()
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
