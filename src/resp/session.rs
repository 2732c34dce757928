//! The way of each command through a connection.

use std::pin::pin;

use bytes::Bytes;
use tokio::time::Instant;

use super::client::Client;
use super::connection::Connection;
use super::group::Replier;
use super::multi::Multi;
use super::plan::Plan;
use super::render::too_large;
use super::request::{MAX_COMMAND_WEIGHT, Malformed, Parser, Request};
use super::server::Server;
use super::{greeting, introspection};
use crate::data::commands::{Command, Local};
use crate::data::{OK, Output, Program, Reply, excerpt};
use crate::gate::Right;
use crate::node::Failure;
use crate::types::{Consistency, Key};

pub struct Session<'a> {
    server: &'a Server,
    client: Client,
    multi: Multi,
    replier: Replier<'a>,
}

impl<'a> Session<'a> {
    pub fn new(server: &'a Server, connection: Connection<'a>) -> Self {
        let client = Client::new(server, server.next_client_id());
        Self { server, client, multi: Multi::default(), replier: Replier::new(server, connection) }
    }

    pub async fn converse(mut self) {
        let (gate, mut parser) = (&self.server.gate, Parser::default());
        let mut closing = pin!(gate.closing.cancelled());
        while !self.replier.is_over {
            // Pools keep connections for as long as they like, and expect them to work.
            let may_idle = self.client.right > Right::None
                && parser.is_between_commands()
                && self.multi.is_idle();
            let received = tokio::select! {
                biased;
                () = &mut closing => Ok(false),
                received = self.replier.connection.receive(may_idle) => received,
            };
            match received {
                Ok(true) => self.answer(&mut parser).await,
                Ok(false) => break,
                Err(_) => return,
            }
        }
        self.replier.connection.flush().await;
    }

    /// Deals with every whole command in the input.
    async fn answer(&mut self, parser: &mut Parser) {
        self.replier.received_at = Instant::now();
        // The token may have been taken away meanwhile.
        self.client.right = self.server.gate.right(self.client.credential);
        while !self.replier.is_over {
            match parser.next(&mut self.replier.connection.input, self.client.right > Right::None) {
                Ok(Some(request)) => self.take(request).await,
                Ok(None) => break,
                Err(Malformed(cause)) => {
                    self.end_with(None, Reply::error(format!("ERR Protocol error: {cause}"))).await
                }
            }
        }
        self.replier.run_group().await;
        self.replier.connection.held_elsewhere = parser.weight() + self.multi.weight();
        if !self.replier.is_over && !self.replier.connection.reserve_memory() {
            let full = "TRYAGAIN this node is at its limit of large values in transit";
            self.end_with(None, Reply::error(full)).await;
        }
    }

    async fn take(&mut self, request: Request) {
        self.replier.connection.activity.note();
        let Request::Command(mut arguments) = request else {
            return self.reject(too_large()).await;
        };
        let name = arguments.remove(0);
        // A web page can send a form to this port, with commands in its body.
        if ["POST", "Host:"].iter().any(|it| name.eq_ignore_ascii_case(it.as_bytes())) {
            let error = Reply::error("ERR this port is for Redis; HTTP is on --listen");
            return self.end_with(None, error).await;
        }
        let command = match self.admit(&name, &arguments) {
            Ok(command) => command,
            Err(error) => return self.reject(error).await,
        };
        let plan = match command.local {
            // Boxed, here and below, or every connection would carry room for it.
            Some(Local::Exec) => return Box::pin(self.exec(command)).await,
            Some(Local::Quit) => return self.end_with(Some(command), OK).await,
            Some(Local::Multi | Local::Discard | Local::Reset) => self.plan(command, arguments),
            _ if self.multi.is_open() => self.multi.queue(command, arguments).into(),
            Some(local @ (Local::Watch | Local::Wait | Local::WaitAof | Local::LastIndex)) => {
                Box::pin(self.after_earlier_commands(local, &arguments)).await.into()
            }
            _ => self.plan(command, arguments),
        };
        self.submit(Some(command), plan).await;
    }

    fn admit(&self, name: &[u8], arguments: &[Bytes]) -> Result<&'static Command, Reply> {
        let command = Command::named(name).ok_or_else(|| unknown(name, arguments))?;
        command.check_arity(arguments)?;
        self.client.check_right(command)?;
        Ok(command)
    }

    /// A command that touches no key takes effect here and now.
    fn plan(&mut self, command: &'static Command, arguments: Vec<Bytes>) -> Plan {
        let (server, client) = (self.server, &mut self.client);
        let Some(local) = command.local else { return Plan::Call(client.call(command, arguments)) };
        let outcome = match local {
            Local::Multi => self.multi.open(),
            Local::Discard => self.multi.discard(),
            Local::Unwatch => {
                self.multi = Multi::default();
                Ok(OK)
            }
            Local::Reset => {
                (*client, self.multi) = (Client::new(server, client.id), Multi::default());
                Ok(Reply::status("RESET"))
            }
            Local::Hello => greeting::hello(server, client, &arguments),
            Local::Auth => greeting::auth(server, client, &arguments),
            Local::Select => greeting::select(server, client, &arguments),
            Local::Replies => greeting::replies(client, &arguments),
            Local::Client => greeting::client(client, &arguments),
            Local::Ping => greeting::ping(&arguments),
            Local::Command => introspection::command(&arguments),
            Local::Config => introspection::config(server, &arguments),
            Local::Time => Ok(introspection::time(server)),
            Local::Info => {
                return introspection::info(server, &arguments, client.call(command, Vec::new()));
            }
            Local::Exec
            | Local::Quit
            | Local::Watch
            | Local::Wait
            | Local::WaitAof
            | Local::LastIndex => {
                unreachable!("`take` deals with these, and MULTI does not queue them")
            }
        };
        outcome.into()
    }

    async fn after_earlier_commands(
        &mut self,
        local: Local,
        arguments: &[Bytes],
    ) -> Result<Reply, Reply> {
        self.replier.run_group().await;
        let Replier { unconfirmed, last_index, is_over, .. } = &mut self.replier;
        match local {
            _ if *is_over => Err(Failure::Unavailable.into()),
            Local::Wait => unconfirmed.wait(self.server, arguments).await,
            Local::WaitAof => unconfirmed.wait_aof(self.server, arguments).await,
            Local::LastIndex => {
                Ok(last_index.map_or(Reply::Null, |it| Reply::bulk(it.to_string())))
            }
            _ => self.watch(arguments).await,
        }
    }

    async fn watch(&mut self, names: &[Bytes]) -> Result<Reply, Reply> {
        self.multi.reserve(names)?;
        // A name that cannot be a key cannot change.
        let keys: Vec<_> = names.iter().filter_map(|it| Key::try_from(it.clone()).ok()).collect();
        let program = Program::Watch(self.client.database, keys);
        let answer = self.server.node.read(&program, Consistency::Monotonic, None).await?;
        let Output::Watching(watched) = answer.found.output else {
            return Err(Failure::Unavailable.into());
        };
        watched.into_iter().for_each(|watched| self.multi.watch(watched));
        Ok(OK)
    }

    async fn exec(&mut self, exec: &'static Command) {
        if !self.multi.is_open() {
            return self.submit(Some(exec), Reply::error("ERR EXEC without MULTI").into()).await;
        }
        // The token may have been demoted since the commands were queued.
        let is_allowed = |(command, _): &(&Command, _)| self.client.check_right(command).is_ok();
        let Some((commands, watched)) = self.multi.take().filter(|it| it.0.iter().all(is_allowed))
        else {
            let abort = Reply::error("EXECABORT Transaction discarded because of previous errors.");
            return self.submit(Some(exec), abort.into()).await;
        };
        let changes_settings = commands.iter().any(|(command, _)| command.local.is_some());
        let (before, mut room) = (self.client.clone(), MAX_COMMAND_WEIGHT);
        let plans = commands.into_iter().map(|(command, arguments)| {
            let plan = self.plan(command, arguments);
            room = room.checked_sub(plan.weight())?;
            Some(plan)
        });
        let ran = match plans.collect::<Option<_>>().map(Plan::All) {
            None => {
                self.submit(Some(exec), too_large().into()).await;
                false
            }
            Some(plan) if watched.is_empty() && !changes_settings => {
                return self.submit(Some(exec), plan).await;
            }
            Some(plan) => self.replier.submit_alone(exec, plan, self.client.version, watched).await,
        };
        if !ran {
            // Commands such as SELECT took effect as they were planned.
            self.client = before;
        }
    }

    async fn submit(&mut self, command: Option<&'static Command>, plan: Plan) {
        self.replier.submit(command, plan, self.client.version).await;
    }

    async fn reject(&mut self, error: Reply) {
        self.multi.spoil();
        self.submit(None, error.into()).await;
    }

    async fn end_with(&mut self, command: Option<&'static Command>, reply: Reply) {
        self.submit(command, reply.into()).await;
        self.replier.run_group().await;
        self.replier.is_over = true;
    }
}

fn unknown(name: &[u8], arguments: &[Bytes]) -> Reply {
    let mut start = String::new();
    for argument in arguments {
        let Some(room @ 1..) = 128_usize.checked_sub(start.len()) else { break };
        start += &format!("'{}' ", excerpt(&argument[..argument.len().min(room)]));
    }
    let name = excerpt(name);
    Reply::error(format_args!("ERR unknown command '{name}', with args beginning with: {start}"))
}
