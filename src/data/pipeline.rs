//! Redis commands that run together, at one index: some of a pipeline, or all of a `MULTI`.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::commands::{Class, Command, Family};
use super::rights::Rights;
use super::{Abort, Error, MAX_HELD_BYTES, Miss, Reply, Run, View, Watched};
use crate::cad::{Disclosure, WRITE_OVERHEAD_WEIGHT};
use crate::types::limits::{MAX_SCRIPT_REPLY_BYTES, fits_a_message};
use crate::types::{Database, Index, Key, MAX_TRANSACTION_BYTES, Replies};

/// The most that the replies may weigh if they may have to cross to another node.
pub const MAX_REPLY_WEIGHT: usize = MAX_TRANSACTION_BYTES + (1 << 20);
// The rest of the message names the keys that were written.
const _: () = assert!(fits_a_message(MAX_REPLY_WEIGHT + (1 << 20), 0));

/// One command, with the settings that its connection had when it was sent.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Call {
    #[serde(with = "super::commands::by_name")]
    pub command: &'static Command,
    /// Without the command's name.
    pub arguments: Vec<Bytes>,
    pub database: Database,
    pub replies: Replies,
    /// Those of the connection's user. `None` if they have no limit.
    pub rights: Option<Arc<Rights>>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Pipeline {
    /// Nothing runs if one of these has changed.
    pub watched: Vec<Watched>,
    pub calls: Vec<Call>,
    /// For the commands that pick elements at random.
    pub seed: u64,
    /// The only call is a blocking one, which has found nothing before.
    pub is_retry: bool,
    /// The calls are separate commands. If they examine too much together they are to run one by one,
    /// which takes less memory than long work does, and keeps no writer waiting.
    pub is_divisible: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Replied {
    /// One for each call. `None` if a watched key had changed, and so nothing ran.
    pub replies: Option<Vec<Reply>>,
    /// The highest update-index of the keys that the last call found.
    pub last_seen: Option<Index>,
}

impl Replied {
    pub fn fits_a_message(&self) -> bool {
        self.replies.iter().flatten().map(Reply::weight).sum::<usize>() <= MAX_REPLY_WEIGHT
    }
}

impl Pipeline {
    /// With a new seed.
    pub fn of(calls: Vec<Call>) -> Self {
        Self { calls, seed: fastrand::u64(..), ..Self::default() }
    }

    /// Whether any node of the active set may run it. The outcome of a `WATCH` is for the leader to
    /// decide, since it must reflect every acknowledged write.
    pub fn only_reads(&self) -> bool {
        self.watched.is_empty() && self.calls.iter().all(|call| !call.class().needs_leader())
    }

    /// Replies that are too heavy for a message must be made on the node that was asked. Only long
    /// work that only reads is sure to run there.
    fn check_weight(&self, view: &mut View, weight: usize) -> Result<(), Miss> {
        match weight {
            ..=MAX_REPLY_WEIGHT => Ok(()),
            _ if weight <= MAX_SCRIPT_REPLY_BYTES && self.has_scripts() => Ok(()),
            _ if !self.only_reads() => Err(Abort::ReplyTooLarge.into()),
            _ if weight <= MAX_HELD_BYTES => view.become_long(),
            _ => Err(Abort::TooMuchAtOnce.into()),
        }
    }

    fn is_spoilt(&self, view: &mut View) -> Result<bool, Miss> {
        let mut outcome = Ok(false);
        for watched in &self.watched {
            // Others act on the outcome of a condition, whatever the setting of replies.
            view.disclose(Disclosure::Written);
            match watched.has_changed(view) {
                Ok(false) => {}
                Err(Miss::Unknown) if !view.is_spent => outcome = Err(Miss::Unknown),
                settled => return outcome.and(settled),
            }
        }
        outcome
    }
}

impl Run for Pipeline {
    type Output = Replied;

    fn writes(&self) -> usize {
        self.calls.len()
    }

    fn may_write(&self) -> bool {
        self.calls.iter().any(|call| call.class().writes())
    }

    fn has_scripts(&self) -> bool {
        self.calls.iter().any(|call| call.command.family == Family::Scripts)
    }

    fn weight(&self) -> usize {
        let writes = self.calls.iter().filter(|call| call.class().writes());
        let keys = |call: &Call| call.command.keys_in(&call.arguments).count().max(1);
        writes.map(|call| keys(call) * WRITE_OVERHEAD_WEIGHT + call.length()).sum()
    }

    fn run(&self, view: &mut View) -> Result<Replied, Miss> {
        if self.calls.iter().map(Call::length).sum::<usize>() > MAX_TRANSACTION_BYTES {
            return Err(Abort::TooLarge.into());
        }
        (view.only_reads, view.is_divisible) = (self.only_reads(), self.is_divisible);
        if self.is_spoilt(view)? {
            return Ok(Replied { replies: None, last_seen: None });
        }
        // At once, rather than after the calls before these have run in vain.
        if self.calls.iter().any(|call| call.command.class == Class::Walk) {
            view.snapshot()?;
        }
        if self.has_scripts() {
            view.become_long()?;
        }
        (view.random, view.is_retry) = (fastrand::Rng::with_seed(self.seed), self.is_retry);

        let (mut replies, mut last_seen) = (Vec::with_capacity(self.calls.len()), None);
        let (mut outcome, mut weight) = (Ok(()), 0);
        for call in &self.calls {
            let reply = call.run(view);
            last_seen = view.take_sightings().newest;
            weight += reply.as_ref().map_or(0, Reply::weight);
            match reply.and_then(|reply| self.check_weight(view, weight).map(|()| reply)) {
                Ok(reply) => replies.push(reply),
                // The attempt is lost, but the later calls still run, so that one fetch brings what
                // they all need.
                Err(Miss::Unknown) if !view.is_spent => outcome = Err(Miss::Unknown),
                Err(miss) => return outcome.and(Err(miss)),
            }
        }
        outcome.map(|()| Replied { replies: Some(replies), last_seen })
    }
}

impl Call {
    pub fn class(&self) -> Class {
        self.command.class_of(&self.arguments)
    }

    fn length(&self) -> usize {
        self.arguments.iter().map(Bytes::len).sum()
    }

    fn run(&self, view: &mut View) -> Result<Reply, Miss> {
        view.select(self.database);
        view.rights.clone_from(&self.rights);
        match self.command.run(view, &self.arguments) {
            Ok(reply) => {
                match self.class().disclosure(self.replies) {
                    Some(disclosure) => view.disclose(disclosure),
                    None => view.disclose_sightings(),
                }
                Ok(reply)
            }
            // An error may say what a key holds.
            Err(Error::Refused(reply)) => {
                view.disclose_sightings();
                Ok(reply)
            }
            Err(Error::Miss(Miss::Unknown)) => {
                let names = self.command.keys_in(&self.arguments);
                let _ = view.examine_all(names.filter_map(|name| Key::try_from(name).ok()));
                Err(Miss::Unknown)
            }
            Err(Error::Miss(abort)) => Err(abort),
        }
    }
}
