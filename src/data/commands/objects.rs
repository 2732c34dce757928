//! OBJECT and MEMORY, which tell how a value is kept.

use bytes::Bytes;

use super::Outcome;
use super::arguments::{integer, lowercase};
use crate::cad::Stored;
use crate::data::collections::bytes_in_parts;
use crate::data::{Kind, Miss, Reply, View, canonical_integer, refuse};

/// Redis's name for what is nearest: a collection that is all in its head is called a listpack.
fn encoding(stored: &Stored) -> Result<&'static str, Miss> {
    Ok(match Kind::of(stored.kind) {
        Kind::String if canonical_integer(&stored.value).is_some() => "int",
        Kind::String if stored.value.len() <= 44 => "embstr",
        Kind::String => "raw",
        Kind::Stream => "stream",
        _ if bytes_in_parts(stored)? == 0 => "listpack",
        Kind::List => "quicklist",
        Kind::Set | Kind::Hash => "hashtable",
        Kind::SortedSet => "skiplist",
    })
}

pub fn object(view: &mut View, arguments: &[Bytes]) -> Outcome {
    const FORMS: &[&str] = &["ENCODING <key>", "FREQ <key>", "IDLETIME <key>", "REFCOUNT <key>"];
    let subcommand = lowercase(&arguments[0]);
    let name = match (&*subcommand, &arguments[1..]) {
        ("help", []) => return Ok(Reply::help("OBJECT", FORMS)),
        ("encoding" | "refcount" | "idletime" | "freq", [name]) => name,
        ("encoding" | "refcount" | "idletime" | "freq" | "help", _) => {
            return Err(Reply::wrong_arity(&format!("object|{subcommand}")).into());
        }
        _ => return Err(Reply::unknown_subcommand(&arguments[0], "OBJECT").into()),
    };
    let Some((_, stored)) = view.find(name)? else { return Ok(Reply::Null) };
    match &*subcommand {
        "encoding" => Ok(Reply::bulk(encoding(&stored)?)),
        // No two keys share a value.
        "refcount" => Ok(Reply::Integer(1)),
        "freq" => {
            refuse("ERR An LFU maxmemory policy is not selected, access frequency not tracked.")
        }
        _ => refuse("ERR Nothing is ever evicted, so idle time is not tracked."),
    }
}

/// `MEMORY USAGE` gives the length of the key and all its records, which are on disk.
pub fn memory(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let (name, options) = match (&*lowercase(&arguments[0]), &arguments[1..]) {
        ("help", []) => return Ok(Reply::help("MEMORY", &["USAGE <key> [SAMPLES <count>]"])),
        ("usage", [name, options @ ..]) => (name, options),
        ("usage", []) => return Err(Reply::wrong_arity("memory|usage").into()),
        _ => return Err(Reply::unknown_subcommand(&arguments[0], "MEMORY").into()),
    };
    for option in options.chunks(2) {
        match (&*lowercase(&option[0]), option.get(1)) {
            // The length is known exactly, without samples.
            ("samples", Some(count)) if integer(count)? >= 0 => {}
            _ => return Err(Reply::syntax_error().into()),
        }
    }
    let Some((_, stored)) = view.find(name)? else { return Ok(Reply::Null) };
    Ok(Reply::count((name.len() + stored.value.len()) as u64 + bytes_in_parts(&stored)?))
}
