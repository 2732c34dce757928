//! The one table of commands.

use bytes::Bytes;

use self::Kind::{Control, Local};
use super::plan::Unit::{Millis, Seconds, UnixMillis, UnixSeconds};
use super::plan::{Planned, integer};
use super::reply::{Reply, excerpt};
use super::session::Session;
use super::{greeting, introspection, keys, multi, strings};
use crate::gate::Right::{self, Read, Write};

/// Each function gets the arguments after the name, in a number that suits the arity.
#[derive(Clone, Copy)]
pub enum Kind {
    Keys(fn(&[Bytes]) -> Planned),
    Local(fn(&mut Session, &[Bytes]) -> Result<Reply, Reply>),
    /// Like `Local`, but MULTI does not queue it.
    Control(fn(&mut Session, &[Bytes]) -> Result<Reply, Reply>),
    Waiting(Waiting),
}

/// These cannot join a group, and may have to wait for the commands before them.
#[derive(Clone, Copy)]
pub enum Waiting {
    Scan,
    Keys,
    Size,
    Flush,
    Wait,
    WaitAof,
    LastIndex,
    Watch,
    Exec,
    Quit,
}

pub struct Command {
    pub name: &'static str,
    /// With the name. A negative one is the least.
    pub arity: i64,
    pub right: Right,
    /// The first, the last, and the step between them.
    pub keys: [i64; 3],
    pub kind: Kind,
}

const ONE: [i64; 3] = [1, 1, 1];
const TWO: [i64; 3] = [1, 2, 1];
const ALL: [i64; 3] = [1, -1, 1];
const PAIRS: [i64; 3] = [1, -1, 2];

const fn keyed(
    name: &'static str,
    arity: i64,
    right: Right,
    keys: [i64; 3],
    plan: fn(&[Bytes]) -> Planned,
) -> Command {
    Command { name, arity, right, keys, kind: Kind::Keys(plan) }
}

const fn keyless(name: &'static str, arity: i64, right: Right, kind: Kind) -> Command {
    Command { name, arity, right, keys: [0; 3], kind }
}

/// Searched in order, so the common ones come first.
pub static COMMANDS: &[Command] = &[
    keyed("get", 2, Read, ONE, strings::get),
    keyed("set", -3, Write, ONE, strings::set),
    keyed("setnx", 3, Write, ONE, strings::msetnx),
    keyed("setex", 4, Write, ONE, |it| strings::setex(it, Seconds, "setex")),
    keyed("psetex", 4, Write, ONE, |it| strings::setex(it, Millis, "psetex")),
    keyed("getset", 3, Write, ONE, strings::getset),
    keyed("getdel", 2, Write, ONE, strings::getdel),
    keyed("getex", -2, Write, ONE, strings::getex),
    keyed("mget", -2, Read, ALL, strings::mget),
    keyed("mset", -3, Write, PAIRS, strings::mset),
    keyed("msetnx", -3, Write, PAIRS, strings::msetnx),
    keyed("append", 3, Write, ONE, strings::append),
    keyed("strlen", 2, Read, ONE, strings::strlen),
    keyed("getrange", 4, Read, ONE, strings::getrange),
    keyed("setrange", 4, Write, ONE, strings::setrange),
    keyed("incr", 2, Write, ONE, |it| strings::add(&it[0], 1)),
    keyed("decr", 2, Write, ONE, |it| strings::add(&it[0], -1)),
    keyed("incrby", 3, Write, ONE, |it| strings::add(&it[0], integer(&it[1])?)),
    keyed("decrby", 3, Write, ONE, strings::decrby),
    keyed("incrbyfloat", 3, Write, ONE, strings::incrbyfloat),
    keyed("del", -2, Write, ALL, keys::del),
    keyed("unlink", -2, Write, ALL, keys::del),
    keyed("delex", -2, Write, ONE, keys::delex),
    keyed("exists", -2, Read, ALL, keys::exists),
    keyed("type", 2, Read, ONE, keys::kind),
    keyed("rename", 3, Write, TWO, |it| keys::rename(it, true)),
    keyed("renamenx", 3, Write, TWO, |it| keys::rename(it, false)),
    keyed("expire", -3, Write, ONE, |it| keys::expire(it, Seconds, "expire")),
    keyed("pexpire", -3, Write, ONE, |it| keys::expire(it, Millis, "pexpire")),
    keyed("expireat", -3, Write, ONE, |it| keys::expire(it, UnixSeconds, "expireat")),
    keyed("pexpireat", -3, Write, ONE, |it| keys::expire(it, UnixMillis, "pexpireat")),
    keyed("ttl", 2, Read, ONE, |it| keys::ttl(it, Seconds)),
    keyed("pttl", 2, Read, ONE, |it| keys::ttl(it, Millis)),
    keyed("expiretime", 2, Read, ONE, |it| keys::ttl(it, UnixSeconds)),
    keyed("pexpiretime", 2, Read, ONE, |it| keys::ttl(it, UnixMillis)),
    keyed("persist", 2, Write, ONE, keys::persist),
    keyless("scan", -2, Read, Kind::Waiting(Waiting::Scan)),
    keyless("keys", 2, Read, Kind::Waiting(Waiting::Keys)),
    keyless("dbsize", 1, Read, Kind::Waiting(Waiting::Size)),
    keyless("flushdb", -1, Write, Kind::Waiting(Waiting::Flush)),
    keyless("flushall", -1, Write, Kind::Waiting(Waiting::Flush)),
    keyless("wait", 3, Read, Kind::Waiting(Waiting::Wait)),
    keyless("waitaof", 4, Read, Kind::Waiting(Waiting::WaitAof)),
    keyless("lastindex", 1, Read, Kind::Waiting(Waiting::LastIndex)),
    keyless("watch", -2, Read, Kind::Waiting(Waiting::Watch)),
    keyless("exec", 1, Read, Kind::Waiting(Waiting::Exec)),
    keyless("quit", -1, Right::None, Kind::Waiting(Waiting::Quit)),
    keyless("multi", 1, Read, Control(multi::multi)),
    keyless("discard", 1, Read, Control(multi::discard)),
    keyless("reset", 1, Right::None, Control(greeting::reset)),
    keyless("unwatch", 1, Read, Local(multi::unwatch)),
    keyless("hello", -1, Right::None, Local(greeting::hello)),
    keyless("auth", -2, Right::None, Local(greeting::auth)),
    keyless("ping", -1, Read, Local(greeting::ping)),
    keyless("echo", 2, Read, Local(greeting::ping)),
    keyless("select", 2, Read, Local(greeting::select)),
    keyless("client", -2, Read, Local(greeting::client)),
    keyless("command", -1, Read, Local(introspection::command)),
    keyless("info", -1, Read, Local(introspection::info)),
    keyless("config", -2, Read, Local(introspection::config)),
    keyless("time", 1, Read, Local(introspection::time)),
];

impl Command {
    /// Its place in the table.
    pub fn number(&self) -> usize {
        COMMANDS.element_offset(self).expect("there are no other commands")
    }
}

pub fn named(name: &[u8]) -> Option<&'static Command> {
    COMMANDS.iter().find(|command| name.eq_ignore_ascii_case(command.name.as_bytes()))
}

pub fn find(arguments: &[Bytes]) -> Result<&'static Command, Reply> {
    let command = named(&arguments[0]).ok_or_else(|| unknown(arguments))?;
    let count = arguments.len() as i64;
    match count == command.arity || (command.arity < 0 && count >= -command.arity) {
        true => Ok(command),
        false => Err(Reply::wrong_arity(command.name)),
    }
}

fn unknown(arguments: &[Bytes]) -> Reply {
    let mut start = String::new();
    for argument in &arguments[1..] {
        let Some(room @ 1..) = 128_usize.checked_sub(start.len()) else { break };
        start += &format!("'{}' ", excerpt(&argument[..argument.len().min(room)]));
    }
    let name = excerpt(&arguments[0]);
    Reply::error(format_args!("ERR unknown command '{name}', with args beginning with: {start}"))
}
