//! The commands on whole databases. None of them walks the keys.

use std::fmt::Write as _;

use bytes::Bytes;

use super::Outcome;
use super::arguments::{database, lowercase};
use crate::cad::Write;
use crate::data::events::EventClass::Generic;
use crate::data::{Miss, OK, Reply, View, canonical_integer, catalog};
use crate::types::Database;

pub fn move_key(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let (source, target) = (view.database(), database(&arguments[1])?);
    if source == target {
        return Err(Reply::error("ERR source and destination objects are the same").into());
    }
    let Some((key, stored)) = view.find(&arguments[0])? else { return Ok(Reply::flag(false)) };
    view.select(target);
    if view.get(&key)?.is_some() {
        return Ok(Reply::flag(false));
    }
    view.store(&key, stored)?;
    view.select(source);
    view.delete(&key)?;
    view.notify(Generic, "move_from", key.as_bytes())?;
    view.select(target);
    view.notify(Generic, "move_to", key.as_bytes())?;
    Ok(Reply::flag(true))
}

pub fn swapdb(view: &mut View, arguments: &[Bytes]) -> Outcome {
    for (text, which) in arguments.iter().zip(["first", "second"]) {
        if canonical_integer(text).is_none_or(|number| i32::try_from(number).is_err()) {
            return Err(Reply::error(format_args!("ERR invalid {which} DB index")).into());
        }
    }
    let (one, other) = (database(&arguments[0])?, database(&arguments[1])?);
    if one != other {
        let spaces = (view.locate(one)?.space, view.locate(other)?.space);
        view.relocate(one, spaces.1)?;
        view.relocate(other, spaces.0)?;
    }
    Ok(OK)
}

pub fn dbsize(view: &mut View, _: &[Bytes]) -> Outcome {
    Ok(Reply::Integer(view.census()?.keys as i64))
}

/// The lines of INFO's keyspace section.
pub fn info(view: &mut View, _: &[Bytes]) -> Outcome {
    let (mut lines, time) = (String::new(), view.time()?);
    for database in Database::all() {
        if !view.allows(|rights| rights.may_read(database, b"")) {
            continue;
        }
        view.select(database);
        let census = view.census()?;
        let (keys, expires) = (census.keys, census.expiring);
        let avg_ttl = census.mean_deadline().map_or(0, |mean| mean.since(time).as_millis());
        if keys > 0 {
            let _ =
                write!(lines, "db{database}:keys={keys},expires={expires},avg_ttl={avg_ttl}\r\n");
        }
    }
    Ok(Reply::Text(lines))
}

/// SYNC and ASYNC mean the same: the keys are gone at once, and their disk space comes back later.
pub(super) fn check_flush_options(options: &[Bytes]) -> Result<(), Reply> {
    match options {
        [] => Ok(()),
        [option] if matches!(&*lowercase(option), "sync" | "async") => Ok(()),
        _ => Err(Reply::syntax_error()),
    }
}

pub fn flushdb(view: &mut View, options: &[Bytes]) -> Outcome {
    check_flush_options(options)?;
    flush(view, view.database())?;
    Ok(OK)
}

pub fn flushall(view: &mut View, options: &[Bytes]) -> Outcome {
    check_flush_options(options)?;
    Database::all().try_for_each(|database| flush(view, database))?;
    Ok(OK)
}

/// Gives the database an unused space, and makes an orphan of the old one.
fn flush(view: &mut View, database: Database) -> Result<(), Miss> {
    let old = view.locate(database)?.space;
    let new = catalog::next_space(view.record(&catalog::NEXT_SPACE)?.as_ref());
    view.write(Write::put(catalog::NEXT_SPACE, catalog::value(new.0 + 1), None))?;
    view.write(Write::put(catalog::orphan(old), Bytes::new(), None))?;
    view.relocate(database, new)
}
