//! CONFIG. A node takes its settings as flags, so little can be set here. Only the slow log's
//! two settings and `notify-keyspace-events` have any effect. That one holds for the whole cluster, and so
//! is a record.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::client::Client;
use super::plan::Plan;
use super::server::Server;
use crate::data::commands::Command;
use crate::data::commands::arguments::lowercase;
use crate::data::commands::messages::NOTIFICATIONS_SETTING;
use crate::data::events::Notifications;
use crate::data::glob::Glob;
use crate::data::{OK, Reply, canonical_integer, excerpt};
use crate::gate::slow_log::MAX_CAPACITY;
use crate::types::{Database, MAX_KEY_BYTES, MAX_VALUE_BYTES};

/// The node's own reply, and the arguments of a call that reads or writes the cluster's setting.
type Outcome = Result<(Reply, Option<Vec<Bytes>>), Reply>;

/// The settings that only tune how Redis lays values out in memory, with Redis's defaults. Each may
/// also be spelt with `ziplist` for `listpack`. They change nothing here. A node remembers them until it
/// restarts, for programs that read them back.
const ENCODINGS: [(&str, i64); 12] = [
    ("hash-max-listpack-entries", 128),
    ("hash-max-listpack-value", 64),
    ("hll-sparse-max-bytes", 3000),
    ("list-compress-depth", 0),
    ("list-max-listpack-size", -2),
    ("set-max-intset-entries", 512),
    ("set-max-listpack-entries", 128),
    ("set-max-listpack-value", 64),
    ("stream-node-max-bytes", 4096),
    ("stream-node-max-entries", 100),
    ("zset-max-listpack-entries", 128),
    ("zset-max-listpack-value", 64),
];

const SLOW_THRESHOLD: &str = "slowlog-log-slower-than";
const SLOW_CAPACITY: &str = "slowlog-max-len";

/// What Ratchet does, in the words of Redis's settings.
fn facts(server: &Server) -> [(&'static str, String); 8] {
    [
        ("appendonly", "yes".into()),
        ("databases", Database::COUNT.to_string()),
        ("maxclients", server.gate.limits.max_connections.to_string()),
        ("maxmemory", "0".into()),
        ("maxmemory-policy", "noeviction".into()),
        ("proto-max-bulk-len", MAX_VALUE_BYTES.to_string()),
        ("save", String::new()),
        ("timeout", "0".into()),
    ]
}

pub fn config(
    server: &Server,
    client: &Client,
    command: &'static Command,
    arguments: &[Bytes],
) -> Plan {
    match run(server, arguments) {
        Ok((own, Some(arguments))) => Plan::Joint(own, client.call(command, arguments)),
        Ok((reply, None)) | Err(reply) => reply.into(),
    }
}

fn run(server: &Server, arguments: &[Bytes]) -> Outcome {
    const FORMS: &[&str] =
        &["GET <pattern> [<pattern> ...]", "SET <name> <value> [<name> <value> ...]", "RESETSTAT"];
    let subcommand = lowercase(&arguments[0]);
    match (&*subcommand, &arguments[1..]) {
        ("help", []) => Ok((Reply::help("CONFIG", FORMS), None)),
        ("get", patterns @ [_, ..]) => get(server, patterns),
        ("set", pairs @ [_, _, ..]) => set(server, pairs),
        ("resetstat", []) => {
            server.statistics.reset(server.registry.total());
            Ok((OK, None))
        }
        ("rewrite", []) => Err(Reply::error("ERR The server is running without a config file")),
        ("help" | "get" | "set" | "resetstat" | "rewrite", _) => {
            Err(Reply::wrong_arity(&format!("config|{subcommand}")))
        }
        _ => Err(Reply::unknown_subcommand(&arguments[0], "CONFIG")),
    }
}

fn get(server: &Server, patterns: &[Bytes]) -> Outcome {
    let short = patterns.iter().filter(|it| it.len() <= MAX_KEY_BYTES).take(64);
    let globs: Vec<_> = short.map(|it| Glob::new(&it.to_ascii_lowercase())).collect();
    let mut settings: BTreeMap<_, _> =
        facts(server).map(|(name, value)| (name.to_owned(), value)).into();
    let log = &server.gate.slow_log;
    let threshold = log.threshold_micros().map_or("-1".into(), |micros| micros.to_string());
    settings.extend([
        (SLOW_THRESHOLD.into(), threshold),
        (SLOW_CAPACITY.into(), log.capacity().to_string()),
    ]);
    for (name, default) in ENCODINGS {
        let value = server.encodings.lock().get(name).copied().unwrap_or(default);
        settings.extend(
            [name.to_string(), name.replace("listpack", "ziplist")]
                .map(|it| (it, value.to_string())),
        );
    }
    let is_wanted = |name: &str| globs.iter().any(|glob| glob.matches(name.as_bytes()));
    let settings = settings.into_iter().filter(|(name, _)| is_wanted(name));
    let own = Reply::Map(settings.map(|(name, it)| (Reply::bulk(name), Reply::bulk(it))).collect());
    Ok((own, is_wanted(NOTIFICATIONS_SETTING).then(|| vec!["get".into()])))
}

/// Sets all or none. A fact can be set only to what it is.
fn set(server: &Server, pairs: &[Bytes]) -> Outcome {
    let (facts, mut changed, mut call) = (facts(server), BTreeMap::new(), None);
    let (mut threshold, mut capacity) = (None, None);
    for pair in pairs.chunks(2) {
        let [given, value] = pair else { return Err(Reply::syntax_error()) };
        let name = lowercase(given).replace("ziplist", "listpack");
        let failure = |cause: &str| {
            Reply::error(format_args!(
                "ERR CONFIG SET failed (possibly related to argument '{}') - {cause}",
                excerpt(given)
            ))
        };
        let number = || {
            canonical_integer(value)
                .ok_or_else(|| failure("argument couldn't be parsed into an integer"))
        };
        match (ENCODINGS.iter().find(|it| it.0 == name), facts.iter().find(|it| it.0 == name)) {
            _ if name == NOTIFICATIONS_SETTING => {
                Notifications::parse(value).map_err(failure)?;
                call = Some(vec!["set".into(), value.clone()]);
            }
            // A negative one turns the log off.
            _ if name == SLOW_THRESHOLD => threshold = Some(u64::try_from(number()?).ok()),
            _ if name == SLOW_CAPACITY => {
                let entries = usize::try_from(number()?).ok().filter(|&it| it <= MAX_CAPACITY);
                let bounds = format!("argument must be between 0 and {MAX_CAPACITY} inclusive");
                capacity = Some(entries.ok_or_else(|| failure(&bounds))?);
            }
            (Some(&(name, _)), _) => drop(changed.insert(name, number()?)),
            (_, Some((_, fact))) if value.eq_ignore_ascii_case(fact.as_bytes()) => {}
            (_, Some((_, fact))) => {
                return Err(failure(&format!(
                    "in Ratchet it is '{fact}', and cannot be changed here"
                )));
            }
            (None, None) => {
                return Err(failure(
                    "Ratchet has no such setting; a node takes its settings as flags",
                ));
            }
        }
    }
    server.encodings.lock().extend(changed);
    threshold.inspect(|&micros| server.gate.slow_log.set_threshold_micros(micros));
    capacity.inspect(|&entries| server.gate.slow_log.set_capacity(entries));
    Ok((OK, call))
}
