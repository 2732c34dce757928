//! The settings of one connection.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tracing::info;

use super::render::Version;
use crate::data::commands::{Class, Command, Family};
use crate::data::rights::{Rights, administrative_act};
use crate::data::{Call, Reply};
use crate::gate::slow_log::Caller;
use crate::gate::{Credential, DEFAULT_USER, User};
use crate::types::{Database, Replies};

#[derive(Clone)]
pub struct Client {
    pub id: u64,
    pub address: SocketAddr,
    pub name: Option<Bytes>,
    pub library: Option<Bytes>,
    pub library_version: Option<Bytes>,
    pub version: Version,
    pub credential: Option<Credential>,
    /// `None` until it authenticates, and once its secret has been revoked.
    user: Option<Arc<User>>,
    /// The user's rights, unless they reach every key and channel.
    limits: Option<Arc<Rights>>,
    /// How long its next replies are held back, after failures to authenticate.
    pub penalty: Duration,
    pub database: Database,
    pub replies: Replies,
    /// How many channels, patterns and shard channels it subscribes to.
    pub subscriptions: [usize; 3],
    /// How many commands get no reply, after `CLIENT REPLY`.
    pub muted_replies: u64,
    /// The connection ends once its replies so far are sent.
    pub is_leaving: bool,
}

impl Client {
    pub fn new(id: u64, address: SocketAddr, replies: Replies) -> Self {
        Self {
            id,
            address,
            name: None,
            library: None,
            library_version: None,
            version: Version::Two,
            credential: None,
            user: None,
            limits: None,
            penalty: Duration::ZERO,
            database: Database::FIRST,
            replies,
            subscriptions: [0; 3],
            muted_replies: 0,
            is_leaving: false,
        }
    }

    pub fn user(&self) -> Option<&Arc<User>> {
        self.user.as_ref()
    }

    pub fn user_name(&self) -> &str {
        self.user.as_ref().map_or(DEFAULT_USER, |user| &user.name)
    }

    /// `usual_replies` is the node's setting, for a user that has none of its own.
    pub fn set_user(&mut self, user: Option<Arc<User>>, usual_replies: Replies) {
        if user.as_ref().map(Arc::as_ptr) == self.user.as_ref().map(Arc::as_ptr) {
            return;
        }
        let replies_of = |user: &Option<Arc<User>>| user.as_ref().and_then(|it| it.replies);
        // Otherwise the client keeps what it has chosen with REPLIES.
        if replies_of(&user) != replies_of(&self.user) {
            self.replies = replies_of(&user).unwrap_or(usual_replies);
        }
        self.limits = user.as_ref().map(|it| it.rights.clone()).filter(|it| !it.is_unlimited());
        self.user = user;
    }

    pub fn caller(&self) -> Caller {
        let user = self.user.as_ref().map_or_else(|| DEFAULT_USER.into(), |it| it.name.clone());
        Caller { user, address: self.address, name: self.name.clone() }
    }

    pub fn is_subscriber(&self) -> bool {
        self.subscriptions != [0; 3]
    }

    /// A subscriber in RESP2.
    pub fn only_listens(&self) -> bool {
        self.is_subscriber() && self.version == Version::Two
    }

    /// How to spell the next reply. `None` if the client wants none.
    pub fn next_version(&mut self) -> Option<Version> {
        let is_muted = self.muted_replies > 0;
        self.muted_replies -= u64::from(is_muted);
        (!is_muted).then_some(self.version)
    }

    /// A client that may only read can still run scripts, in the form that cannot write.
    pub fn form_of(&self, command: &'static Command, arguments: &[Bytes]) -> &'static Command {
        let administers =
            |rights: &Rights| rights.admin && administrative_act(command, arguments).is_some();
        let is_limited = command.family == Family::Scripts
            && self.limits.as_ref().is_some_and(|it| !it.writes_anything() && !administers(it));
        let form = is_limited.then(|| Command::named(format!("{}_ro", command.name).as_bytes()));
        form.flatten().unwrap_or(command)
    }

    /// `database` is the one in which the command will run.
    pub fn check_rights(
        &self,
        command: &Command,
        database: Database,
        arguments: &[Bytes],
    ) -> Result<(), Reply> {
        match &self.user {
            _ if command.class == Class::Open => Ok(()),
            None => Err(Reply::error("NOAUTH Authentication required.")),
            Some(user) if user.rights.admin && self.limits.is_none() => Ok(()),
            Some(user) => Ok(user.rights.check(command, database, arguments)?),
        }
    }

    /// Logs a command that is about to run, if it affects every user.
    pub fn log_if_administrative(&self, command: &Command, arguments: &[Bytes]) {
        let drops_databases = command.family == Family::Databases
            && ["flushdb", "flushall", "swapdb"].contains(&command.name);
        let act =
            administrative_act(command, arguments).or(drops_databases.then_some(command.name));
        act.inspect(|act| self.log(act));
    }

    pub fn log(&self, act: &str) {
        let (user, act) = (self.user_name(), act.replace('|', " ").to_uppercase());
        info!("user {user} at {} sent {act}, in database {}", self.address, self.database);
    }

    pub fn call(&self, command: &'static Command, arguments: Vec<Bytes>) -> Call {
        let (database, replies, rights) = (self.database, self.replies, self.limits.clone());
        Call { command, arguments, database, replies, rights }
    }
}
