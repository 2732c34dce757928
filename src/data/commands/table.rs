//! The one table of commands. `COMMAND`, the rights of users, the metrics and the tables in
//! `docs/redis.md` all come from it.

use bytes::Bytes;

use self::Family::{
    Bits, Connection, Databases, Deadlines, Durability, Geo, Hashes, HyperLogLogs, Keys, Lists,
    Messages, Scripts, Sets, SortedSets, Streams, Strings, Transactions,
};
use super::Class::{self, Blind, Counted, Inquiry, Plain, Read, Revealing, Walk};
use super::arguments::Unit::{Millis, Seconds, UnixMillis, UnixSeconds};
use super::blocking::FindWait;
use super::geo::search::Form::{Radius, Search, SearchStore};
use super::key_positions::{FindKeys, counted, stored};
use super::scripts::{Access, functions};
use super::sets::Operator::{Difference, Intersection, Union};
use super::sorted_sets::ranges::By::{Lex, Rank, Score};
use super::sorted_sets::{algebra, ranges};
use super::streams::{claims, groups, info, reads};
use super::{
    Command, Function, bitfield, bits, databases, deadlines, geo, hashes, hyperloglogs, keys, lcs,
    listing, lists, messages, objects, scripts, sets, sort, sorted_sets, streams, strings,
};
use crate::data::collections::End::{Left, Right};
use crate::data::messages::TopicKind::{self, Channel, Pattern, Shard};
use crate::data::{Abort, Miss};

/// The heading under which the docs list a command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    Strings,
    Bits,
    HyperLogLogs,
    Hashes,
    Lists,
    Sets,
    SortedSets,
    Geo,
    Streams,
    Keys,
    Deadlines,
    Databases,
    Transactions,
    Scripts,
    Messages,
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
    Acl,
    SlowLog,
    Subscribe(TopicKind),
    Unsubscribe(TopicKind),
}

const NONE: [i64; 3] = [0, 0, 0];
const ONE: [i64; 3] = [1, 1, 1];
const SECOND: [i64; 3] = [2, 2, 1];
const TWO: [i64; 3] = [1, 2, 1];
const ALL: [i64; 3] = [1, -1, 1];
const BUT_FIRST: [i64; 3] = [2, -1, 1];
const BUT_LAST: [i64; 3] = [1, -2, 1];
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
    row("substr",       4, ONE,   Strings,   Read,      strings::getrange),
    row("lcs",         -3, TWO,   Strings,   Read,      lcs::lcs),

    row("getbit",       3, ONE,       Bits, Read,      bits::getbit),
    row("setbit",       4, ONE,       Bits, Counted,   bits::setbit),
    row("bitcount",    -2, ONE,       Bits, Read,      bits::bitcount),
    row("bitpos",      -3, ONE,       Bits, Read,      bits::bitpos),
    row("bitop",       -4, BUT_FIRST, Bits, Counted,   bits::bitop),
    row("bitfield",    -2, ONE,       Bits, Revealing, |view, it| bitfield::bitfield(view, it, true)).classified(bitfield::class_of_bitfield),
    row("bitfield_ro", -2, ONE,       Bits, Read,      |view, it| bitfield::bitfield(view, it, false)),

    row("pfadd",   -2, ONE, HyperLogLogs, Counted,   hyperloglogs::pfadd),
    row("pfcount", -2, ALL, HyperLogLogs, Read,      hyperloglogs::pfcount),
    row("pfmerge", -2, ALL, HyperLogLogs, Counted,   hyperloglogs::pfmerge),

    row("hset",         -4, ONE, Hashes, Plain,     hashes::hset),
    row("hmset",        -4, ONE, Hashes, Plain,     hashes::hmset),
    row("hsetnx",        4, ONE, Hashes, Revealing, hashes::hsetnx),
    row("hdel",         -3, ONE, Hashes, Counted,   hashes::hdel),
    row("hincrby",       4, ONE, Hashes, Counted,   hashes::hincrby),
    row("hincrbyfloat",  4, ONE, Hashes, Counted,   hashes::hincrbyfloat),
    row("hget",          3, ONE, Hashes, Read,      hashes::hget),
    row("hmget",        -3, ONE, Hashes, Read,      hashes::hmget),
    row("hgetall",       2, ONE, Hashes, Read,      hashes::hgetall),
    row("hkeys",         2, ONE, Hashes, Read,      hashes::hkeys),
    row("hvals",         2, ONE, Hashes, Read,      hashes::hvals),
    row("hlen",          2, ONE, Hashes, Read,      hashes::hlen),
    row("hexists",       3, ONE, Hashes, Read,      hashes::hexists),
    row("hstrlen",       3, ONE, Hashes, Read,      hashes::hstrlen),
    row("hrandfield",   -2, ONE, Hashes, Read,      hashes::hrandfield),
    row("hscan",        -3, ONE, Hashes, Read,      hashes::hscan),

    row("lpush",      -3, ONE,      Lists, Plain,     |view, it| lists::push(view, it, Left, true)),
    row("rpush",      -3, ONE,      Lists, Plain,     |view, it| lists::push(view, it, Right, true)),
    row("lpushx",     -3, ONE,      Lists, Counted,   |view, it| lists::push(view, it, Left, false)),
    row("rpushx",     -3, ONE,      Lists, Counted,   |view, it| lists::push(view, it, Right, false)),
    row("lpop",       -2, ONE,      Lists, Revealing, |view, it| lists::pop(view, it, Left, "lpop")),
    row("rpop",       -2, ONE,      Lists, Revealing, |view, it| lists::pop(view, it, Right, "rpop")),
    row("lmpop",      -4, NONE,     Lists, Revealing, lists::lmpop).movable(counted::<0>),
    row("lmove",       5, TWO,      Lists, Revealing, lists::lmove),
    row("rpoplpush",   3, TWO,      Lists, Revealing, lists::lmove),
    row("blpop",      -3, BUT_LAST, Lists, Revealing, |view, it| lists::bpop(view, it, Left)).blocking(lists::wait_of_bpop),
    row("brpop",      -3, BUT_LAST, Lists, Revealing, |view, it| lists::bpop(view, it, Right)).blocking(lists::wait_of_bpop),
    row("blmpop",     -5, NONE,     Lists, Revealing, lists::blmpop).blocking(lists::wait_of_blmpop).movable(counted::<1>),
    row("blmove",      6, TWO,      Lists, Revealing, lists::lmove).blocking(lists::wait_of_blmove),
    row("brpoplpush",  4, TWO,      Lists, Revealing, lists::lmove).blocking(lists::wait_of_blmove),
    row("lset",        4, ONE,      Lists, Plain,     lists::lset),
    row("ltrim",       4, ONE,      Lists, Plain,     lists::ltrim),
    row("linsert",     5, ONE,      Lists, Counted,   lists::linsert),
    row("lrem",        4, ONE,      Lists, Counted,   lists::lrem),
    row("llen",        2, ONE,      Lists, Read,      lists::llen),
    row("lindex",      3, ONE,      Lists, Read,      lists::lindex),
    row("lrange",      4, ONE,      Lists, Read,      lists::lrange),
    row("lpos",       -3, ONE,      Lists, Read,      lists::lpos),

    row("sadd",        -3, ONE,  Sets, Counted,   sets::sadd),
    row("srem",        -3, ONE,  Sets, Counted,   sets::srem),
    row("smove",        4, TWO,  Sets, Counted,   sets::smove),
    row("spop",        -2, ONE,  Sets, Revealing, sets::spop),
    row("scard",        2, ONE,  Sets, Read,      sets::scard),
    row("sismember",    3, ONE,  Sets, Read,      sets::sismember),
    row("smismember",  -3, ONE,  Sets, Read,      sets::smismember),
    row("smembers",     2, ONE,  Sets, Read,      sets::smembers),
    row("srandmember", -2, ONE,  Sets, Read,      sets::srandmember),
    row("sscan",       -3, ONE,  Sets, Read,      sets::sscan),
    row("sunion",      -2, ALL,  Sets, Read,      |view, it| sets::combination(view, it, Union)),
    row("sinter",      -2, ALL,  Sets, Read,      |view, it| sets::combination(view, it, Intersection)),
    row("sdiff",       -2, ALL,  Sets, Read,      |view, it| sets::combination(view, it, Difference)),
    row("sintercard",  -3, NONE, Sets, Read,      sets::sintercard).movable(counted::<0>),
    row("sunionstore", -3, ALL,  Sets, Counted,   |view, it| sets::store(view, it, Union, "sunionstore")),
    row("sinterstore", -3, ALL,  Sets, Counted,   |view, it| sets::store(view, it, Intersection, "sinterstore")),
    row("sdiffstore",  -3, ALL,  Sets, Counted,   |view, it| sets::store(view, it, Difference, "sdiffstore")),

    row("zadd",             -4, ONE,      SortedSets, Plain,     sorted_sets::zadd).classified(sorted_sets::class_of_zadd),
    row("zincrby",           4, ONE,      SortedSets, Counted,   sorted_sets::zincrby),
    row("zrem",             -3, ONE,      SortedSets, Counted,   sorted_sets::zrem),
    row("zcard",             2, ONE,      SortedSets, Read,      sorted_sets::zcard),
    row("zscore",            3, ONE,      SortedSets, Read,      sorted_sets::zscore),
    row("zmscore",          -3, ONE,      SortedSets, Read,      sorted_sets::zmscore),
    row("zrank",            -3, ONE,      SortedSets, Read,      |view, it| sorted_sets::zrank(view, it, Left, "zrank")),
    row("zrevrank",         -3, ONE,      SortedSets, Read,      |view, it| sorted_sets::zrank(view, it, Right, "zrevrank")),
    row("zrandmember",      -2, ONE,      SortedSets, Read,      sorted_sets::zrandmember),
    row("zscan",            -3, ONE,      SortedSets, Read,      sorted_sets::zscan),
    row("zpopmin",          -2, ONE,      SortedSets, Revealing, |view, it| sorted_sets::zpop(view, it, Left)),
    row("zpopmax",          -2, ONE,      SortedSets, Revealing, |view, it| sorted_sets::zpop(view, it, Right)),
    row("zmpop",            -4, NONE,     SortedSets, Revealing, sorted_sets::zmpop).movable(counted::<0>),
    row("bzpopmin",         -3, BUT_LAST, SortedSets, Revealing, |view, it| sorted_sets::bzpop(view, it, Left)).blocking(sorted_sets::wait_of_bzpop),
    row("bzpopmax",         -3, BUT_LAST, SortedSets, Revealing, |view, it| sorted_sets::bzpop(view, it, Right)).blocking(sorted_sets::wait_of_bzpop),
    row("bzmpop",           -5, NONE,     SortedSets, Revealing, sorted_sets::bzmpop).blocking(sorted_sets::wait_of_bzmpop).movable(counted::<1>),
    row("zrange",           -4, ONE,      SortedSets, Read,      |view, it| ranges::zrange(view, it, None)),
    row("zrevrange",        -4, ONE,      SortedSets, Read,      |view, it| ranges::zrange(view, it, Some((Rank, Right)))),
    row("zrangebyscore",    -4, ONE,      SortedSets, Read,      |view, it| ranges::zrange(view, it, Some((Score, Left)))),
    row("zrevrangebyscore", -4, ONE,      SortedSets, Read,      |view, it| ranges::zrange(view, it, Some((Score, Right)))),
    row("zrangebylex",      -4, ONE,      SortedSets, Read,      |view, it| ranges::zrange(view, it, Some((Lex, Left)))),
    row("zrevrangebylex",   -4, ONE,      SortedSets, Read,      |view, it| ranges::zrange(view, it, Some((Lex, Right)))),
    row("zrangestore",      -5, TWO,      SortedSets, Counted,   ranges::zrangestore),
    row("zcount",            4, ONE,      SortedSets, Read,      |view, it| ranges::zcount(view, it, Score)),
    row("zlexcount",         4, ONE,      SortedSets, Read,      |view, it| ranges::zcount(view, it, Lex)),
    row("zremrangebyrank",   4, ONE,      SortedSets, Counted,   |view, it| ranges::zremrange(view, it, Rank)),
    row("zremrangebyscore",  4, ONE,      SortedSets, Counted,   |view, it| ranges::zremrange(view, it, Score)),
    row("zremrangebylex",    4, ONE,      SortedSets, Counted,   |view, it| ranges::zremrange(view, it, Lex)),
    row("zunion",           -3, NONE,     SortedSets, Read,      |view, it| algebra::combination(view, it, Union, "zunion")).movable(counted::<0>),
    row("zinter",           -3, NONE,     SortedSets, Read,      |view, it| algebra::combination(view, it, Intersection, "zinter")).movable(counted::<0>),
    row("zdiff",            -3, NONE,     SortedSets, Read,      |view, it| algebra::combination(view, it, Difference, "zdiff")).movable(counted::<0>),
    row("zintercard",       -3, NONE,     SortedSets, Read,      algebra::zintercard).movable(counted::<0>),
    row("zunionstore",      -4, ONE,      SortedSets, Counted,   |view, it| algebra::combine_into(view, it, Union, "zunionstore")).movable(counted::<1>),
    row("zinterstore",      -4, ONE,      SortedSets, Counted,   |view, it| algebra::combine_into(view, it, Intersection, "zinterstore")).movable(counted::<1>),
    row("zdiffstore",       -4, ONE,      SortedSets, Counted,   |view, it| algebra::combine_into(view, it, Difference, "zdiffstore")).movable(counted::<1>),

    row("geoadd",               -5, ONE, Geo, Counted,   geo::geoadd).classified(geo::class_of_geoadd),
    row("geopos",               -2, ONE, Geo, Read,      geo::geopos),
    row("geohash",              -2, ONE, Geo, Read,      geo::geohash),
    row("geodist",              -4, ONE, Geo, Read,      geo::geodist),
    row("geosearch",            -7, ONE, Geo, Read,      |view, it| geo::search::search(view, it, Search)),
    row("geosearchstore",       -8, TWO, Geo, Counted,   |view, it| geo::search::search(view, it, SearchStore)),
    row("georadius",            -6, ONE, Geo, Counted,   |view, it| geo::search::search(view, it, Radius { by_member: false, may_store: true })).classified(geo::search::class_of_georadius).movable(stored::<5>),
    row("georadius_ro",         -6, ONE, Geo, Read,      |view, it| geo::search::search(view, it, Radius { by_member: false, may_store: false })),
    row("georadiusbymember",    -5, ONE, Geo, Counted,   |view, it| geo::search::search(view, it, Radius { by_member: true, may_store: true })).classified(geo::search::class_of_georadius).movable(stored::<4>),
    row("georadiusbymember_ro", -5, ONE, Geo, Read,      |view, it| geo::search::search(view, it, Radius { by_member: true, may_store: false })),

    row("xadd",       -5, ONE,    Streams, Revealing, streams::xadd),
    row("xtrim",      -4, ONE,    Streams, Counted,   streams::xtrim),
    row("xdel",       -3, ONE,    Streams, Counted,   streams::xdel),
    row("xsetid",     -3, ONE,    Streams, Counted,   streams::xsetid),
    row("xlen",        2, ONE,    Streams, Read,      streams::xlen),
    row("xrange",     -4, ONE,    Streams, Read,      |view, it| streams::xrange(view, it, Left)),
    row("xrevrange",  -4, ONE,    Streams, Read,      |view, it| streams::xrange(view, it, Right)),
    row("xread",      -4, NONE,   Streams, Read,      reads::xread).blocking(reads::wait_of_xread).movable(reads::keys_of::<false>),
    row("xreadgroup", -7, NONE,   Streams, Revealing, reads::xreadgroup).blocking(reads::wait_of_xreadgroup).movable(reads::keys_of::<true>),
    row("xgroup",     -2, SECOND, Streams, Counted,   groups::xgroup),
    row("xack",       -4, ONE,    Streams, Counted,   groups::xack),
    row("xpending",   -3, ONE,    Streams, Read,      groups::xpending),
    row("xclaim",     -6, ONE,    Streams, Revealing, claims::xclaim),
    row("xautoclaim", -6, ONE,    Streams, Revealing, claims::xautoclaim),
    row("xinfo",      -2, SECOND, Streams, Read,      info::xinfo),

    row("del",         -2, ALL,   Keys,      Counted,   keys::del),
    row("unlink",      -2, ALL,   Keys,      Counted,   keys::del),
    row("delex",       -2, ONE,   Keys,      Revealing, keys::delex),
    row("exists",      -2, ALL,   Keys,      Read,      keys::exists),
    row("type",         2, ONE,   Keys,      Read,      keys::kind),
    row("rename",       3, TWO,   Keys,      Counted,   keys::rename),
    row("renamenx",     3, TWO,   Keys,      Revealing, keys::renamenx),
    row("scan",        -2, NONE,  Keys,      Walk,      listing::scan),
    row("keys",         2, NONE,  Keys,      Walk,      listing::keys),
    row("copy",        -3, TWO,   Keys,      Revealing, keys::copy).classified(keys::class_of_copy),
    row("touch",       -2, ALL,   Keys,      Read,      keys::exists),
    row("randomkey",    1, NONE,  Keys,      Walk,      listing::randomkey),
    row("sort",        -2, ONE,   Keys,      Counted,   |view, it| sort::sort(view, it, true)).classified(sort::class_of_sort).movable(stored::<1>),
    row("sort_ro",     -2, ONE,   Keys,      Read,      |view, it| sort::sort(view, it, false)),
    row("object",      -2, SECOND, Keys,      Read,      objects::object),
    row("memory",      -2, SECOND, Keys,      Read,      objects::memory),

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

    row("eval",       -3, NONE, Scripts, Revealing, |view, it| scripts::eval(view, it, Access::Write)).movable(counted::<1>),
    row("evalsha",    -3, NONE, Scripts, Revealing, |view, it| scripts::evalsha(view, it, Access::Write)).movable(counted::<1>),
    row("eval_ro",    -3, NONE, Scripts, Read,      |view, it| scripts::eval(view, it, Access::Read)).movable(counted::<1>),
    row("evalsha_ro", -3, NONE, Scripts, Read,      |view, it| scripts::evalsha(view, it, Access::Read)).movable(counted::<1>),
    row("script",     -2, NONE, Scripts, Revealing, |view, it| scripts::script(view, it, Access::Write)).classified(scripts::class_of_script),
    row("script_ro",  -2, NONE, Scripts, Read,      |view, it| scripts::script(view, it, Access::Read)),
    row("fcall",      -3, NONE, Scripts, Revealing, |view, it| functions::fcall(view, it, Access::Write)).movable(counted::<1>),
    row("fcall_ro",   -3, NONE, Scripts, Read,      |view, it| functions::fcall(view, it, Access::Read)).movable(counted::<1>),
    row("function",   -2, NONE, Scripts, Revealing, functions::function).classified(functions::class_of_function),

    row("publish",         3, NONE, Messages, Blind,   |view, it| messages::publish(view, it, Channel)),
    row("spublish",        3, NONE, Messages, Blind,   |view, it| messages::publish(view, it, Shard)),
    row("pubsub",         -2, NONE, Messages, Inquiry, messages::pubsub),
    local("subscribe",    -2, Messages, Local::Subscribe(Channel)),
    local("psubscribe",   -2, Messages, Local::Subscribe(Pattern)),
    local("ssubscribe",   -2, Messages, Local::Subscribe(Shard)),
    local("unsubscribe",  -1, Messages, Local::Unsubscribe(Channel)),
    local("punsubscribe", -1, Messages, Local::Unsubscribe(Pattern)),
    local("sunsubscribe", -1, Messages, Local::Unsubscribe(Shard)),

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
    local("time",       1, Connection, Local::Time),
    local("acl",         -2, Connection, Local::Acl),
    local("slowlog",     -2, Connection, Local::SlowLog),
    // For these two, the node adds what it knows itself to the function's reply.
    Command { local: Some(Local::Config), ..row("config", -2, NONE, Connection, Read, messages::config).classified(messages::class_of_config) },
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
    Command {
        name,
        arity,
        keys,
        family,
        class,
        movable_keys: None,
        classify: None,
        waits: None,
        function,
        local: None,
    }
}

const fn local(name: &'static str, arity: i64, family: Family, local: Local) -> Command {
    let (class, local) = (Class::Connection, Some(local));
    Command {
        name,
        arity,
        keys: NONE,
        family,
        class,
        movable_keys: None,
        classify: None,
        waits: None,
        function: None,
        local,
    }
}

impl Command {
    const fn classified(self, classify: fn(&[Bytes]) -> Class) -> Self {
        Self { classify: Some(classify), ..self }
    }

    const fn blocking(self, waits: FindWait) -> Self {
        Self { waits: Some(waits), ..self }
    }

    const fn movable(self, find: FindKeys) -> Self {
        Self { movable_keys: Some(find), ..self }
    }

    const fn open(self) -> Self {
        Self { class: Class::Open, ..self }
    }
}
