//! The way of each command through a connection.

use std::mem;
use std::pin::pin;
use std::sync::Arc;

use bytes::Bytes;
use tokio::time::{Instant, sleep};

use super::client::Client;
use super::connection::{Connection, Gone, Progress};
use super::errors::{out_of_memory, too_large, unknown_command};
use super::group::Replier;
use super::multi::{Multi, selection};
use super::plan::Plan;
use super::registry::{Doings, Registration};
use super::request::{MAX_COMMAND_WEIGHT, Malformed, Parser, Request, weigh};
use super::server::Server;
use super::subscribing::{self, Announced, News, Subscriptions};
use super::{blocking, clients, config, greeting, info, introspection, slowlog};
use crate::data::commands::blocking::Wait;
use crate::data::commands::scripts::{NOT_BUSY, is_kill};
use crate::data::commands::{Command, Local, basics};
use crate::data::{OK, Output, Program, Reply};
use crate::gate::User;
use crate::node::{Failure, MAX_BLOCKED_KEYS, PLACE_BYTES};
use crate::types::{Consistency, Key};

pub struct Session<'a> {
    server: &'a Server,
    client: Client,
    registration: &'a Registration,
    last_command: &'static str,
    multi: Multi,
    subscriptions: Subscriptions,
    replier: Replier<'a>,
}

impl<'a> Session<'a> {
    pub fn new(
        server: &'a Server,
        client: Client,
        registration: &'a Registration,
        connection: Connection<'a>,
    ) -> Self {
        let (multi, replier) =
            (Multi::default(), Replier::new(server, connection, client.caller()));
        Self {
            server,
            client,
            registration,
            last_command: "NULL",
            multi,
            subscriptions: Subscriptions::default(),
            replier,
        }
    }

    pub async fn converse(mut self) {
        let (gate, mut parser) = (&self.server.gate, Parser::default());
        let mut closing = pin!(gate.await_closing());
        while !self.replier.is_over {
            // Pools keep connections for as long as they like, and expect them to work.
            let may_idle = self.client.user().is_some()
                && parser.is_between_commands()
                && self.multi.is_idle();
            let is_backlogged = self.subscriptions.is_backlogged(&self.replier);
            tokio::select! {
                biased;
                () = &mut closing => break,
                progress = self.replier.connection.receive(may_idle, is_backlogged) => match progress {
                    Ok(Progress::Received) => self.answer(&mut parser).await,
                    Ok(Progress::Sent) => {}
                    Ok(Progress::Ended) => break,
                    Err(Gone) => return,
                },
                news = self.subscriptions.news(is_backlogged) => match news {
                    _ if !self.identify() || self.client.user().is_none() => return,
                    News::Messages => Box::pin(self.deliver()).await,
                    News::Announced(announced) => Box::pin(self.confirm(announced)).await,
                    News::CutOff => return,
                },
            }
        }
        self.confirm_subscriptions().await;
        self.replier.connection.flush().await;
    }

    async fn confirm(&mut self, announced: Announced) {
        self.replier.connection.activity.excuse(false);
        self.subscriptions.confirm(&mut self.replier, &mut self.client, announced).await;
        self.publish_doings();
    }

    /// False if the connection has ended meanwhile. A reply would then be taken for a confirmation.
    async fn confirm_subscriptions(&mut self) -> bool {
        if !self.subscriptions.has_unconfirmed() {
            return true;
        }
        Box::pin(self.subscriptions.confirm_all(&mut self.replier, &mut self.client)).await;
        !self.replier.is_over
    }

    async fn deliver(&mut self) {
        self.replier.connection.activity.excuse(false);
        self.subscriptions.deliver(&mut self.replier, &self.client);
        self.replier.make_room().await;
        tokio::task::consume_budget().await;
    }

    /// Follows any change to the client's user. False if the client subscribes and has lost the right to
    /// some channels. It must then be disconnected, rather than miss messages in silence.
    fn identify(&mut self) -> bool {
        let is_listening = self.client.is_subscriber() || self.subscriptions.has_unconfirmed();
        let before = self.client.user().filter(|_| is_listening).cloned();
        self.server.identify(&mut self.client);
        before.is_none_or(|before| {
            let keeps_channels = |now: &Arc<User>| {
                Arc::ptr_eq(now, &before) || now.rights.keeps_channels_of(&before.rights)
            };
            self.client.user().is_some_and(keeps_channels)
        })
    }

    /// Deals with every whole command in the input.
    async fn answer(&mut self, parser: &mut Parser) {
        self.replier.received_at = Instant::now();
        self.replier.is_over |= !self.identify();
        while !self.replier.is_over {
            match parser.next(&mut self.replier.connection.input, self.client.user().is_some()) {
                Ok(Some(request)) => self.take(request).await,
                Ok(None) => break,
                Err(Malformed(cause)) => {
                    self.end_with(None, Reply::error(format!("ERR Protocol error: {cause}"))).await
                }
            }
            if !self.client.penalty.is_zero() {
                Box::pin(sleep(mem::take(&mut self.client.penalty))).await;
            }
            if self.client.is_leaving {
                Box::pin(self.end()).await;
            }
        }
        self.publish_doings();
        self.replier.run_group().await;
        self.replier.connection.held_elsewhere = parser.weight() + self.multi.weight();
        if !self.replier.is_over && !self.replier.connection.reserve_memory() {
            self.end_with(None, out_of_memory()).await;
        }
    }

    /// Updates what `CLIENT LIST` says of this connection.
    fn publish_doings(&self) {
        *self.registration.doings.lock() = Doings {
            client: self.client.clone(),
            last_command: self.last_command,
            active_at: self.replier.received_at,
            queued: self.multi.queued(),
        };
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
        if self.subscriptions.has_unconfirmed()
            && Command::named(&name).and_then(subscribing::effect_of).is_none()
            && !self.confirm_subscriptions().await
        {
            return;
        }
        let command = match self.admit(&name, &arguments) {
            Ok(command) => command,
            Err(error) => return self.reject(error).await,
        };
        self.last_command = command.name;
        self.replier.dialect.on_command(command);
        let changes_caller =
            matches!(command.local, Some(Local::Auth | Local::Hello | Local::Reset));
        if changes_caller {
            // The slow log must not put earlier commands down to the next user.
            Box::pin(self.replier.run_group()).await;
        }
        let plan = match command.local {
            // Boxed, here and below, or every connection would carry room for it.
            Some(Local::Exec) => return Box::pin(self.exec(command)).await,
            Some(Local::Quit) => return self.end_with(Some(command), OK).await,
            Some(Local::Multi | Local::Discard | Local::Reset) => self.plan(command, arguments),
            _ if self.multi.is_open() => self.multi.queue(command, arguments).into(),
            Some(local @ (Local::Watch | Local::Wait | Local::WaitAof | Local::LastIndex)) => {
                let outcome = Box::pin(self.after_earlier_commands(local, &arguments)).await;
                self.replier.is_over |= !self.identify();
                outcome.into()
            }
            Some(Local::Subscribe(_) | Local::Unsubscribe(_)) => {
                return Box::pin(self.change_subscriptions(command, arguments)).await;
            }
            // It must not queue behind the script that it is to stop.
            None if is_kill(command, &arguments) => {
                self.client.log_if_administrative(command, &arguments);
                Box::pin(self.kill_scripts()).await.into()
            }
            None if let Some(wait) = command.wait_of(&arguments) => {
                return Box::pin(self.block(command, arguments, wait)).await;
            }
            Some(Local::Client | Local::Info | Local::SlowLog | Local::Config) => {
                // These show what the commands before them have done, or change how that is logged.
                Box::pin(self.replier.finish()).await;
                self.plan(command, arguments)
            }
            _ => self.plan(command, arguments),
        };
        self.submit(Some(command), plan).await;
    }

    async fn change_subscriptions(&mut self, command: &'static Command, names: Vec<Bytes>) {
        self.replier.run_group().await;
        if !self.replier.is_over
            && let Err(error) =
                self.subscriptions.begin(&mut self.replier, &mut self.client, command, names).await
        {
            self.submit(Some(command), error.into()).await;
        }
    }

    async fn kill_scripts(&mut self) -> Result<Reply, Reply> {
        let was_busy =
            self.server.node.kill_scripts().await.map_err(|it| self.replier.explain(it))?;
        if was_busy { Ok(OK) } else { Err(Reply::error(NOT_BUSY)) }
    }

    async fn block(&mut self, command: &'static Command, arguments: Vec<Bytes>, wait: Wait) {
        if wait.keys.len() > MAX_BLOCKED_KEYS {
            let error =
                format!("ERR over the limit of {MAX_BLOCKED_KEYS} keys for a blocking command");
            return self.submit(Some(command), Reply::error(error).into()).await;
        }
        self.publish_doings();
        self.replier.run_group().await;
        // The call, the copy that is running, and the keys in their lines.
        let held = 3 * weigh(&arguments) + wait.keys.len() * PLACE_BYTES;
        let reply = match self.replier.connection.hold(held) {
            _ if self.replier.is_over => return,
            false => return self.submit(Some(command), out_of_memory().into()).await,
            true => {
                let (call, client) = (self.client.call(command, arguments), &mut self.client);
                blocking::run(&mut self.replier, client, self.registration, call, wait).await
            }
        };
        self.replier.connection.held_elsewhere -= held;
        self.replier.connection.activity.excuse(false);
        // The time that a client chooses to wait says nothing of the node's speed.
        self.replier.received_at = Instant::now();
        match reply {
            Some(reply) => {
                self.replier.send_alone(command, reply, self.client.next_version()).await
            }
            None => self.replier.is_over = true,
        }
        // Commands that arrived during the wait run next, and must not have the rights from before it.
        self.replier.is_over |= !self.identify();
    }

    fn admit(&self, name: &[u8], arguments: &[Bytes]) -> Result<&'static Command, Reply> {
        let command = Command::named(name).ok_or_else(|| unknown_command(name, arguments))?;
        let command = self.client.form_of(command, arguments);
        let database = self.multi.database().unwrap_or(self.client.database);
        let checked = command
            .check_arity(arguments)
            .and_then(|()| self.client.check_rights(command, database, arguments))
            .and_then(|()| subscribing::check_command(&self.client, command));
        checked.map(|()| command).inspect_err(|_| self.server.statistics.on_rejected(command))
    }

    /// A command that touches no key takes effect here and now.
    fn plan(&mut self, command: &'static Command, arguments: Vec<Bytes>) -> Plan {
        if command.local == Some(Local::Client) {
            self.publish_doings();
        }
        let (server, client) = (self.server, &mut self.client);
        client.log_if_administrative(command, &arguments);
        let Some(local) = command.local else { return Plan::Call(client.call(command, arguments)) };
        let outcome = match local {
            Local::Multi => self.multi.open(),
            Local::Discard => self.multi.discard(),
            Local::Unwatch => {
                self.multi = Multi::default();
                Ok(OK)
            }
            Local::Reset => {
                (*client, self.multi) =
                    (server.new_client(client.id, client.address), Multi::default());
                self.subscriptions = Subscriptions::default();
                Ok(Reply::status("RESET"))
            }
            Local::Hello => greeting::hello(server, client, &arguments),
            Local::Auth => greeting::auth(server, client, &arguments),
            Local::Acl => greeting::acl(client, &arguments),
            Local::SlowLog => slowlog::slowlog(server, client, &arguments),
            Local::Select => greeting::select(server, client, &arguments),
            Local::Replies => greeting::replies(client, &arguments),
            Local::Client => clients::client(server, client, &arguments),
            Local::Ping => greeting::ping(client, &arguments),
            Local::Command => introspection::command(&arguments),
            Local::Config => return config::config(server, client, command, &arguments),
            Local::Time => Ok(basics::time(server.node.status().cluster_time)),
            Local::Info => {
                return info::info(server, &arguments, client.call(command, Vec::new()));
            }
            Local::Exec
            | Local::Quit
            | Local::Watch
            | Local::Wait
            | Local::WaitAof
            | Local::Subscribe(_)
            | Local::Unsubscribe(_)
            | Local::LastIndex => {
                unreachable!("`take` deals with these, and MULTI does not queue them")
            }
        };
        self.replier.caller = self.client.caller();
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
        let keys: Vec<_> = names.iter().filter_map(|it| Key::try_from(it).ok()).collect();
        let program = Program::Watch(self.client.database, keys);
        let answer = self.server.node.read(&program, Consistency::Monotonic, None).await;
        let answer = answer.map_err(|failure| self.replier.explain(failure))?;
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
        // The user may have lost rights since the commands were queued.
        let mut database = self.client.database;
        let mut is_allowed = |(command, arguments): &(&Command, Vec<_>)| {
            database = selection(command, arguments).unwrap_or(database);
            self.client.check_rights(command, database, arguments).is_ok()
        };
        let Some((commands, watched)) =
            self.multi.take().filter(|it| it.0.iter().all(&mut is_allowed))
        else {
            let abort = Reply::error("EXECABORT Transaction discarded because of previous errors.");
            return self.submit(Some(exec), abort.into()).await;
        };
        let changes_settings = commands.iter().any(|(command, _)| command.local.is_some());
        let (mut before, mut room) = (self.client.clone(), MAX_COMMAND_WEIGHT);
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
            Some(plan) => {
                self.replier.submit_alone(exec, plan, self.client.next_version(), watched).await
            }
        };
        if !ran {
            // Commands such as SELECT took effect as they were planned.
            before.penalty = self.client.penalty;
            self.client = before;
            self.replier.caller = self.client.caller();
        }
    }

    async fn submit(&mut self, command: Option<&'static Command>, plan: Plan) {
        if self.confirm_subscriptions().await {
            self.replier.submit(command, plan, self.client.next_version()).await;
        }
    }

    async fn reject(&mut self, error: Reply) {
        self.multi.spoil();
        self.submit(None, error.into()).await;
    }

    async fn end_with(&mut self, command: Option<&'static Command>, reply: Reply) {
        self.submit(command, reply.into()).await;
        self.end().await;
    }

    async fn end(&mut self) {
        self.replier.run_group().await;
        self.replier.is_over = true;
    }
}
