//! The commands with which a client sets up its connection.

use bytes::Bytes;

use super::client::Client;
use super::render::Version;
use super::server::Server;
use crate::data::commands::arguments::{database, lowercase};
use crate::data::commands::{REDIS_VERSION, basics};
use crate::data::{Abort, OK, Reply, canonical_integer, excerpt};
use crate::gate::{Credential, DEFAULT_USER};
use crate::node::Failure;
use crate::types::{Database, Replies};

const MAX_NAME_BYTES: usize = 1024;

type Outcome = Result<Reply, Reply>;

/// PING and ECHO.
pub fn ping(client: &Client, arguments: &[Bytes]) -> Outcome {
    match arguments {
        [] | [_] if client.only_listens() => {
            Ok(Reply::bulks(["pong".into(), arguments.first().cloned().unwrap_or_default()]))
        }
        _ => basics::ping(arguments),
    }
}

pub fn select(server: &Server, client: &mut Client, arguments: &[Bytes]) -> Outcome {
    let database = database(&arguments[0])?;
    if database != Database::FIRST && server.node.has_outdated_member() {
        return Err(Failure::Aborted(Abort::NeedsUpgrade).into());
    }
    client.database = database;
    Ok(OK)
}

/// Changes what this connection's replies wait for. Without an argument, it names the setting.
pub fn replies(client: &mut Client, arguments: &[Bytes]) -> Outcome {
    let mut settings = Replies::NAMES.iter();
    match arguments {
        [] => Ok(settings
            .find(|it| it.1 == client.replies)
            .map_or(Reply::Null, |it| Reply::bulk(it.0))),
        [name] => {
            let unknown = || Reply::error("ERR the settings are durable, safe and early");
            client.replies = settings.find(|it| it.0 == lowercase(name)).ok_or_else(unknown)?.1;
            Ok(OK)
        }
        _ => Err(Reply::wrong_arity("replies")),
    }
}

pub fn auth(server: &Server, client: &mut Client, arguments: &[Bytes]) -> Outcome {
    match arguments {
        [_] if server.gate.access.is_open() => Err(Reply::error(
            "ERR AUTH <password> called without any password configured for the default user. Are \
             you sure your configuration is correct?",
        )),
        [secret] => sign_in(server, client, DEFAULT_USER.as_bytes(), secret),
        [user, secret] => sign_in(server, client, user, secret),
        _ => Err(Reply::syntax_error()),
    }
}

fn sign_in(server: &Server, client: &mut Client, name: &[u8], secret: &[u8]) -> Outcome {
    let refusal = || Reply::error("WRONGPASS invalid username-password pair or user is disabled.");
    // Only within EXEC, which would otherwise try any number of secrets before the delay.
    if !client.penalty.is_zero() {
        return Err(refusal());
    }
    let credential = Credential::new(secret);
    match server.gate.access.authenticate(client.address.ip(), Some(name), credential) {
        Ok(user) => {
            client.credential = Some(credential);
            client.set_user(Some(user), server.replies);
            Ok(OK)
        }
        Err(delay) => {
            client.penalty = delay;
            Err(refusal())
        }
    }
}

pub fn acl(client: &Client, arguments: &[Bytes]) -> Outcome {
    match (&*lowercase(&arguments[0]), arguments.len()) {
        ("whoami", 1) => Ok(Reply::bulk(client.user_name().to_owned())),
        ("help", 1) => Ok(Reply::help("ACL", &["WHOAMI"])),
        _ => Err(Reply::error(format_args!(
            "ERR unknown subcommand '{}'. Ratchet has only ACL WHOAMI; its users are in a file, which \
             `ratchet users` edits",
            excerpt(&arguments[0])
        ))),
    }
}

pub fn hello(server: &Server, client: &mut Client, arguments: &[Bytes]) -> Outcome {
    let version = match arguments.first().map(|it| canonical_integer(it)) {
        None => client.version,
        Some(Some(2)) => Version::Two,
        Some(Some(3)) => Version::Three,
        Some(Some(_)) => return Err(Reply::error("NOPROTO unsupported protocol version")),
        Some(None) => {
            return Err(Reply::error("ERR Protocol version is not an integer or out of range"));
        }
    };
    let (mut options, mut name) = (arguments.get(1..).unwrap_or_default(), None);
    while let [option, rest @ ..] = options {
        options = match (&*lowercase(option), rest) {
            ("auth", [user, secret, rest @ ..]) => {
                sign_in(server, client, user, secret).map(|_| rest)?
            }
            ("setname", [given, rest @ ..]) => {
                name.replace(given);
                rest
            }
            _ => {
                return Err(Reply::error(format_args!(
                    "ERR Syntax error in HELLO option '{}'",
                    excerpt(option)
                )));
            }
        };
    }
    if client.user().is_none() {
        return Err(Reply::error(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO \
             AUTH <user> <pass> option can be used to authenticate the client and select the RESP \
             protocol version at the same time",
        ));
    }
    name.map(|name| rename(client, name)).transpose()?;
    client.version = version;
    Ok(Reply::fields([
        ("server", Reply::bulk("redis")),
        ("version", Reply::bulk(REDIS_VERSION)),
        ("proto", Reply::Integer(version as i64)),
        ("id", Reply::Integer(client.id as i64)),
        ("mode", Reply::bulk("standalone")),
        ("role", Reply::bulk("master")),
        ("modules", Reply::Array(Vec::new())),
    ]))
}

pub fn rename(client: &mut Client, name: &Bytes) -> Outcome {
    client.name = checked_name(name, "Client names")?;
    Ok(OK)
}

/// For what stands as one word in `CLIENT LIST`. `None` if it is empty.
pub fn checked_name(name: &Bytes, what: &str) -> Result<Option<Bytes>, Reply> {
    if name.len() > MAX_NAME_BYTES || !name.iter().all(u8::is_ascii_graphic) {
        return Err(Reply::error(format_args!(
            "ERR {what} cannot contain spaces, newlines or special characters."
        )));
    }
    Ok(Some(name.clone()).filter(|name| !name.is_empty()))
}
