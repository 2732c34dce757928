//! CLIENT, which is about this node's connections only.

use std::sync::Arc;

use bytes::Bytes;

use super::client::Client;
use super::greeting::{checked_name, rename};
use super::registry::{Doings, Registration};
use super::server::Server;
use crate::data::commands::arguments::{integer, lowercase};
use crate::data::rights::Denial;
use crate::data::{OK, Reply, canonical_integer, excerpt};

type Outcome = Result<Reply, Reply>;

const FORMS: &[&str] = &[
    "GETNAME",
    "ID",
    "INFO",
    "KILL <ip:port>",
    "KILL [ID <id>] [ADDR <ip:port>] [LADDR <ip:port>] [TYPE <type>] [USER <name>] [SKIPME (YES|NO)]",
    "LIST [TYPE <type> | ID <id> [<id> ...]]",
    "NO-EVICT (ON|OFF)",
    "NO-TOUCH (ON|OFF)",
    "REPLY (ON|OFF|SKIP)",
    "SETINFO (LIB-NAME|LIB-VER) <value>",
    "SETNAME <name>",
    "UNBLOCK <id> [TIMEOUT|ERROR]",
];

pub fn client(server: &Server, client: &mut Client, arguments: &[Bytes]) -> Outcome {
    let subcommand = lowercase(&arguments[0]);
    match (&*subcommand, &arguments[1..]) {
        ("help", []) => Ok(Reply::help("CLIENT", FORMS)),
        ("setname", [name]) => rename(client, name),
        ("getname", []) => Ok(Reply::optional(client.name.clone())),
        ("id", []) => Ok(Reply::count(client.id)),
        ("setinfo", [attribute, value]) => set_info(client, attribute, value),
        // Nothing is ever evicted.
        ("no-evict" | "no-touch", [switch]) => match &*lowercase(switch) {
            "on" | "off" => Ok(OK),
            _ => Err(Reply::syntax_error()),
        },
        ("reply", [mode]) => {
            client.muted_replies = match &*lowercase(mode) {
                "on" => 0,
                "off" => u64::MAX,
                // This command, and the next.
                "skip" => client.muted_replies.max(2),
                _ => return Err(Reply::syntax_error()),
            };
            Ok(OK)
        }
        ("info", []) => Ok(Reply::Text(
            server.registry.get(client.id).map(|it| describe(&it)).unwrap_or_default(),
        )),
        ("list", options) => list(server, client, options),
        ("kill", filters @ [_, ..]) => {
            may_disturb(client, "client|kill").and_then(|()| kill(server, client, filters))
        }
        ("unblock", [id, reason @ ..]) => {
            may_disturb(client, "client|unblock").and_then(|()| unblock(server, client, id, reason))
        }
        (
            "help" | "setname" | "getname" | "id" | "setinfo" | "no-evict" | "no-touch" | "info"
            | "kill" | "unblock" | "reply",
            _,
        ) => Err(Reply::wrong_arity(&format!("client|{subcommand}"))),
        _ => Err(Reply::unknown_subcommand(&arguments[0], "CLIENT")),
    }
}

/// Refuses a user that only reads, and logs the act of any other.
fn may_disturb(client: &Client, act: &'static str) -> Result<(), Reply> {
    if !client.user().is_some_and(|user| user.rights.admin || user.rights.writes_anything()) {
        return Err(Denial::Command(act).into());
    }
    client.log(act);
    Ok(())
}

/// A client sees the connections of its own user, or all if it administers.
fn is_visible(connection: &Registration, client: &Client) -> bool {
    let owner = connection.doings.lock().client.user().cloned();
    client.user().is_some_and(|user| match owner {
        Some(owner) => user.oversees(&owner.name),
        None => user.rights.admin || user.is_anonymous,
    })
}

fn visible(server: &Server, client: &Client) -> Vec<(u64, Arc<Registration>)> {
    server.registry.all().into_iter().filter(|(_, it)| is_visible(it, client)).collect()
}

fn set_info(client: &mut Client, attribute: &[u8], value: &Bytes) -> Outcome {
    let field = match &*lowercase(attribute) {
        "lib-name" => &mut client.library,
        "lib-ver" => &mut client.library_version,
        _ => {
            return Err(Reply::error(format_args!(
                "ERR Unrecognized option '{}'",
                excerpt(attribute)
            )));
        }
    };
    *field = checked_name(value, &format!("{}", excerpt(attribute)))?;
    Ok(OK)
}

/// One line, with the fields of Redis's that mean something here, and those that libraries require.
fn describe(registration: &Registration) -> String {
    let Doings { client, last_command, active_at, queued } = registration.doings.lock().clone();
    let text = |name: &Option<Bytes>| {
        String::from_utf8_lossy(name.as_deref().unwrap_or_default()).into_owned()
    };
    let flags = match queued {
        _ if registration.is_blocked() => "b",
        _ if client.is_subscriber() => "P",
        Some(_) => "x",
        None => "N",
    };
    let fields = [
        ("id", client.id.to_string()),
        ("addr", registration.addresses.remote.to_string()),
        ("laddr", registration.addresses.local.to_string()),
        ("name", text(&client.name)),
        ("age", registration.opened_at.elapsed().as_secs().to_string()),
        ("idle", active_at.elapsed().as_secs().to_string()),
        ("flags", flags.into()),
        ("db", client.database.to_string()),
        ("sub", client.subscriptions[0].to_string()),
        ("psub", client.subscriptions[1].to_string()),
        ("ssub", client.subscriptions[2].to_string()),
        ("multi", queued.map_or(-1, |count| count as i64).to_string()),
        ("cmd", last_command.into()),
        ("user", client.user_name().into()),
        ("resp", (client.version as u8).to_string()),
        ("lib-name", text(&client.library)),
        ("lib-ver", text(&client.library_version)),
    ];
    fields.map(|(name, value)| format!("{name}={value}")).join(" ") + "\n"
}

/// Tells the connections of a type. None is a master's or a replica's.
fn of_type(kind: &[u8]) -> Result<impl Fn(&Registration) -> bool + use<>, Reply> {
    let subscribes = match &*lowercase(kind) {
        "normal" => Some(false),
        "pubsub" => Some(true),
        "master" | "slave" | "replica" => None,
        _ => return Err(Reply::error(format_args!("ERR Unknown client type '{}'", excerpt(kind)))),
    };
    Ok(move |it: &Registration| Some(it.doings.lock().client.is_subscriber()) == subscribes)
}

fn list(server: &Server, client: &Client, options: &[Bytes]) -> Outcome {
    let mut all = visible(server, client);
    match (options.first().map(|it| lowercase(it)).as_deref(), options) {
        (None, _) => {}
        (Some("type"), [_, kind]) => {
            let is_wanted = of_type(kind)?;
            all.retain(|(_, it)| is_wanted(it));
        }
        (Some("id"), [_, ids @ ..]) if !ids.is_empty() => {
            let ids = ids
                .iter()
                .map(|id| canonical_integer(id))
                .collect::<Option<std::collections::BTreeSet<_>>>();
            let ids = ids.ok_or_else(|| Reply::error("ERR Invalid client ID"))?;
            all.retain(|&(id, _)| ids.contains(&(id as i64)));
        }
        _ => return Err(Reply::syntax_error()),
    }
    Ok(Reply::Text(all.iter().map(|(_, it)| describe(it)).collect()))
}

fn kill(server: &Server, client: &mut Client, filters: &[Bytes]) -> Outcome {
    let (mut victims, mut skips_me) = (visible(server, client), filters.len() > 1);
    let mut keep =
        |wanted: &dyn Fn(u64, &Registration) -> bool| victims.retain(|(id, it)| wanted(*id, it));
    for filter in filters.chunks(2) {
        match (&*lowercase(&filter[0]), filter.get(1)) {
            (_, None) if filters.len() == 1 => {
                keep(&|_, it| it.addresses.remote.to_string() == filter[0])
            }
            ("addr", Some(address)) => keep(&|_, it| it.addresses.remote.to_string() == *address),
            ("laddr", Some(address)) => keep(&|_, it| it.addresses.local.to_string() == *address),
            ("id", Some(id)) => {
                let wanted = canonical_integer(id).filter(|&id| id > 0);
                let wanted =
                    wanted.ok_or_else(|| Reply::error("ERR client-id should be greater than 0"))?;
                keep(&|id, _| id == wanted as u64);
            }
            ("type", Some(kind)) => {
                let is_wanted = of_type(kind)?;
                keep(&|_, it| is_wanted(it));
            }
            ("user", Some(name))
                if str::from_utf8(name).is_ok_and(|it| server.gate.access.has_user(it)) =>
            {
                keep(&|_, it| it.doings.lock().client.user_name() == *name)
            }
            ("user", Some(name)) => {
                return Err(Reply::error(format_args!("ERR No such user '{}'", excerpt(name))));
            }
            ("skipme", Some(choice)) if ["yes", "no"].contains(&&*lowercase(choice)) => {
                skips_me = lowercase(choice) == "yes";
            }
            _ => return Err(Reply::syntax_error()),
        }
    }
    let mut end = |id| match id == client.id {
        // It gets its reply first.
        true => {
            client.is_leaving = !skips_me;
            !skips_me
        }
        false => server.registry.kill(id),
    };
    match (victims.into_iter().filter(|&(id, _)| end(id)).count(), filters.len()) {
        (0, 1) => Err(Reply::error("ERR No such client")),
        (_, 1) => Ok(OK),
        (killed, _) => Ok(Reply::count(killed)),
    }
}

fn unblock(server: &Server, client: &Client, id: &[u8], reason: &[Bytes]) -> Outcome {
    let reply = match reason.iter().map(|it| lowercase(it)).collect::<Vec<_>>().as_slice() {
        [] => Reply::NullArray,
        [reason] if reason == "timeout" => Reply::NullArray,
        [reason] if reason == "error" => {
            Reply::error("UNBLOCKED client unblocked via CLIENT UNBLOCK")
        }
        [_] => return Err(Reply::error("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR")),
        _ => return Err(Reply::subcommand_syntax_error(b"unblock", "CLIENT")),
    };
    let connection = server.registry.get(integer(id)? as u64).filter(|it| is_visible(it, client));
    Ok(Reply::flag(connection.is_some_and(|it| it.unblock(reply))))
}
