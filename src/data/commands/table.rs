//! The one table of commands. `COMMAND`, the rights of tokens, the metrics and the tables in
//! `docs/redis.md` all come from it.

use bytes::Bytes;

use self::Family::{Connection, Databases, Deadlines, Durability, Keys, Strings, Transactions};
use super::Class::{self, Blind, Counted, Read, Revealing, Walk};
use super::arguments::Unit::{Millis, Seconds, UnixMillis, UnixSeconds};
use super::{Command, Function, databases, deadlines, keys, listing, strings};
use crate::data::{Abort, Miss};

/// The heading under which the docs list a command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    Strings,
    Keys,
    Deadlines,
    Databases,
    Transactions,
    Durability,
    Connection,
}

/// The commands that need their connection, or the node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Local {
    Multi,
    Exec,
    Discard,
    Watch,
    Unwatch,
    Wait,
    WaitAof,
    LastIndex,
    Replies,
    Hello,
    Auth,
    Reset,
    Quit,
    Ping,
    Select,
    Client,
    Command,
    Config,
    Info,
    Time,
}

const NONE: [i64; 3] = [0, 0, 0];
const ONE: [i64; 3] = [1, 1, 1];
const TWO: [i64; 3] = [1, 2, 1];
const ALL: [i64; 3] = [1, -1, 1];
const PAIRS: [i64; 3] = [1, -1, 2];

#[rustfmt::skip]
pub static COMMANDS: &[Command] = &[
    row("get",          2, ONE,   Strings,   Read,      strings::get),
    row("set",         -3, ONE,   Strings,   Blind,     strings::set).classified(strings::class_of_set),
    row("setnx",        3, ONE,   Strings,   Revealing, strings::msetnx),
    row("setex",        4, ONE,   Strings,   Blind,     |view, it| strings::setex(view, it, Seconds, "setex")),
    row("psetex",       4, ONE,   Strings,   Blind,     |view, it| strings::setex(view, it, Millis, "psetex")),
    row("getset",       3, ONE,   Strings,   Revealing, strings::getset),
    row("getdel",       2, ONE,   Strings,   Revealing, strings::getdel),
    row("getex",       -2, ONE,   Strings,   Revealing, strings::getex),
    row("mget",        -2, ALL,   Strings,   Read,      strings::mget),
    row("mset",        -3, PAIRS, Strings,   Blind,     strings::mset),
    row("msetnx",      -3, PAIRS, Strings,   Revealing, strings::msetnx),
    row("append",       3, ONE,   Strings,   Counted,   strings::append),
    row("strlen",       2, ONE,   Strings,   Read,      strings::strlen),
    row("getrange",     4, ONE,   Strings,   Read,      strings::getrange),
    row("setrange",     4, ONE,   Strings,   Counted,   strings::setrange),
    row("incr",         2, ONE,   Strings,   Counted,   strings::incr),
    row("decr",         2, ONE,   Strings,   Counted,   strings::decr),
    row("incrby",       3, ONE,   Strings,   Counted,   strings::incr),
    row("decrby",       3, ONE,   Strings,   Counted,   strings::decr),
    row("incrbyfloat",  3, ONE,   Strings,   Counted,   strings::incrbyfloat),

    row("del",         -2, ALL,   Keys,      Counted,   keys::del),
    row("unlink",      -2, ALL,   Keys,      Counted,   keys::del),
    row("delex",       -2, ONE,   Keys,      Revealing, keys::delex),
    row("exists",      -2, ALL,   Keys,      Read,      keys::exists),
    row("type",         2, ONE,   Keys,      Read,      keys::kind),
    row("rename",       3, TWO,   Keys,      Counted,   keys::rename),
    row("renamenx",     3, TWO,   Keys,      Revealing, keys::renamenx),
    row("scan",        -2, NONE,  Keys,      Walk,      listing::scan),
    row("keys",         2, NONE,  Keys,      Walk,      listing::keys),

    row("expire",      -3, ONE,   Deadlines, Counted,   |view, it| deadlines::expire(view, it, Seconds, "expire")).classified(deadlines::class_of_expire),
    row("pexpire",     -3, ONE,   Deadlines, Counted,   |view, it| deadlines::expire(view, it, Millis, "pexpire")).classified(deadlines::class_of_expire),
    row("expireat",    -3, ONE,   Deadlines, Counted,   |view, it| deadlines::expire(view, it, UnixSeconds, "expireat")).classified(deadlines::class_of_expire),
    row("pexpireat",   -3, ONE,   Deadlines, Counted,   |view, it| deadlines::expire(view, it, UnixMillis, "pexpireat")).classified(deadlines::class_of_expire),
    row("persist",      2, ONE,   Deadlines, Counted,   deadlines::persist),
    row("ttl",          2, ONE,   Deadlines, Read,      |view, it| deadlines::ttl(view, it, Seconds)),
    row("pttl",         2, ONE,   Deadlines, Read,      |view, it| deadlines::ttl(view, it, Millis)),
    row("expiretime",   2, ONE,   Deadlines, Read,      |view, it| deadlines::ttl(view, it, UnixSeconds)),
    row("pexpiretime",  2, ONE,   Deadlines, Read,      |view, it| deadlines::ttl(view, it, UnixMillis)),

    local("select",     2, Databases, Local::Select),
    row("move",         3, ONE,   Databases, Counted,   databases::move_key),
    row("swapdb",       3, NONE,  Databases, Counted,   databases::swapdb),
    row("dbsize",       1, NONE,  Databases, Walk,      databases::dbsize),
    row("flushdb",     -1, NONE,  Databases, Counted,   databases::flushdb),
    row("flushall",    -1, NONE,  Databases, Counted,   databases::flushall),

    local("multi",      1, Transactions, Local::Multi),
    local("exec",       1, Transactions, Local::Exec),
    local("discard",    1, Transactions, Local::Discard),
    local("watch",     -2, Transactions, Local::Watch),
    local("unwatch",    1, Transactions, Local::Unwatch),

    local("wait",       3, Durability, Local::Wait),
    local("waitaof",    4, Durability, Local::WaitAof),
    local("lastindex",  1, Durability, Local::LastIndex),
    local("replies",   -1, Durability, Local::Replies),

    local("hello",     -1, Connection, Local::Hello).open(),
    local("auth",      -2, Connection, Local::Auth).open(),
    local("reset",      1, Connection, Local::Reset).open(),
    local("quit",      -1, Connection, Local::Quit).open(),
    local("ping",      -1, Connection, Local::Ping),
    local("echo",       2, Connection, Local::Ping),
    local("client",    -2, Connection, Local::Client),
    local("command",   -1, Connection, Local::Command),
    local("config",    -2, Connection, Local::Config),
    local("time",       1, Connection, Local::Time),
    // The node adds its own sections to the one that this function makes.
    Command { local: Some(Local::Info), ..row("info", -1, NONE, Connection, Walk, databases::info) },
];

/// Stands for a command that a follower of a later release has forwarded, and that this one lacks.
pub static UNKNOWN: Command =
    row("", -1, NONE, Connection, Revealing, |_, _| Err(Miss::from(Abort::NeedsUpgrade).into()));

const fn row(
    name: &'static str,
    arity: i64,
    keys: [i64; 3],
    family: Family,
    class: Class,
    function: Function,
) -> Command {
    let function = Some(function);
    Command { name, arity, keys, family, class, classify: None, function, local: None }
}

const fn local(name: &'static str, arity: i64, family: Family, local: Local) -> Command {
    let (class, local) = (Class::Connection, Some(local));
    Command { name, arity, keys: NONE, family, class, classify: None, function: None, local }
}

impl Command {
    const fn classified(self, classify: fn(&[Bytes]) -> Class) -> Self {
        Self { classify: Some(classify), ..self }
    }

    const fn open(self) -> Self {
        Self { class: Class::Open, ..self }
    }
}
