//! What clients send as they connect.

use bytes::Bytes;

use super::multi;
use super::plan::{integer, lowercase};
use super::reply::{OK, Reply, Version, excerpt};
use super::session::Session;
use crate::cad::canonical_integer;
use crate::gate::{Credential, Right};

/// The release whose commands these are. Clients choose features by it.
pub const REDIS_VERSION: &str = "7.2.0";
const MAX_NAME_BYTES: usize = 1024;

type Outcome = Result<Reply, Reply>;

pub fn ping(_: &mut Session, arguments: &[Bytes]) -> Outcome {
    match arguments {
        [] => Ok(Reply::Status("PONG")),
        [text] => Ok(Reply::Bulk(text.clone())),
        _ => Err(Reply::wrong_arity("ping")),
    }
}

pub fn select(_: &mut Session, arguments: &[Bytes]) -> Outcome {
    match integer(&arguments[0])? {
        0 => Ok(OK),
        _ => Err(Reply::error("ERR DB index is out of range")),
    }
}

pub fn auth(session: &mut Session, arguments: &[Bytes]) -> Outcome {
    match arguments {
        [_] if session.server.gate.tokens.is_none() => Err(Reply::error(
            "ERR AUTH <password> called without any password configured for the default user. Are \
             you sure your configuration is correct?",
        )),
        [token] => sign_in(session, b"default", token),
        [user, token] => sign_in(session, user, token),
        _ => Err(Reply::syntax_error()),
    }
}

fn sign_in(session: &mut Session, user: &[u8], token: &[u8]) -> Outcome {
    let credential = Some(Credential::new(token));
    let right = session.server.gate.right(credential);
    if right == Right::None || user != b"default" {
        return Err(Reply::error("WRONGPASS invalid username-password pair or user is disabled."));
    }
    (session.credential, session.right) = (credential, right);
    Ok(OK)
}

pub fn hello(session: &mut Session, arguments: &[Bytes]) -> Outcome {
    let version = match arguments.first().map(|it| canonical_integer(it)) {
        None => session.version,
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
            ("auth", [user, token, rest @ ..]) => sign_in(session, user, token).map(|_| rest)?,
            ("setname", [given, rest @ ..]) => (name.replace(given), rest).1,
            _ => {
                return Err(Reply::error(format_args!(
                    "ERR Syntax error in HELLO option '{}'",
                    excerpt(option)
                )));
            }
        };
    }
    if session.right == Right::None {
        return Err(Reply::error(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO \
             AUTH <user> <pass> option can be used to authenticate the client and select the RESP \
             protocol version at the same time",
        ));
    }
    name.map(|name| rename(session, name)).transpose()?;
    session.version = version;
    Ok(Reply::Map(vec![
        ("server", Reply::bulk("redis")),
        ("version", Reply::bulk(REDIS_VERSION)),
        ("proto", Reply::Integer(version as i64)),
        ("id", Reply::Integer(session.id as i64)),
        ("mode", Reply::bulk("standalone")),
        ("role", Reply::bulk("master")),
        ("modules", Reply::Array(Vec::new())),
    ]))
}

fn rename(session: &mut Session, name: &Bytes) -> Outcome {
    if name.len() > MAX_NAME_BYTES || !name.iter().all(u8::is_ascii_graphic) {
        return Err(Reply::error(
            "ERR Client names cannot contain spaces, newlines or special characters.",
        ));
    }
    session.name = Some(name.clone()).filter(|name| !name.is_empty());
    Ok(OK)
}

pub fn client(session: &mut Session, arguments: &[Bytes]) -> Outcome {
    match (&*lowercase(&arguments[0]), &arguments[1..]) {
        ("setname", [name]) => rename(session, name),
        ("getname", []) => Ok(session.name.clone().map_or(Reply::Null, Reply::Bulk)),
        ("id", []) => Ok(Reply::Integer(session.id as i64)),
        // Nothing is ever evicted, and nothing shows a library's name.
        ("setinfo", [_, _]) | ("no-evict" | "no-touch", [_]) => Ok(OK),
        ("info" | "list", []) => {
            let name = String::from_utf8_lossy(session.name.as_deref().unwrap_or_default());
            Ok(Reply::Text(format!(
                "id={} name={name} db=0 user=default resp={}\n",
                session.id, session.version as u8
            )))
        }
        (known @ ("setname" | "getname" | "id" | "setinfo"), _) => {
            Err(Reply::wrong_arity(&format!("client|{known}")))
        }
        _ => Err(Reply::unknown_subcommand(&arguments[0], "CLIENT")),
    }
}

pub fn reset(session: &mut Session, arguments: &[Bytes]) -> Outcome {
    (session.name, session.version, session.credential) = (None, Version::Two, None);
    session.right = session.server.gate.right(None);
    multi::unwatch(session, arguments).map(|_| Reply::Status("RESET"))
}
