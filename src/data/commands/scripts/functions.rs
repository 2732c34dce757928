//! FUNCTION and FCALL. Libraries are records, so they are replicated and backed up like keys.
//!
//! | Key | Value |
//! |---|---|
//! | `n` | the names of all the libraries |
//! | `l`, a library's name | the [`Library`] |
//! | `f`, a function's name in lowercase | the name of its library |

use std::collections::BTreeSet;

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::host::{Access, Runner};
use super::shebang::{NO_WRITES, checked_name, parse_library};
use super::{NOT_BUSY, flush, split_keys};
use crate::cad::{Address, Write};
use crate::data::catalog::Shelf;
use crate::data::commands::arguments::lowercase;
use crate::data::commands::{Class, Error, Outcome};
use crate::data::glob::Glob;
use crate::data::interpreter::{Code, Invocation, Registered, sha1_hex};
use crate::data::{Abort, Miss, OK, Reply, View, canonical_integer, excerpt, refuse};
use crate::support::codec;
use crate::types::MAX_KEY_BYTES;

const FORMS: &[&str] = &[
    "DELETE <library>",
    "DUMP",
    "FLUSH [ASYNC|SYNC]",
    "KILL",
    "LIST [LIBRARYNAME <pattern>] [WITHCODE]",
    "LOAD [REPLACE] <code>",
    "RESTORE <payload> [FLUSH|APPEND|REPLACE]",
    "STATS",
];
const NAMES: &str = "n";

#[derive(Serialize, Deserialize)]
struct Library {
    name: String,
    /// With its shebang.
    text: Bytes,
    sha: String,
    functions: Vec<Registered>,
}

fn library_key(name: &str) -> String {
    format!("l{name}")
}

fn function_key(name: &str) -> String {
    format!("f{}", name.to_ascii_lowercase())
}

fn address(view: &mut View, key: &str) -> Result<Address, Miss> {
    let key = Bytes::copy_from_slice(key.as_bytes()).try_into().or(Err(Abort::TooLarge))?;
    Ok(view.shelf(Shelf::Functions)?.address(key))
}

fn get<T: DeserializeOwned>(view: &mut View, key: &str) -> Result<Option<T>, Miss> {
    let address = address(view, key)?;
    view.spend(1)?;
    let Some(stored) = view.latest(&address)? else { return Ok(None) };
    view.hold(stored.value.len())?;
    Ok(Some(codec::decode(&stored.value).or(Err(Abort::Damaged))?))
}

/// Deletes the record if there is no `value`.
fn set(view: &mut View, key: &str, value: Option<&impl Serialize>) -> Result<(), Miss> {
    let delete = Write::delete(address(view, key)?);
    view.write(Write { value: value.map(|it| codec::encode(it).into()), ..delete })
}

fn names(view: &mut View) -> Result<BTreeSet<String>, Miss> {
    Ok(get(view, NAMES)?.unwrap_or_default())
}

fn all(view: &mut View) -> Result<Vec<Library>, Miss> {
    let names = names(view)?;
    view.map(names, |view, name| Ok(get(view, &library_key(&name))?.ok_or(Abort::Damaged)?))
}

impl Library {
    /// Runs the library's body, to learn its functions.
    fn load(view: &mut View, text: &Bytes) -> Result<Self, Error> {
        let (name, body) = parse_library(text)?;
        let code = Code { sha: sha1_hex(text), text: body };
        let functions = Runner::new(view, Access::Write)?.scripting.interpreter().load(&code)?;
        if functions.is_empty() {
            return refuse("ERR No functions registered");
        }
        if functions.iter().any(|it| checked_name(it.name.as_bytes()).is_none()) {
            return refuse("ERR The name of a function is too long");
        }
        Ok(Self { name, text: text.clone(), sha: code.sha, functions })
    }

    fn find(view: &mut View, name: &[u8]) -> Result<Option<Self>, Miss> {
        checked_name(name).map_or(Ok(None), |name| get(view, &library_key(name)))
    }

    /// Stores the library, or removes it.
    fn shelve(&self, view: &mut View, is_kept: bool) -> Result<(), Miss> {
        for function in &self.functions {
            set(view, &function_key(&function.name), is_kept.then_some(&self.name))?;
        }
        let mut names = names(view)?;
        names.remove(&self.name);
        names.extend(is_kept.then(|| self.name.clone()));
        set(view, NAMES, Some(&names))?;
        set(view, &library_key(&self.name), is_kept.then_some(self))
    }

    fn describe(self, with_code: bool) -> Reply {
        let function = |Registered { name, description, flags }| {
            let flags = flags.into_iter().map(|flag| Reply::Status(flag.into()));
            Reply::fields([
                ("name", Reply::bulk(name)),
                ("description", Reply::optional(description)),
                ("flags", Reply::Set(flags.collect())),
            ])
        };
        let fields = [
            ("library_name", Reply::bulk(self.name)),
            ("engine", Reply::bulk("LUA")),
            ("functions", Reply::array(self.functions.into_iter().map(function))),
        ];
        let code = with_code.then_some(("library_code", Reply::Bulk(self.text)));
        Reply::fields(fields.into_iter().chain(code))
    }
}

/// Stores all the libraries, in the place of any of the same names, or stores none.
fn install(view: &mut View, libraries: &[Library]) -> Result<(), Error> {
    for function in libraries.iter().flat_map(|library| &library.functions) {
        let owner: Option<String> = get(view, &function_key(&function.name))?;
        if owner.is_some_and(|owner| libraries.iter().all(|library| library.name != owner)) {
            return refuse(format_args!("ERR Function {} already exists", function.name));
        }
    }
    for library in libraries {
        if let Some(old) = Library::find(view, library.name.as_bytes())? {
            old.shelve(view, false)?;
        }
    }
    Ok(libraries.iter().try_for_each(|library| library.shelve(view, true))?)
}

/// The connection deals with `KILL`, unless it is within `MULTI`.
pub fn function(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let subcommand = lowercase(&arguments[0]);
    match (&*subcommand, &arguments[1..]) {
        ("help", []) => Ok(Reply::help("FUNCTION", FORMS)),
        ("load", [options @ .., text]) => load(view, options, text),
        ("delete", [name]) => match Library::find(view, name)? {
            Some(library) => Ok(library.shelve(view, false).map(|()| OK)?),
            None => refuse("ERR Library not found"),
        },
        ("flush", options @ ([] | [_])) => {
            let complaint = "ERR FUNCTION FLUSH only supports SYNC|ASYNC option";
            flush(view, Shelf::Functions, options, complaint)
        }
        ("list", options) => list(view, options),
        ("stats", []) => statistics(view),
        ("dump", []) => {
            let texts: Vec<_> = all(view)?.into_iter().map(|library| library.text).collect();
            let body = codec::encode(&texts);
            Ok(Reply::bulk([sha1_hex(&body).as_bytes(), &body].concat()))
        }
        ("restore", [payload]) => restore(view, payload, "append"),
        ("restore", [payload, policy]) => restore(view, payload, &lowercase(policy)),
        ("kill", []) => refuse(NOT_BUSY),
        ("flush", _) | ("restore", [_, ..]) => {
            Err(Reply::subcommand_syntax_error(&arguments[0], "FUNCTION").into())
        }
        ("help" | "load" | "delete" | "stats" | "dump" | "restore" | "kill", _) => {
            Err(Reply::wrong_arity(&format!("function|{subcommand}")).into())
        }
        _ => Err(Reply::unknown_subcommand(&arguments[0], "FUNCTION").into()),
    }
}

pub fn class_of_function(arguments: &[Bytes]) -> Class {
    match &*lowercase(&arguments[0]) {
        "load" | "delete" | "flush" | "restore" | "kill" => Class::Revealing,
        _ => Class::Read,
    }
}

fn load(view: &mut View, options: &[Bytes], text: &Bytes) -> Outcome {
    if let Some(unknown) = options.iter().find(|it| lowercase(it) != "replace") {
        return refuse(format_args!("ERR Unknown option given: {}", excerpt(unknown)));
    }
    let (name, _) = parse_library(text)?;
    if options.is_empty() && names(view)?.contains(&name) {
        return refuse(format_args!("ERR Library '{name}' already exists"));
    }
    let library = Library::load(view, text)?;
    install(view, &[library]).map(|()| Reply::bulk(name))
}

/// A payload is the SHA-1 of the rest of it, and then the encoded texts of the libraries.
fn restore(view: &mut View, payload: &[u8], policy: &str) -> Outcome {
    if !["flush", "append", "replace"].contains(&policy) {
        return refuse(
            "ERR Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.",
        );
    }
    let body = payload.split_at_checked(super::SHA_DIGITS);
    let body = body.filter(|(sha, body)| *sha == sha1_hex(body).as_bytes());
    let Some(texts) = body.and_then(|(_, body)| codec::decode::<Vec<Bytes>>(body).ok()) else {
        return refuse(
            "ERR DUMP payload version or checksum are wrong; only a dump of Ratchet will do",
        );
    };
    let mut taken = if policy == "append" { names(view)? } else { BTreeSet::new() };
    let (mut libraries, mut functions) = (Vec::new(), BTreeSet::new());
    for text in &texts {
        let library = Library::load(view, text)?;
        if !taken.insert(library.name.clone()) {
            return refuse(format_args!("ERR Library {} already exists", library.name));
        }
        let mut names = library.functions.iter().map(|function| &function.name);
        if let Some(name) = names.find(|name| !functions.insert(function_key(name))) {
            return refuse(format_args!("ERR Function {name} already exists"));
        }
        libraries.push(library);
    }
    if policy == "flush" {
        view.flush_shelf(Shelf::Functions)?;
    }
    install(view, &libraries).map(|()| OK)
}

fn list(view: &mut View, options: &[Bytes]) -> Outcome {
    let (mut with_code, mut pattern, mut options) = (false, None, options.iter());
    while let Some(option) = options.next() {
        match &*lowercase(option) {
            "withcode" if !with_code => with_code = true,
            "libraryname" if pattern.is_none() => match options.next() {
                Some(given) if given.len() <= MAX_KEY_BYTES => {
                    pattern = Some(Glob::new(&given.to_ascii_lowercase()));
                }
                Some(_) => return refuse("ERR the pattern is too long"),
                None => return refuse("ERR library name argument was not given"),
            },
            _ => return refuse(format_args!("ERR Unknown argument {}", excerpt(option))),
        }
    }
    let (pattern, mut listed) = (pattern.unwrap_or_else(|| Glob::new(b"*")), Vec::new());
    for library in all(view)? {
        if view.matches(&pattern, library.name.to_ascii_lowercase().as_bytes())? {
            listed.push(library.describe(with_code));
        }
    }
    Ok(Reply::Array(listed))
}

/// `running_script` is always null, since a script keeps no other command from running beside it.
fn statistics(view: &mut View) -> Outcome {
    let libraries = all(view)?;
    let functions: usize = libraries.iter().map(|library| library.functions.len()).sum();
    let counts = Reply::fields([
        ("libraries_count", Reply::count(libraries.len())),
        ("functions_count", Reply::count(functions)),
    ]);
    let engines = Reply::fields([("LUA", counts)]);
    Ok(Reply::fields([("running_script", Reply::Null), ("engines", engines)]))
}

/// FCALL and FCALL_RO.
pub fn fcall(view: &mut View, arguments: &[Bytes], access: Access) -> Outcome {
    let not_found = || Reply::error("ERR Function not found");
    let name = checked_name(&arguments[0]).ok_or_else(not_found)?;
    let owner: String = get(view, &function_key(name))?.ok_or_else(not_found)?;
    let library = Library::find(view, owner.as_bytes())?.ok_or_else(not_found)?;
    let function = library.functions.iter().find(|it| it.name.eq_ignore_ascii_case(name));
    let function = function.ok_or_else(not_found)?;

    let count = canonical_integer(&arguments[1]);
    let count = count.ok_or_else(|| Reply::error("ERR Bad number of keys provided"))?;
    let (keys, arguments) = split_keys(count, &arguments[2..])?;
    let invocation = Invocation { keys, arguments, seed: view.random.u64(..) };
    let code = Code { sha: library.sha, text: parse_library(&library.text)?.1 };
    let writes = !function.flags.iter().any(|flag| flag == NO_WRITES);
    Runner::new(view, access)?.run(view, Some(writes), |interpreter, limits, host| {
        interpreter.call(&code, &function.name, invocation, limits, host)
    })
}
