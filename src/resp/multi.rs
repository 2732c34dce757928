//! MULTI, EXEC, DISCARD, WATCH and UNWATCH.

use std::collections::BTreeMap;
use std::mem;

use bytes::Bytes;

use super::commands::{Command, Kind, Waiting};
use super::plan::{Plan, found, possible_key};
use super::reply::{OK, Reply};
use super::request::{MAX_COMMAND_WEIGHT, weigh};
use super::session::Session;
use crate::cad::{Action, Test};
use crate::gate::Right;
use crate::support::budget::SMALL_BYTES;
use crate::types::Key;

#[derive(Default)]
enum Queue {
    #[default]
    Closed,
    Open(Vec<(&'static Command, Vec<Bytes>)>),
    /// A command was refused, so EXEC will be.
    Spoilt,
}

#[derive(Default)]
pub struct Transaction {
    queue: Queue,
    /// What must still be true of each key.
    watched: BTreeMap<Key, Test>,
    weight: usize,
}

impl Transaction {
    pub fn is_open(&self) -> bool {
        !matches!(self.queue, Queue::Closed)
    }

    pub fn is_idle(&self) -> bool {
        !self.is_open() && self.weight <= SMALL_BYTES
    }

    pub fn weight(&self) -> usize {
        self.weight
    }

    pub fn spoil(&mut self) {
        if self.is_open() {
            *self = Self { queue: Queue::Spoilt, ..Self::default() };
        }
    }

    pub fn queue(&mut self, command: &'static Command, arguments: Vec<Bytes>) -> Reply {
        let weight = self.weight + weigh(&arguments);
        let refusal = match (command.kind, &mut self.queue) {
            (Kind::Waiting(Waiting::Watch), _) => {
                return Reply::error("ERR WATCH inside MULTI is not allowed");
            }
            (Kind::Waiting(_), _) => Reply::error("ERR Command not allowed inside a transaction"),
            (_, Queue::Open(_)) if weight > MAX_COMMAND_WEIGHT => Reply::too_large(),
            (_, queue) => {
                if let Queue::Open(commands) = queue {
                    commands.push((command, arguments));
                    self.weight = weight;
                }
                return Reply::Status("QUEUED");
            }
        };
        self.spoil();
        refusal
    }
}

pub fn multi(session: &mut Session, _: &[Bytes]) -> Result<Reply, Reply> {
    if session.transaction.is_open() {
        return Err(Reply::error("ERR MULTI calls can not be nested"));
    }
    session.transaction.queue = Queue::Open(Vec::new());
    Ok(OK)
}

pub fn discard(session: &mut Session, arguments: &[Bytes]) -> Result<Reply, Reply> {
    if !session.transaction.is_open() {
        return Err(Reply::error("ERR DISCARD without MULTI"));
    }
    unwatch(session, arguments)
}

pub fn unwatch(session: &mut Session, _: &[Bytes]) -> Result<Reply, Reply> {
    session.transaction = Transaction::default();
    Ok(OK)
}

impl Session<'_> {
    pub async fn watch(&mut self, names: &[Bytes]) -> Result<Reply, Reply> {
        let weight = self.transaction.weight + weigh(names);
        if weight > MAX_COMMAND_WEIGHT {
            return Err(Reply::too_large());
        }
        self.transaction.weight = weight;
        for key in names.iter().filter_map(possible_key) {
            let (effects, _) = match self.read(&key).await {
                Some(ran) => ran?,
                None => self.run(Vec::new(), &[(key.clone(), Action::Get)]).await?,
            };
            let index = effects.and_then(|effects| Some(found(effects.first()?)?.index));
            self.transaction
                .watched
                .entry(key)
                .or_insert(index.map_or(Test::Exists(false), Test::Live));
        }
        Ok(OK)
    }

    pub async fn exec(&mut self, exec: &'static Command) {
        if !self.transaction.is_open() {
            return self.submit(Some(exec), Reply::error("ERR EXEC without MULTI").into()).await;
        }
        let Transaction { queue, watched, .. } = mem::take(&mut self.transaction);
        // The token may have been demoted since they were queued.
        let allowed = |it: &[(&Command, _)], held: Right| it.iter().all(|it| held >= it.0.right);
        let commands = match queue {
            Queue::Open(commands) if allowed(&commands, self.right) => commands,
            _ => {
                let abort =
                    Reply::error("EXECABORT Transaction discarded because of previous errors.");
                return self.submit(Some(exec), abort.into()).await;
            }
        };
        let before = (self.name.clone(), self.version, self.credential, self.right);
        let mut room = MAX_COMMAND_WEIGHT;
        let plans = commands.iter().map(|(command, arguments)| {
            let plan = self.plan(command, &arguments[1..]);
            room = room.checked_sub(plan.weight)?;
            Some(plan)
        });
        let ran = match plans.collect::<Option<_>>().map(Plan::all) {
            None => {
                self.submit(Some(exec), Reply::too_large().into()).await;
                false
            }
            Some(plan) if watched.is_empty() => return self.submit(Some(exec), plan).await,
            Some(plan) => self.submit_if(watched.into_iter().collect(), exec, plan).await,
        };
        if !ran {
            // Commands on the session took effect as they were planned.
            (self.name, self.version, self.credential, self.right) = before;
        }
    }
}
