//! COMMAND, INFO, CONFIG GET and TIME.

use bytes::Bytes;

use super::greeting::REDIS_VERSION;
use super::plan::Plan;
use super::server::Server;
use crate::data::commands::arguments::lowercase;
use crate::data::commands::{COMMANDS, Class, Command};
use crate::data::glob::Glob;
use crate::data::{Call, Reply};
use crate::types::{Database, MAX_KEY_BYTES, MAX_VALUE_BYTES};

type Outcome = Result<Reply, Reply>;

pub fn command(arguments: &[Bytes]) -> Outcome {
    let all = |show: fn(&Command) -> Reply| Ok(Reply::Array(COMMANDS.iter().map(show).collect()));
    let Some((subcommand, names)) = arguments.split_first() else { return all(describe) };
    match (&*lowercase(subcommand), names) {
        ("count", []) => Ok(Reply::count(COMMANDS.len())),
        ("list", []) => all(|command| Reply::bulk(command.name)),
        ("info", []) => all(describe),
        ("info", _) => {
            let known = names.iter().take(COMMANDS.len()).map(|name| Command::named(name));
            Ok(Reply::Array(known.map(|it| it.map_or(Reply::Null, describe)).collect()))
        }
        // Refused this, redis-cli falls back on its own help.
        _ => Err(Reply::unknown_subcommand(subcommand, "COMMAND")),
    }
}

fn describe(command: &Command) -> Reply {
    let flag = Reply::status(match command.class {
        Class::Open => "no_auth",
        class if class.writes() => "write",
        _ => "readonly",
    });
    let head = [Reply::bulk(command.name), Reply::Integer(command.arity), Reply::Array(vec![flag])];
    // Categories, tips, specifications of keys, and subcommands.
    let none = std::iter::repeat_n(Reply::Array(Vec::new()), 4);
    Reply::Array(head.into_iter().chain(command.keys.map(Reply::Integer)).chain(none).collect())
}

pub fn config(server: &Server, arguments: &[Bytes]) -> Outcome {
    let globs: Vec<_> = match (&*lowercase(&arguments[0]), &arguments[1..]) {
        ("get", []) => return Err(Reply::wrong_arity("config|get")),
        ("get", patterns) => {
            let short = patterns.iter().filter(|it| it.len() <= MAX_KEY_BYTES).take(64);
            short.map(|it| Glob::new(&it.to_ascii_lowercase())).collect()
        }
        _ => {
            return Err(Reply::error(
                "ERR only CONFIG GET is supported; a node takes its settings as flags",
            ));
        }
    };
    let settings = [
        ("appendonly", "yes".into()),
        ("databases", Database::COUNT.to_string()),
        ("maxclients", server.gate.limits.max_connections.to_string()),
        ("maxmemory", "0".into()),
        ("maxmemory-policy", "noeviction".into()),
        ("notify-keyspace-events", String::new()),
        ("proto-max-bulk-len", MAX_VALUE_BYTES.to_string()),
        ("save", String::new()),
        ("timeout", "0".into()),
    ];
    let wanted =
        settings.into_iter().filter(|it| globs.iter().any(|glob| glob.matches(it.0.as_bytes())));
    Ok(Reply::fields(wanted.map(|(name, value)| (name, Reply::bulk(value)))))
}

/// `keyspace` is the call that counts the keys.
pub fn info(server: &Server, wanted: &[Bytes], keyspace: Call) -> Plan {
    let status = server.node.status();
    let section = |name, fields: &[(&str, String)]| {
        (
            name,
            fields.iter().map(|(field, value)| format!("{field}:{value}\r\n")).collect::<String>(),
        )
    };
    let sections = [
        section(
            "Server",
            &[
                ("redis_version", REDIS_VERSION.into()),
                ("ratchet_version", env!("CARGO_PKG_VERSION").into()),
                ("redis_mode", "standalone".into()),
                ("process_id", std::process::id().to_string()),
                ("uptime_in_seconds", server.started.elapsed().as_secs().to_string()),
            ],
        ),
        section("Clients", &[("connected_clients", server.gate.connections().to_string())]),
        section("Memory", &[("maxmemory", "0".into()), ("maxmemory_policy", "noeviction".into())]),
        section("Persistence", &[("loading", "0".into())]),
        // Every node takes writes.
        section("Replication", &[("role", "master".into())]),
        section("Cluster", &[("cluster_enabled", "0".into())]),
        section(
            "Ratchet",
            &[
                ("node_id", server.node.id().to_string()),
                ("node_role", format!("{:?}", status.role).to_lowercase()),
                ("leader", status.leader.map(|id| id.to_string()).unwrap_or_default()),
                ("cluster_version", server.node.cluster_version().to_string()),
                ("active", u8::from(status.active).to_string()),
                ("durable_index", status.durable_index.to_string()),
            ],
        ),
    ];
    let asks_for = |name: &str| wanted.iter().any(|it| it.eq_ignore_ascii_case(name.as_bytes()));
    let all = wanted.is_empty() || ["default", "all", "everything"].into_iter().any(asks_for);
    let shown = sections.iter().filter(|it| all || asks_for(it.0));
    let text =
        shown.map(|(name, text)| format!("# {name}\r\n{text}")).collect::<Vec<_>>().join("\r\n");
    // A node without a lease may take long to count the keys, and the other sections must not wait.
    match (all && status.active) || asks_for("keyspace") {
        true => Plan::Info(text, keyspace),
        false => Reply::Text(text).into(),
    }
}

/// Cluster time, against which a deadline is held.
pub fn time(server: &Server) -> Reply {
    let micros = server.node.status().cluster_time.0;
    Reply::Array(
        [micros / 1_000_000, micros % 1_000_000].map(|it| Reply::bulk(it.to_string())).into(),
    )
}
