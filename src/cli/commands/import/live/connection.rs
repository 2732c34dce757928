//! A connection to the source, which logs in, pipelines commands and bounds their replies.
//!
//! The `redis` crate encodes and parses. Its own connection is not used, since that reads a reply of
//! any size into memory.

use std::io::{self, Read, Write};

use redis::{Cmd, Parser, Value, cmd};

use super::dialer::{Dialer, Socket};
use super::reply::{Fault, Reply};
use super::url::PASSWORD_VARIABLE;
use crate::cli::commands::Outcome;

/// The most that the replies to one pipeline may take. It has room for several of the largest
/// elements, since `HSCAN` and its like may return more than they were asked for.
const MAX_REPLY_BYTES: u64 = 32 << 20;
/// An error can quote any amount of the command.
const MAX_ERROR_CHARS: usize = 200;
const TOO_MANY_CLIENTS: &str = "ERR max number of clients";
pub const IS_A_CLUSTER_NODE: &str = "is a node of a Redis Cluster, and has only some of its keys; \
                                     `import` reads a standalone server, or a proxy that acts as one";

pub struct Connection<'a> {
    pub dialer: &'a Dialer<'a>,
    socket: Box<dyn Socket>,
    parser: Parser,
    database: u32,
    /// The size of the replies to the last pipeline.
    pub received_bytes: usize,
}

impl<'a> Connection<'a> {
    pub fn open(dialer: &'a Dialer<'a>) -> Outcome<Self> {
        let advise = |error: io::Error| match (dialer.explain(&error), dialer.url.has_tls) {
            (failure, _) if error.get_ref().is_some() => failure,
            (failure, true) => failure.and("check the port, and use redis:// if it has no TLS"),
            (failure, false) => failure.and("check the port, and use rediss:// if it has TLS"),
        };
        let (socket, parser) = (dialer.dial().map_err(advise)?, Parser::new());
        let mut connection = Self { dialer, socket, parser, database: 0, received_bytes: 0 };
        let url = dialer.url;
        let greeting = match (&url.user, &url.password) {
            (None, None) => cmd("PING"),
            (user, password) => {
                cmd("AUTH").arg(user).arg(password.as_deref().unwrap_or_default()).take()
            }
        };
        match connection.exchange(&[greeting]).map_err(advise)?.remove(0) {
            Ok(_) => {}
            Err(Fault::Refused(error)) if url.user.is_some() || url.password.is_some() => {
                return Err(dialer.unusable(explain_refused_login(&error)));
            }
            Err(Fault::Refused(error)) => connection.check_can_go_on(&error)?,
            Err(_) => {
                return Err(dialer.unusable("does not speak Redis's protocol; check the port"));
            }
        }
        Ok(connection)
    }

    /// Sends nothing if the database is already selected, so database 0 needs no `SELECT`.
    pub fn try_select(&mut self, database: u32) -> Outcome<Result<(), Fault>> {
        if database != self.database {
            if let Err(fault) = self.call(cmd("SELECT").arg(database).take())? {
                return Ok(Err(fault));
            }
            self.database = database;
        }
        Ok(Ok(()))
    }

    pub fn select(&mut self, database: u32) -> Outcome {
        self.try_select(database)?.map_err(|refusal| {
            self.dialer.unusable(format_args!("cannot select database {database}: {refusal}"))
        })
    }

    pub fn call(&mut self, command: Cmd) -> Outcome<Reply> {
        Ok(self.pipeline(&[command])?.remove(0))
    }

    /// Returns a reply for each command. The commands must only read, since some may be sent twice.
    pub fn pipeline(&mut self, commands: &[Cmd]) -> Outcome<Vec<Reply>> {
        let mut replies = Vec::with_capacity(commands.len());
        while replies.len() < commands.len() {
            let unanswered = &commands[replies.len()..];
            replies.extend(self.exchange(unanswered).map_err(|it| self.dialer.explain(&it))?);
            match replies.last() {
                Some(Err(Fault::TooLarge)) => replies.resize(commands.len(), Err(Fault::TooLarge)),
                Some(Err(Fault::Garbled)) => {}
                _ => break,
            }
            // The rest of that reply is still on its way, and only a new connection is rid of it.
            // The old one is closed first, so that the source frees what it has yet to send.
            self.socket = Box::new(io::empty());
            let database = self.database;
            *self = Self::open(self.dialer)?;
            self.select(database)?;
        }
        for reply in &replies {
            if let Err(Fault::Refused(error)) = reply {
                self.check_can_go_on(error)?;
            }
        }
        Ok(replies)
    }

    /// Sends the commands, and reads replies up to the first that is too large or garbled.
    fn exchange(&mut self, commands: &[Cmd]) -> io::Result<Vec<Reply>> {
        let mut request = Vec::new();
        commands.iter().for_each(|command| command.write_packed_command(&mut request));
        self.socket.write_all(&request).and_then(|()| self.socket.flush())?;

        let mut input = Input { bytes: (&mut self.socket).take(MAX_REPLY_BYTES), failure: None };
        let mut replies = Vec::with_capacity(commands.len());
        for _ in commands {
            match self.parser.parse_value(&mut input) {
                Ok(Value::ServerError(error)) => {
                    let text = format!("{} {}", error.code(), error.details().unwrap_or_default());
                    replies.push(Err(Fault::Refused(text.chars().take(MAX_ERROR_CHARS).collect())));
                }
                Ok(value) => replies.push(Ok(value)),
                Err(error) => {
                    replies.push(Err(match input.failure.take() {
                        Some(failure) => return Err(failure),
                        None if input.bytes.limit() == 0 => Fault::TooLarge,
                        None if error.is_io_error() => {
                            return Err(io::ErrorKind::UnexpectedEof.into());
                        }
                        None => Fault::Garbled,
                    }));
                    break;
                }
            }
        }
        self.received_bytes = (MAX_REPLY_BYTES - input.bytes.limit()) as usize;
        Ok(replies)
    }

    /// Fails if an error concerns the whole source, and not one key or command.
    fn check_can_go_on(&self, error: &str) -> Outcome {
        Err(match error.split(' ').next().unwrap_or_default() {
            "NOAUTH" => self.dialer.unusable(format_args!(
                "needs a password; give it in {PASSWORD_VARIABLE}, or in the URL"
            )),
            "MOVED" | "ASK" | "CLUSTERDOWN" => self.dialer.unusable(IS_A_CLUSTER_NODE),
            "DENIED" => self.dialer.unusable(format_args!("answers: {error}")),
            "LOADING" | "BUSY" | "MASTERDOWN" | "TRYAGAIN" => {
                self.dialer.unavailable(format_args!("answers: {error}"))
            }
            _ if error.starts_with(TOO_MANY_CLIENTS) => {
                self.dialer.unavailable("has too many clients")
            }
            _ => return Ok(()),
        })
    }
}

/// Never quotes the error, which may itself quote the password.
fn explain_refused_login(error: &str) -> &'static str {
    if error.starts_with("DENIED") {
        "is in protected mode, and takes connections only from its own machine"
    } else if error.starts_with(TOO_MANY_CLIENTS) {
        "has too many clients"
    } else if error.contains("without any password") || error.contains("no password is set") {
        "has no password, and one was given"
    } else {
        "refuses the user or the password"
    }
}

/// What the parser reads. The parser wraps errors in its own, so the socket's is kept here.
struct Input<R> {
    bytes: io::Take<R>,
    failure: Option<io::Error>,
}

impl<R: Read> Read for Input<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            match self.bytes.read(buffer) {
                // A read with a timeout is interrupted when the process resumes after Ctrl-Z.
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(self.failure.insert(error).kind().into()),
                count => return count,
            }
        }
    }
}
