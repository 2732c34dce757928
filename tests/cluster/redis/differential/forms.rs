//! The forms of the commands, and the words that fill them.
//!
//! In a form, a word stands for itself unless it has [`choices`]. One that ends in `?` is mostly left
//! out, and one in `*` comes up to twice.

use fastrand::Rng;

/// A seed draws most of its commands from one family, so that the keys of that family grow.
pub const FAMILIES: [&[&str]; 10] =
    [STRINGS, KEYS, BITS, HASHES, LISTS, SETS, SORTED_SETS, GEO, STREAMS, SCRIPTS];

/// Redis counts a key whose deadline has passed until something touches it, and this touches all.
pub const TOUCH_ALL: &str = "EXISTS a b ab a*b [c] é h1 h2 l1 l2 s1 s2 s3 z1 z2 z3 x1 x2";
pub const WALKS: &[&str] = &[
    "KEYS pattern",
    "DBSIZE",
    "RANDOMKEY",
    "SCAN 0 COUNT 1000 MATCH pattern",
    "SCAN 0 COUNT 1000 TYPE type",
];

/// The Lua has no spaces, since those divide a form into words.
const SCRIPTS: &[&str] = &[
    "EVAL return(redis.call(unpack(ARGV))) 0 called",
    "EVAL return(redis.pcall(unpack(ARGV))) 0 called",
    "EVAL redis.setresp(3);return(redis.call(unpack(ARGV))) 0 called",
    "EVAL return{KEYS,ARGV,cjson.encode(ARGV),cmsgpack.pack(KEYS)} count key value number",
    "EVAL_RO return(redis.pcall(unpack(ARGV))) 0 called",
    "SCRIPT LOAD return(#KEYS)",
    "SCRIPT EXISTS nonsense digest",
    "EVALSHA digest 1 key",
    "EVALSHA_RO digest 0",
    "SCRIPT FLUSH",
    "FUNCTION LOAD REPLACE? library",
    "FUNCTION DELETE lib",
    "FUNCTION STATS",
    "FUNCTION LIST WITHCODE",
    "FCALL run 0 called",
    "FCALL_RO run 0 called",
    "PUBLISH key value",
    "SPUBLISH key value",
    "PUBSUB NUMSUB key*",
];
const LIBRARY: &str = "#!lua name=lib\nredis.register_function{function_name='run', \
    flags={'no-writes'}, callback=function(_, words) return redis.pcall(unpack(words)) end}";

const STRINGS: &[&str] = &[
    "GET key",
    "SET key value",
    "SET key number",
    "SET key value option*",
    "SET key value option*",
    "SETNX key value",
    "SETEX key ttl value",
    "PSETEX key ttl value",
    "GETSET key value",
    "GETDEL key",
    "GETEX key getex*",
    "MGET key key*",
    "MSET pair pair* key?",
    "MSETNX pair pair*",
    "APPEND key value",
    "STRLEN key",
    "GETRANGE key place place",
    "SETRANGE key offset value",
    "INCR key",
    "DECR key",
    "INCRBY key number",
    "DECRBY key number",
    "INCRBYFLOAT key float",
    "INCRBYFLOAT FLOAT float",
    "SUBSTR key place place",
    "LCS key key lcs*",
];

const KEYS: &[&str] = &[
    "SET key value",
    "RPUSH key many",
    "HSET key manyfields",
    "COPY any any copy*",
    "RENAME any any",
    "TOUCH any any*",
    "MEMORY USAGE any",
    "COMMAND GETKEYS ZUNIONSTORE a 2 b c",
    "COMMAND GETKEYS SORT a BY store STORE b",
    "COMMAND GETKEYS XREAD COUNT 1 STREAMS a b 0 0",
    "OBJECT REFCOUNT l1",
    "DEL key key*",
    "UNLINK key",
    "EXISTS key key*",
    "TYPE key",
    "RENAME key key",
    "RENAMENX key key",
    "EXPIRE key ttl unranked*",
    "PEXPIRE key ttl unranked*",
    "EXPIREAT key date proviso*",
    "PEXPIREAT key date proviso*",
    "EXPIREAT key 9223372036854775807",
    "PERSIST key",
    "TTL key",
    "PTTL key",
    "EXPIRETIME key",
    "PEXPIRETIME key",
    "PING value*",
    "ECHO value",
    "SELECT db",
    "MOVE key db",
    "SWAPDB db db",
    "FLUSHDB flush?",
    "MULTI",
    "EXEC",
    "EXEC",
    "DISCARD",
    "UNWATCH",
    "CLIENT SETNAME value",
    "CLIENT GETNAME",
    "GET value*",
    "NOSUCH value*",
];

const BITS: &[&str] = &[
    "SET key value",
    "SETBIT key bit flag",
    "SETBIT key bit flag",
    "GETBIT key bit",
    "BITCOUNT key",
    "BITCOUNT key place place unit?",
    "BITCOUNT key place place unit",
    "BITPOS key flag place*",
    "BITPOS key flag place place unit",
    "BITOP bitop key key key*",
    "BITFIELD key bitfield bitfield* bitfield*",
    "BITFIELD_RO key GET width bit",
    "GET key",
    "PFADD counter element*",
    "PFADD counter many",
    "PFCOUNT counter counter*",
    "PFMERGE counter counter*",
];

const HASHES: &[&str] = &[
    "HSET hash element value element?",
    "HSET hash element number",
    "HSET hash manyfields",
    "HMSET hash element element",
    "HSETNX hash element value",
    "HDEL hash element element*",
    "HDEL hash many",
    "HDEL hash many",
    "HINCRBY hash element number",
    "HINCRBYFLOAT hash element float",
    "HGET hash element",
    "HMGET hash element element*",
    "HGETALL hash",
    "HKEYS hash",
    "HVALS hash",
    "HLEN hash",
    "HEXISTS hash element",
    "HSTRLEN hash element",
    "HRANDFIELD hash count?",
    "HRANDFIELD hash count WITHVALUES",
    "HSCAN hash 0 COUNT 9999 match?",
];

const LISTS: &[&str] = &[
    "LPUSH list element element*",
    "RPUSH list element element*",
    "LPUSH list many",
    "RPUSH list many",
    "RPUSH NUMBERS integer integer*",
    "LPUSHX list element",
    "RPUSHX list element element*",
    "LPOP list count*",
    "RPOP list count*",
    "LMPOP lists end counted?",
    "LMPOP lists end counted",
    "LMOVE list list end end",
    "RPOPLPUSH list list",
    "BLPOP list list* timeout",
    "BRPOP list list* timeout",
    "BLMPOP timeout lists end counted?",
    "BLMOVE list list end end timeout",
    "BRPOPLPUSH list list timeout",
    "LSET list rank element",
    "LTRIM list rank rank",
    "LINSERT list side element element",
    "LREM list place element",
    "LLEN list",
    "LINDEX list rank",
    "LRANGE list rank rank",
    "LRANGE list 0 -1",
    "LPOS list element lpos*",
    "SORT list ALPHA sort*",
    "SORT NUMBERS sort*",
    "SORT_RO list ALPHA DESC",
    "SORT NUMBERS STORE list",
];

const SETS: &[&str] = &[
    "SADD set element element*",
    "SADD set many",
    "SREM set element element*",
    "SREM set many",
    "SMOVE set set element",
    "SPOP set whole",
    "SCARD set",
    "SISMEMBER set element",
    "SMISMEMBER set element element*",
    "SMEMBERS set",
    "SRANDMEMBER set count*",
    "SSCAN set 0 COUNT 9999 match?",
    "SUNION set set*",
    "SINTER set set*",
    "SDIFF set set*",
    "SINTERCARD sets limit?",
    "SINTERCARD sets limit",
    "SUNIONSTORE set set set*",
    "SINTERSTORE set set set*",
    "SDIFFSTORE set set set*",
    "SORT set ALPHA",
];

const SORTED_SETS: &[&str] = &[
    "ZADD zset score element",
    "ZADD zset zadd* score element score?",
    "ZADD zset zadd zadd score element",
    "ZADD zset zadd? manyscores",
    "ZINCRBY zset score element",
    "ZREM zset element element*",
    "ZREM zset many",
    "ZCARD zset",
    "ZSCORE zset element",
    "ZMSCORE zset element element*",
    "ZRANK zset element",
    "ZREVRANK zset element",
    "ZRANDMEMBER zset count?",
    "ZRANDMEMBER zset count WITHSCORES",
    "ZSCAN zset 0 COUNT 9999 match?",
    "ZPOPMIN zset count*",
    "ZPOPMAX zset count*",
    "ZMPOP zsets extreme counted?",
    "BZPOPMIN zset zset* timeout",
    "BZPOPMAX zset timeout",
    "BZMPOP timeout zsets extreme counted",
    "ZRANGE zset rank rank range*",
    "ZRANGE zset bound bound BYSCORE range*",
    "ZRANGE zset 0 -1 WITHSCORES",
    "ZREVRANGE zset rank rank range?",
    "ZRANGEBYSCORE zset bound bound range*",
    "ZREVRANGEBYSCORE zset bound bound range*",
    "ZRANGESTORE zset zset rank rank range?",
    "ZRANGESTORE zset zset bound bound BYSCORE range*",
    "ZCOUNT zset bound bound",
    "ZREMRANGEBYRANK zset rank rank",
    "ZREMRANGEBYSCORE zset bound bound",
    "ZADD LEX 0 element 0 element 0 element",
    "ZRANGE LEX lex lex BYLEX range*",
    "ZRANGEBYLEX LEX lex lex range?",
    "ZREVRANGEBYLEX LEX lex lex range?",
    "ZLEXCOUNT LEX lex lex",
    "ZREMRANGEBYLEX LEX lex lex",
    "ZUNION zsets algebra*",
    "ZINTER zsets algebra*",
    "ZDIFF zsets algebra?",
    "ZINTERCARD zsets limit?",
    "ZUNIONSTORE zset zsets algebra*",
    "ZINTERSTORE zset zsets algebra*",
    "ZDIFFSTORE zset zsets",
    "SADD s1 many",
    "SORT zset BY nosort sort?",
];

const GEO: &[&str] = &[
    "GEOADD map spot spot* spot*",
    "GEOADD map geoadd* spot",
    "ZREM map town",
    "GEOPOS map town*",
    "GEOHASH map town*",
    "GEODIST map town town length?",
    "GEODIST map town town length",
    "ZRANGE map 0 -1 WITHSCORES",
    "GEOSEARCH map origin area order with*",
    "GEOSEARCHSTORE FOUND map origin area order STOREDIST",
    "GEOSEARCHSTORE FOUND map origin area order with?",
    "ZRANGE FOUND 0 -1",
    "GEORADIUS map point distance length order with*",
    "GEORADIUS map point distance length STORE FOUND",
    "GEORADIUS_RO map point distance length order",
    "GEORADIUSBYMEMBER map town distance length order with*",
    "GEORADIUSBYMEMBER_RO map town distance length order",
];

const STREAMS: &[&str] = &[
    "XADD stream next element value",
    "XADD stream next element element element value",
    "XADD stream next manyfields",
    "XADD stream next f long",
    "XADD stream trim? NOMKSTREAM? id f value",
    "XADD stream trim next f 1",
    "XTRIM stream trim",
    "XDEL stream id id*",
    "XSETID stream id setid*",
    "XLEN stream",
    "XRANGE stream from from counted?",
    "XRANGE stream - +",
    "XREVRANGE stream from from counted?",
    "XREAD counted? block? STREAMS stream after",
    "XREAD STREAMS x1 x2 after after",
    "XGROUP CREATE stream group after MKSTREAM? read?",
    "XGROUP CREATE stream group 0 MKSTREAM",
    "XGROUP SETID stream group after read?",
    "XGROUP DESTROY stream G2",
    "XGROUP CREATECONSUMER stream group consumer",
    "XGROUP DELCONSUMER stream group consumer",
    "XREADGROUP GROUP group consumer counted? block? NOACK? STREAMS stream >",
    "XREADGROUP GROUP group consumer COUNT 2 STREAMS stream >",
    "XREADGROUP GROUP group consumer counted? STREAMS stream after",
    "XACK stream group id id*",
    "XPENDING stream group",
    "XPENDING stream group from from count consumer?",
    "XPENDING stream group IDLE idle - + 99",
    "XCLAIM stream group consumer idle id id* claim*",
    "XAUTOCLAIM stream group consumer idle from counted? JUSTID?",
    "XINFO STREAM stream",
    "XINFO STREAM stream FULL counted?",
    "XINFO GROUPS stream",
    "XINFO CONSUMERS stream group",
];

#[rustfmt::skip]
fn choices(kind: &str) -> Option<&'static str> {
    Some(match kind {
        "key" => "a|b|ab|a*b|[c]|é",
        "value" => "x|hello|0|7|-3|007|1.5|+1|x\r\ny|\0",
        "pair" => "key value",
        "number" => {
            "1|-1|10|0|-0|9223372036854775807|-9223372036854775808|9223372036854775808|1.0|x"
        }
        "float" => {
            "0.1|0.2|-0.3|1e3|5.0e-3|3|.5|1.|+2|123456789.123456789|1e-20|1e21|-1e21|inf|nan|x|1e"
        }
        "place" => "0|1|2|-1|-2|-9|99|x",
        "db" => "0|0|1|1|15|16|-1|x|4294967296",
        "flush" => "SYNC|async|NOW",
        "offset" => "0|1|5|-1|4194304|x",
        // None ends while the test runs.
        "ttl" => "9000000|70000000|0|-5|9223372036854775807|x",
        "date" => "4102444800000|4102444800001|5000000000000|1|0|-1|x",
        "option" => "NX|XX|GET|get|KEEPTTL|EX ttl|PX ttl|PXAT date|EXAT date|PERSIST",
        "getex" => "PERSIST|EX ttl|PX ttl|EXAT date|PXAT date|NX",
        "proviso" => "NX|XX|GT|LT|gt|SOON",
        // Of two equal times to live, which ends later depends on the millisecond.
        "unranked" => "NX|XX",
        "pattern" => r"*|a*|?|*b|a\*b|[ab]|[^a]*|[a-c]?|[c-a]|\[c]|[[]*|a[|*?*b|??|[\]a]",
        "type" => "string|LIST|HASH|SET|zSet|STREAM",
        "lcs" => "LEN|IDX|IDX WITHMATCHLEN|IDX MINMATCHLEN place",
        "copy" => "REPLACE|REPLACE|DB db",

        "bit" => "0|1|7|8|13|100|-1|#1|#3|x",
        "flag" => "0|0|1|1|1|2",
        "unit" => "BIT|BYTE|bit|WORD",
        "bitop" => "AND|OR|XOR|NOT|NAND",
        "width" => "u1|u8|i8|i5|u63|i64|u64|i0",
        "bitfield" => "GET width bit|SET width bit number|INCRBY width bit number|OVERFLOW SAT|OVERFLOW FAIL|OVERFLOW WRAP",
        "counter" => "COUNT1|COUNT2|COUNT3",

        "any" => "key|key|h1|l1|s1|z1|x1",
        "hash" => "h1|h1|h1|h1|h1|h2|h2|h2|h2|any",
        "list" => "l1|l1|l1|l1|l1|l2|l2|l2|l2|any",
        "set" => "s1|s1|s1|s2|s2|s2|s3|s3|s3|any",
        "zset" => "z1|z1|z1|z1|z2|z2|z2|z3|z3|any",
        "stream" => "x1|x1|x1|x1|x1|x1|x1|x2|x2|any",
        "lists" => "1 list|2 list list|2 list list|0 list|3 list",
        "sets" => "1 set|2 set set|2 set set|0 set|3 set",
        "zsets" => "1 zset|2 zset zset|2 zset zset|2 zset s1|0 zset|3 zset",
        "element" => "e1|e2|e3|e50|e120|7|é|long",
        "integer" => "1|2|3|10|-4|2.5",
        "count" => "0|1|2|3|150|-1|-5|x",
        "counted" => "COUNT count",
        "limit" => "LIMIT count",
        "match" => "MATCH e1*|MATCH pattern",
        // Any other count would take different members from the two sets.
        "whole" => "0|0|0|9999|-1|x",
        "rank" => "0|0|1|5|100|-1|-1|-3|-100|9999|x",
        "end" => "LEFT|RIGHT|left|RIGHT|UP",
        "side" => "BEFORE|AFTER|after|UNDER",
        "timeout" => "0.002|0.002|0.002|0.002|-1|x",
        "lpos" => "RANK place|COUNT count|MAXLEN count",
        "sort" => "DESC|ASC|LIMIT place count|GET #|GET h1->*|GET h*->e1",

        "score" => "0|1|1|2|-1.5|0.1|1e20|3.0|inf|-inf|nan|x",
        "zadd" => "NX|XX|GT|LT|CH|INCR",
        "extreme" => "MIN|MAX|min|MID",
        "bound" => "-inf|-inf|+inf|+inf|0|1|(1|(2|7|(|x",
        "lex" => "-|-|+|+|[e1|(e1|[e50|(e3|[|e1",
        "range" => "REV|WITHSCORES|WITHSCORES|LIMIT place count",
        "algebra" => "WEIGHTS 2 0.5|WEIGHTS 0 -1|WEIGHTS x|AGGREGATE MIN|AGGREGATE MAX|AGGREGATE SUM|WITHSCORES",

        "map" => "MAP|MAP|MAP|MAP|MAP|NOWHERE|l1",
        "town" => "Rome|Oslo|Lima|Suva|Apia|Bern|Atlantis",
        "spot" => "12.4964 41.9028 Rome|10.7522 59.9139 Oslo|-77.0428 -12.0464 Lima|178.45 -18.1248 Suva|-171.76 -13.8333 Apia|7.4474 46.948 Bern|7.5 47 Bern|0 86 Atlantis",
        "point" => "9 48|179.5 -15|-75.5 -10|0 85|181 0",
        "geoadd" => "NX|XX|CH",
        "length" => "m|km|km|KM|mi|ft|yd",
        "distance" => "0|300|1500|9000|3000000|-1",
        "origin" => "FROMMEMBER town|FROMLONLAT point",
        "area" => "BYRADIUS distance length|BYBOX distance distance length",
        "order" => "ASC|DESC",
        "with" => "WITHDIST|WITHCOORD|WITHHASH|COUNT count",

        "digest" => "7cfec76a455ca959404ecddeea974929dc72f3fe",
        "called" => "GET key|INCR key|SET key value|HGETALL none|RPUSH list element|LRANGE list 0 2|ZINCRBY zset 0.5 element|ZRANGE zset 0 1 WITHSCORES|SCARD set|GET|NOSUCH|MULTI",

        "next" => "5-*",
        "id" => "5-0|5-1|5-2|5-3|5-5|5-8|5-13|5-21|5|0-0|4-1|x",
        "from" => "-|-|+|+|id|id|(5-1|(5-8|(-",
        "after" => "0|0|$|id|>",
        "trim" => "MAXLEN count|MAXLEN 12|MAXLEN = 30|MINID id|MAXLEN 3 LIMIT 1",
        "setid" => "ENTRIESADDED count|MAXDELETEDID id",
        "block" => "BLOCK 2|BLOCK 2|BLOCK -1",
        "group" => "G1|G1|G1|G2",
        "consumer" => "ann|bob",
        "read" => "ENTRIESREAD count",
        "idle" => "0|0|0|99999999|x",
        "claim" => "FORCE|JUSTID|RETRYCOUNT count|IDLE 5|LASTID id|SOON",
        _ => return None,
    })
}

/// A run of names, as many as make a collection large or small again. Some are long.
fn many(random: &mut Rng) -> impl Iterator<Item = (usize, String)> {
    let names = random.usize(..4) * 3..random.choice([60, 200, 200]).unwrap();
    names.map(|at| {
        (at, format!("e{at}{}", "x".repeat([0, 0, 0, 0, 0, 0, 0, 40, 90, 0, 600][at % 11])))
    })
}

pub fn command(form: &str, random: &mut Rng) -> Vec<String> {
    let mut words = Vec::new();
    for word in form.split(' ') {
        let (kind, times) = match word.split_at_checked(word.len().saturating_sub(1)) {
            Some((kind, "?")) if kind.len() > 2 && kind.chars().all(char::is_alphabetic) => {
                (kind, usize::from(random.u8(..5) == 0))
            }
            Some((kind, "*")) if choices(kind).is_some() => (kind, random.usize(..3)),
            _ => (word, 1),
        };
        for _ in 0..times {
            match (kind, choices(kind)) {
                ("long", _) => words.push(format!("{}{}", "y".repeat(700), random.u8(..2))),
                ("library", _) => words.push(LIBRARY.into()),
                ("many", _) => words.extend(many(random).map(|it| it.1)),
                ("manyfields", _) => {
                    words.extend(many(random).flat_map(|(at, name)| [name, at.to_string()]))
                }
                ("manyscores", _) => {
                    words.extend(many(random).flat_map(|(at, name)| [(at % 9).to_string(), name]))
                }
                (_, Some(all)) => words.extend(command(
                    random.choice(all.split('|').collect::<Vec<_>>()).unwrap(),
                    random,
                )),
                (literal, None) => words.push(literal.into()),
            }
        }
    }
    words
}
