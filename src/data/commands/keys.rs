//! The commands on keys of any type.

use bytes::Bytes;

use super::arguments::{database, key, lowercase};
use super::{Class, Error, Outcome};
use crate::data::events::EventClass::Generic;
use crate::data::{Kind, OK, Reply, View, collections, edits, refuse};

pub fn del(view: &mut View, names: &[Bytes]) -> Outcome {
    let mut deleted = 0;
    for name in names {
        if let Some((key, _)) = view.peek(name)? {
            view.remove(&key)?;
            deleted += 1;
        }
    }
    Ok(Reply::Integer(deleted))
}

/// With IFEQ, this releases a lock without a script.
pub fn delex(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let expected = match &arguments[1..] {
        [] => None,
        [option, value] if lowercase(option) == "ifeq" => Some(value),
        _ => return Err(Reply::syntax_error().into()),
    };
    let stored = view.find(&arguments[0])?.map(|(_, stored)| stored);
    if expected.is_some() && edits::string(&stored)? != expected {
        return Ok(Reply::flag(false));
    }
    del(view, &arguments[..1])
}

/// Also TOUCH: nothing is evicted, so there is no time of last use to update.
pub fn exists(view: &mut View, names: &[Bytes]) -> Outcome {
    let mut found = 0;
    for name in names {
        found += i64::from(view.peek(name)?.is_some());
    }
    Ok(Reply::Integer(found))
}

pub fn kind(view: &mut View, arguments: &[Bytes]) -> Outcome {
    Ok(Reply::status(view.peek(&arguments[0])?.map_or("none", |(_, it)| Kind::of(it.kind).name())))
}

pub fn rename(view: &mut View, arguments: &[Bytes]) -> Outcome {
    rename_key(view, arguments, true).map(|_| OK)
}

pub fn renamenx(view: &mut View, arguments: &[Bytes]) -> Outcome {
    rename_key(view, arguments, false).map(Reply::flag)
}

/// Returns whether the key got a new name.
fn rename_key(view: &mut View, arguments: &[Bytes], overwrites: bool) -> Result<bool, Error> {
    let (old, stored) = view.find(&arguments[0])?.ok_or_else(|| Reply::error("ERR no such key"))?;
    let new = key(&arguments[1])?;
    if new == old || (!overwrites && view.get(&new)?.is_some()) {
        return Ok(false);
    }
    view.store(&new, stored)?;
    view.delete(&old)?;
    view.notify(Generic, "rename_from", old.as_bytes())?;
    view.notify(Generic, "rename_to", new.as_bytes())?;
    Ok(true)
}

pub fn copy(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let (mut target, mut replaces, mut options) = (view.database(), false, arguments[2..].iter());
    while let Some(option) = options.next() {
        match &*lowercase(option) {
            "replace" => replaces = true,
            "db" => target = database(options.next().ok_or_else(Reply::syntax_error)?)?,
            _ => return Err(Reply::syntax_error().into()),
        }
    }
    if target == view.database() && arguments[0] == arguments[1] {
        return refuse("ERR source and destination objects are the same");
    }
    let Some((_, stored)) = view.find(&arguments[0])? else { return Ok(Reply::flag(false)) };
    let new = key(&arguments[1])?;
    view.select(target);
    if !replaces && view.get(&new)?.is_some() {
        return Ok(Reply::flag(false));
    }
    let copy = collections::duplicate(view, stored)?;
    view.store(&new, copy)?;
    view.notify(Generic, "copy_to", new.as_bytes())?;
    Ok(Reply::flag(true))
}

/// Without REPLACE, a copy happens only where there is nothing, as with SET NX.
pub fn class_of_copy(arguments: &[Bytes]) -> Class {
    let replaces = arguments[2..].iter().any(|option| lowercase(option) == "replace");
    if replaces { Class::Counted } else { Class::Revealing }
}
