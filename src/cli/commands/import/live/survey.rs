//! Finds out what kind of server the source is, and which of its databases have keys.
//!
//! `INFO` tells both. Where that is refused, `HELLO` tells the kind, and the databases are tried one
//! by one. `CONFIG`, which most hosted services refuse, is never needed.

use std::collections::BTreeMap;

use redis::{Value, cmd};

use super::connection::{Connection, IS_A_CLUSTER_NODE};
use super::reply::{self, Fault, Record};
use crate::cli::commands::Outcome;
use crate::cli::commands::output::note;
use crate::client::Database;

/// Ends the search for databases, should a proxy accept any number.
const MAX_TRIED_DATABASES: u32 = 1024;

/// A database of the source, and the one in Ratchet that it goes to.
#[derive(Clone, Copy)]
pub struct Route {
    pub from: u32,
    /// `None` for a database past Ratchet's last.
    pub to: Option<Database>,
}

/// A database that has keys, and that the source does not let this client select.
pub struct Closed {
    pub database: u32,
    pub keys: u64,
    pub refusal: Fault,
}

pub struct Survey {
    pub routes: Vec<Route>,
    pub closed: Vec<Closed>,
    /// Ratchet's databases that should end up like the source's, even where those are empty.
    pub targets: Vec<Database>,
    /// How many keys the routes have, if the source tells.
    pub keys: Option<u64>,
}

/// Ratchet's database of the same number.
pub fn namesake(database: u32) -> Option<Database> {
    u8::try_from(database).ok()?.try_into().ok()
}

impl Survey {
    /// `only` names the one database to copy, and where to.
    pub fn take(source: &mut Connection, only: Option<(u32, Database)>) -> Outcome<Self> {
        let info = source.call(cmd("INFO"))?.and_then(reply::bytes).unwrap_or_default();
        let info = String::from_utf8_lossy(&info);
        check_is_standalone(source, &info)?;
        if let Some((from, to)) = only {
            source.select(from)?;
            let (routes, keys) = (vec![Route { from, to: Some(to) }], size(source)?);
            return Ok(Self { routes, closed: Vec::new(), targets: vec![to], keys });
        }

        let sizes = match info.contains("# Keyspace") {
            true => listed_sizes(&info),
            false => tried_sizes(source)?,
        };
        let targets = Database::all().collect();
        let mut survey = Self { routes: Vec::new(), closed: Vec::new(), targets, keys: Some(0) };
        for (from, keys) in sizes {
            if let Err(refusal) = source.try_select(from)? {
                survey.closed.push(Closed { database: from, keys: keys.unwrap_or(1), refusal });
                survey.targets.retain(|&it| Some(it) != namesake(from));
            } else {
                survey.routes.push(Route { from, to: namesake(from) });
                survey.keys = survey.keys.zip(keys).map(|(sum, keys)| sum.saturating_add(keys));
            }
        }
        Ok(survey)
    }
}

/// Function libraries are not keys, and are left behind. A source that refuses to list them is passed over.
pub fn mention_functions(source: &mut Connection) -> Outcome {
    let libraries = source.call(cmd("FUNCTION").arg("LIST").take())?;
    if matches!(libraries, Ok(Value::Array(libraries)) if !libraries.is_empty()) {
        note(
            "warning: the source's function libraries are not copied; `FUNCTION LIST WITHCODE` \
             there gives their text, for `FUNCTION LOAD` here",
        );
    }
    Ok(())
}

fn check_is_standalone(source: &mut Connection, info: &str) -> Outcome {
    let field = |name: &str| info.lines().find_map(|it| it.strip_prefix(name)?.strip_prefix(':'));
    // It could be the cluster itself, where storing a collection's first page would destroy the rest.
    if field("ratchet_version").is_some() {
        return Err(source.dialer.unusable("is Ratchet; copy it with `ratchet export`"));
    }
    let mode = match field("redis_mode").or(field("server_mode")) {
        Some(mode) => mode.as_bytes().to_vec().into(),
        None => {
            let hello = source.call(cmd("HELLO").arg(2).take())?.and_then(Record::parse);
            hello.and_then(|mut it| reply::bytes(it.required("mode")?)).unwrap_or_default()
        }
    };
    match &mode[..] {
        b"cluster" => Err(source.dialer.unusable(IS_A_CLUSTER_NODE)),
        b"sentinel" => Err(source.dialer.unusable(
            "is a Sentinel, which has no keys; import from the server that it names in reply to \
             `SENTINEL GET-MASTER-ADDR-BY-NAME`",
        )),
        _ => Ok(()),
    }
}

/// From lines such as `db3:keys=12,expires=0`. Database 0 is always among them, since the `INFO` of
/// a proxy may list nothing.
fn listed_sizes(info: &str) -> BTreeMap<u32, Option<u64>> {
    let listed = info.lines().filter_map(|line| {
        let (database, rest) = line.strip_prefix("db")?.split_once(":keys=")?;
        Some((database.parse().ok()?, rest.split(',').next()?.parse().ok()))
    });
    [(0, Some(0))].into_iter().chain(listed).collect()
}

/// Selects each database in turn, until the source refuses one.
fn tried_sizes(source: &mut Connection) -> Outcome<BTreeMap<u32, Option<u64>>> {
    let mut sizes = BTreeMap::new();
    for database in 0..MAX_TRIED_DATABASES {
        match source.try_select(database)? {
            Ok(()) => drop(sizes.insert(database, size(source)?)),
            Err(refusal) if refusal.says("ERR DB index is out of range") => return Ok(sizes),
            Err(_) => break,
        }
    }
    note(format_args!(
        "warning: the source does not list its databases, and any from number {} on are not read",
        sizes.len()
    ));
    Ok(sizes)
}

/// The number of keys in the selected database, if the source tells.
fn size(source: &mut Connection) -> Outcome<Option<u64>> {
    Ok(source.call(cmd("DBSIZE"))?.and_then(reply::number).ok())
}
