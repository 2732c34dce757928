//! What a connection remembers, and the way of each command through it.

use std::pin::pin;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use tokio::time::Instant;

use super::commands::{self, Command, Kind, Waiting};
use super::connection::Connection;
use super::group::Group;
use super::multi::Transaction;
use super::plan::Plan;
use super::reply::{OK, Reply, Version};
use super::request::{Malformed, Parser, Request};
use super::waiting::Unconfirmed;
use super::{Server, keyspace};
use crate::gate::{Credential, Right};
use crate::node::Failure;
use crate::types::Index;

pub struct Session<'a> {
    pub server: &'a Server,
    pub connection: Connection<'a>,
    pub id: u64,
    pub name: Option<Bytes>,
    pub version: Version,
    pub credential: Option<Credential>,
    pub right: Right,
    pub transaction: Transaction,
    pub group: Group,
    pub unconfirmed: Unconfirmed,
    /// Of the last write, or of the value that was last read.
    pub last_index: Option<Index>,
    /// When the commands in hand were read.
    pub received_at: Instant,
    /// No more commands are taken, and none that were are begun.
    pub is_over: bool,
}

impl<'a> Session<'a> {
    pub fn new(server: &'a Server, connection: Connection<'a>) -> Self {
        Self {
            server,
            connection,
            id: server.last_session.fetch_add(1, Ordering::Relaxed) + 1,
            name: None,
            version: Version::Two,
            credential: None,
            right: server.gate.right(None),
            transaction: Transaction::default(),
            group: Group::default(),
            unconfirmed: Unconfirmed::default(),
            last_index: None,
            received_at: Instant::now(),
            is_over: false,
        }
    }

    pub async fn converse(mut self) {
        let (gate, mut parser) = (&self.server.gate, Parser::default());
        let mut closing = pin!(gate.closing.cancelled());
        while !self.is_over {
            // Pools keep connections for as long as they like, and expect them to work.
            let may_idle = self.right > Right::None
                && parser.is_between_commands()
                && self.transaction.is_idle();
            let received = tokio::select! {
                biased;
                () = &mut closing => Ok(false),
                received = self.connection.receive(may_idle) => received,
            };
            match received {
                Ok(true) => self.answer(&mut parser).await,
                Ok(false) => break,
                Err(_) => return,
            }
        }
        self.connection.flush().await;
    }

    /// Deals with every whole command in the input.
    async fn answer(&mut self, parser: &mut Parser) {
        // The token may have been taken away meanwhile.
        (self.received_at, self.right) = (Instant::now(), self.server.gate.right(self.credential));
        while !self.is_over {
            match parser.next(&mut self.connection.input, self.right > Right::None) {
                Ok(Some(request)) => self.take(request).await,
                Ok(None) => break,
                Err(Malformed(cause)) => {
                    self.end_with(format!("ERR Protocol error: {cause}")).await
                }
            }
        }
        self.run_group().await;
        self.connection.held_elsewhere = parser.weight() + self.transaction.weight();
        if !self.is_over && !self.connection.reserve_memory() {
            self.end_with("TRYAGAIN this node is at its limit of large values in transit".into())
                .await;
        }
    }

    async fn take(&mut self, request: Request) {
        self.connection.activity.note();
        let Request::Command(arguments) = request else {
            return self.reject(Reply::too_large()).await;
        };
        // A web page can send a form to this port, with commands in its body.
        if ["POST", "Host:"].iter().any(|it| arguments[0].eq_ignore_ascii_case(it.as_bytes())) {
            return self.end_with("ERR this port is for Redis; HTTP is on --listen".into()).await;
        }
        let command = match self.admit(&arguments) {
            Ok(command) => command,
            Err(error) => return self.reject(error).await,
        };
        let plan = match command.kind {
            Kind::Waiting(Waiting::Exec) => return self.exec(command).await,
            Kind::Waiting(Waiting::Quit) => {
                self.submit(Some(command), OK.into()).await;
                return self.end().await;
            }
            Kind::Control(run) => run(self, &arguments[1..]).into(),
            _ if self.transaction.is_open() => self.transaction.queue(command, arguments).into(),
            // Boxed, or every connection would carry room for it.
            Kind::Waiting(kind) => Box::pin(self.wait_on(kind, &arguments[1..])).await.into(),
            Kind::Keys(_) | Kind::Local(_) => self.plan(command, &arguments[1..]),
        };
        self.submit(Some(command), plan).await;
    }

    fn admit(&self, arguments: &[Bytes]) -> Result<&'static Command, Reply> {
        let command = commands::find(arguments)?;
        match self.right {
            held if held >= command.right => Ok(command),
            Right::None => Err(Reply::error("NOAUTH Authentication required.")),
            _ => Err(Reply::error(format_args!(
                "NOPERM this user has no permissions to run the '{}' command",
                command.name
            ))),
        }
    }

    /// A command that touches no key takes effect here and now.
    pub fn plan(&mut self, command: &Command, arguments: &[Bytes]) -> Plan {
        match command.kind {
            Kind::Keys(plan) => plan(arguments).unwrap_or_else(Plan::from),
            Kind::Local(run) | Kind::Control(run) => run(self, arguments).into(),
            Kind::Waiting(_) => unreachable!("it is never queued"),
        }
    }

    async fn wait_on(&mut self, kind: Waiting, arguments: &[Bytes]) -> Result<Reply, Reply> {
        self.run_group().await;
        if self.is_over {
            return Err(Failure::Unavailable.into());
        }
        match kind {
            Waiting::Scan => keyspace::scan(self, arguments).await,
            Waiting::Keys => keyspace::keys(self, &arguments[0]).await,
            Waiting::Size => keyspace::size(self).await,
            Waiting::Flush => keyspace::flush(self, arguments).await,
            Waiting::Wait => self.wait(arguments).await,
            Waiting::WaitAof => self.wait_aof(arguments).await,
            Waiting::LastIndex => {
                Ok(self.last_index.map_or(Reply::Null, |it| Reply::bulk(it.to_string())))
            }
            Waiting::Watch => self.watch(arguments).await,
            Waiting::Exec | Waiting::Quit => unreachable!("these have ways of their own"),
        }
    }

    async fn reject(&mut self, error: Reply) {
        self.transaction.spoil();
        self.submit(None, error.into()).await;
    }

    async fn end_with(&mut self, error: String) {
        self.submit(None, Reply::error(error).into()).await;
        self.end().await;
    }

    async fn end(&mut self) {
        self.run_group().await;
        self.is_over = true;
    }
}
