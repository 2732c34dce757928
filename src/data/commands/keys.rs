//! The commands on keys of any type.

use bytes::Bytes;

use super::arguments::{key, lowercase};
use super::{Error, Outcome};
use crate::cad::RecordType;
use crate::data::{OK, Reply, View};

/// The name that TYPE gives, and that SCAN takes.
pub fn type_name(kind: RecordType) -> &'static str {
    if kind == RecordType::BYTES { "string" } else { "unknown" }
}

pub fn del(view: &mut View, names: &[Bytes]) -> Outcome {
    let mut deleted = 0;
    for name in names {
        if let Some((key, _)) = view.find(name)? {
            view.delete(&key)?;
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
    match view.find(&arguments[0])? {
        Some((_, stored)) if expected.is_some_and(|it| *it != stored.value) => {
            Ok(Reply::flag(false))
        }
        _ => del(view, &arguments[..1]),
    }
}

pub fn exists(view: &mut View, names: &[Bytes]) -> Outcome {
    let mut found = 0;
    for name in names {
        found += i64::from(view.find(name)?.is_some());
    }
    Ok(Reply::Integer(found))
}

pub fn kind(view: &mut View, arguments: &[Bytes]) -> Outcome {
    Ok(Reply::status(view.find(&arguments[0])?.map_or("none", |(_, it)| type_name(it.kind))))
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
    Ok(true)
}
