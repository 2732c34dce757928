//! Rights over the Redis protocol.

use std::collections::BTreeSet;

use ratchet_harness::{RedisConnection, RedisTree, wait_until};

use super::Team;
use crate::assert_mentions;

/// The commands that name no key or channel, and that any user may send. Those that list keys or channels
/// are tested below.
const FOR_ANY_USER: &str = "acl auth client command config discard echo exec function hello info keys \
    lastindex multi ping pubsub punsubscribe quit randomkey replies reset scan script script_ro select \
    slowlog sunsubscribe time unsubscribe unwatch wait waitaof";

/// Most commands are sent with the key `k` for every argument. These need more than that to name a key.
const SPELT_OUT: &str = "lmpop 1 k left; blmpop 1 1 k left; zmpop 1 k min; bzmpop 1 1 k min; \
    sintercard 1 k; zintercard 1 k; zunion 1 k; zinter 1 k; zdiff 1 k; xread streams k 0; \
    xreadgroup group g c streams k >; xgroup create k g 0; xinfo stream k; object encoding k; \
    memory usage k; swapdb 0 3; eval s 1 k; eval_ro s 1 k; evalsha s 1 k; evalsha_ro s 1 k; \
    fcall f 1 k; fcall_ro f 1 k";

fn word(tree: &RedisTree) -> &str {
    tree.head.rsplit([' ', ':']).next().unwrap()
}

#[track_caller]
fn assert_replies(connection: &mut RedisConnection, cases: &[(&str, &str)]) {
    for (commands, expected) in cases {
        let reply = connection.call(commands);
        assert!(reply.contains(expected), "{commands}: {reply}");
    }
}

#[test]
fn every_command_in_the_table_is_refused_outside_the_rights_of_its_user() {
    let team = Team::of(1);
    let mut root = team.redis("root");
    root.send("COMMAND\r\n").unwrap();
    let table = root.tree().unwrap().items;
    let mut unmet: BTreeSet<_> = FOR_ANY_USER.split_whitespace().collect();
    for (user, row) in
        ["shop", "operator", "nobody"].iter().flat_map(|it| table.iter().map(move |row| (it, row)))
    {
        let (name, arity) = (word(&row.items[0]), word(&row.items[1]).parse::<i64>().unwrap());
        unmet.remove(name);
        if FOR_ANY_USER.split_whitespace().any(|it| it == name) {
            continue;
        }
        let spelt = SPELT_OUT.split("; ").find(|it| it.starts_with(&format!("{name} ")));
        let plain = format!("{name}{}", " k".repeat(arity.unsigned_abs() as usize - 1));
        let command = spelt.unwrap_or(&plain);
        let reply = team.redis(user).call(command);
        assert!(reply.starts_with("-NOPERM"), "{user}: {command}: {reply}");
    }
    assert!(unmet.is_empty(), "{unmet:?} are no commands");
    assert_eq!(root.call("DBSIZE"), ":0");
}

#[test]
fn a_user_reads_and_writes_only_its_own_keys_however_it_comes_to_them() {
    let team = Team::of(3);
    let (mut root, mut shop) = (team.redis("root"), team.redis("shop"));
    root.call("MSET catalog/a 1 catalog/b 2 hidden/a 3 a 4 z 5; SADD catalog/set a; WAIT 1 0");
    assert_replies(
        &mut shop,
        &[
            ("ACL WHOAMI", "shop"),
            ("SET cart/1 x; MGET cart/1 catalog/a", "+OK; *2 $1 x $1 1"),
            ("MGET cart/1 hidden/a", "-NOPERM"),
            ("DEL catalog/missing", "-NOPERM"),
            ("MSET cart/1 y catalog/a y", "-NOPERM"),
            ("RENAME catalog/a cart/2", "-NOPERM"),
            ("SUNIONSTORE cart/set catalog/set", ":1"),
            ("SET cart/1 z; SUNIONSTORE catalog/set cart/set; GET cart/1", "arguments; $1 z"),
            ("COPY catalog/a copied DB 3", ":1"),
            ("COPY catalog/a cart/2 DB 4", "-NOPERM"),
            ("MOVE cart/1 4", "-NOPERM"),
            ("SORT cart/set ALPHA GET catalog/*", "*1 $1 1"),
            ("SORT cart/set ALPHA GET hidden/*", "-NOPERM"),
            ("SORT_RO cart/set BY *", "-NOPERM"),
            ("SORT cart/set ALPHA STORE catalog/a", "-NOPERM"),
            ("MULTI; SET cart/1 no; GET hidden/a; EXEC", "-EXECABORT"),
            ("MULTI; SET cart/1 no; SORT cart/set BY hidden/*; EXEC", "+QUEUED; -NOPERM"),
            ("MULTI; SELECT 3; GET copied; FLUSHDB; SELECT 0; EXEC", "*4 +OK $1 1 +OK +OK"),
            ("MULTI; SELECT 4; GET cart/1; EXEC", "-EXECABORT"),
            (r#"EVAL "return redis.call('get', 'catalog/b')" 0"#, "$1 2"),
            (r#"EVAL "return redis.call('get', 'hidden/a')" 0"#, "-NOPERM"),
            (r#"EVAL "return redis.call('flushall')" 0"#, "-NOPERM"),
            (r#"EVAL "return redis.call('publish', 'other', '')" 0"#, "-NOPERM"),
            (r#"EVAL "redis.call('select', 1) return redis.call('get', 'cart/1')" 0"#, "-NOPERM"),
            (r#"EVAL "pcall(redis.call, 'sort', 'cart/set', 'by', '*') return 1" 0"#, "-NOPERM"),
            (r#"EVAL "return redis.acl_check_cmd('set', 'catalog/a', 1) and 1 or 0" 0"#, ":0"),
            ("KEYS *", "*5 $6 cart/1 $8 cart/set $9 catalog/a $9 catalog/b $11 catalog/set"),
            ("KEYS h*", "*0"),
            ("GET cart/1", "$1 z"),
        ],
    );
    assert!(!shop.call("INFO keyspace").contains("db0"));
    assert!((0..20).all(|_| shop.call("RANDOMKEY").contains(" ca")));
    for count in 1..=6 {
        let (mut cursor, mut keys) = ("0".to_owned(), Vec::new());
        while keys.is_empty() || cursor != "0" {
            shop.send(format!("SCAN {cursor} COUNT {count}\r\n")).unwrap();
            let page = shop.tree().unwrap();
            cursor = word(&page.items[0]).into();
            keys.extend(page.items[1].items.iter().map(|key| word(key).to_owned()));
        }
        assert_eq!(keys, ["cart/1", "cart/set", "catalog/a", "catalog/b", "catalog/set"]);
    }
    assert_eq!(root.call("MGET catalog/a hidden/a; SELECT 4; DBSIZE"), "*2 $1 1 $1 3; +OK; :0");
}

#[test]
fn messages_go_by_channels_and_notifications_by_keys() {
    let team = Team::of(1);
    let (mut root, mut shop, mut viewer) =
        (team.redis("root"), team.redis("shop"), team.redis("viewer"));
    root.call("CONFIG SET notify-keyspace-events KE$");
    for refused in
        ["PUBLISH shop.news a", "PSUBSCRIBE *", "PSUBSCRIBE shop?*", "PUBSUB NUMSUB other"]
    {
        assert_mentions(&viewer.call(refused), &["-NOPERM"]);
    }
    assert_mentions(&viewer.call("PSUBSCRIBE shop.*; PSUBSCRIBE __key*"), &[":1", ":2"]);
    let mut other = team.redis("root");
    other.call("SUBSCRIBE other; SUBSCRIBE __keyspace@0__:hidden; SUBSCRIBE shop.news");
    assert_eq!(shop.call("PUBSUB CHANNELS"), "*1 $9 shop.news");
    assert_mentions(&shop.call("PUBLISH __keyspace@0__:catalog/a set"), &["-NOPERM"]);

    root.call(
        "SET hidden 1; SELECT 1; SET catalog/a 1; PUBLISH __keys a; SELECT 0; SET catalog/a 1",
    );
    shop.call("PUBLISH shop.news b");
    for expected in
        ["__keyspace@0__:catalog/a $3 set", "__keyevent@0__:set $9 catalog/a", "shop.news $1 b"]
    {
        assert_mentions(&viewer.reply().unwrap(), &[expected]);
    }

    team.edit("sed -i '/^subscribe/d' users.toml");
    shop.call("PUBLISH shop.news c");
    assert!(viewer.is_closed());
}

#[test]
fn only_an_administrator_changes_what_all_share_and_each_act_is_logged() {
    let team = Team::of(1);
    let library = r##""#!lua name=lib\nredis.register_function('peek', function() return redis.call('get', 'hidden') end)""##;
    let (mut shop, mut operator) = (team.redis("shop"), team.redis("operator"));
    for (act, rest) in [
        ("CONFIG SET", "slowlog-log-slower-than 0"),
        ("CONFIG RESETSTAT", ""),
        ("SLOWLOG RESET", ""),
        ("SCRIPT FLUSH", ""),
        ("FUNCTION FLUSH", ""),
        ("FUNCTION LOAD", library),
    ] {
        assert_mentions(&shop.call(&format!("{act} {rest}")), &["-NOPERM"]);
        assert!(!operator.call(&format!("{act} {rest}")).starts_with('-'), "{act}");
        let log = team.node().log();
        let lines: Vec<_> =
            log.lines().filter(|line| line.contains(&format!("sent {act}"))).collect();
        assert!(lines.len() == 1 && lines[0].contains("user operator at 127.0.0.1"), "{lines:?}");
    }
    assert_mentions(&shop.call("FCALL peek 0"), &["-NOPERM"]);
    assert_eq!(operator.call("EVAL 'return 1' 0"), ":1");

    // In one pipeline, so that the first user's command is still waiting when the second signs in.
    let sign_in = format!("GET hidden/key; AUTH shop {}; GET cart/key", team.secret("shop"));
    team.redis("root").call(&sign_in);
    let [own, all] = [&mut shop, &mut operator].map(|it| it.call("SLOWLOG GET -1; CLIENT LIST"));
    assert_mentions(&own, &["cart/key", "user=shop"]);
    assert!(!own.contains("hidden/key") && !own.contains("user=operator"), "{own}");
    assert_mentions(&all, &["cart/key", "hidden/key", "user=shop", "user=operator"]);
    assert!(!all.contains(team.secret("shop")));

    assert_eq!(shop.call("CLIENT KILL USER operator"), ":0");
    operator.call("CLIENT KILL USER shop");
    assert!(shop.is_closed());
}

#[test]
fn a_user_has_its_own_setting_of_replies_and_needs_its_own_name() {
    let team = Team::of(1);
    let (mut connection, secret) = (team.redis("viewer"), team.secret("shop"));
    assert_replies(
        &mut connection,
        &[
            ("REPLIES", "durable"),
            (&format!("AUTH root {secret}; ACL WHOAMI"), "disabled.; $6 viewer"),
            (&format!("AUTH {secret}"), "-WRONGPASS"),
            (&format!("HELLO 2 AUTH shop {secret}; REPLIES"), "$4 safe"),
            (
                &format!("MULTI; {} AUTH shop {secret}; EXEC", "AUTH shop guess;".repeat(4)),
                &["-WRONGPASS invalid username-password pair or user is disabled."; 5].join(" "),
            ),
            ("RESET; GET cart/1", "-NOAUTH"),
        ],
    );
}

#[test]
fn a_blocked_client_that_has_lost_its_rights_takes_no_job() {
    let team = Team::of(1);
    let (mut root, mut worker) = (team.redis("root"), team.redis("shop"));
    worker.send("BLPOP cart/jobs 0\r\n").unwrap();
    wait_until("it is blocked", || root.call("INFO clients").contains("blocked_clients:1"));
    team.edit("ratchet users remove shop");
    root.call("RPUSH cart/jobs job");
    assert_mentions(&worker.reply().unwrap(), &["-NOAUTH"]);
    assert_eq!(root.call("LLEN cart/jobs"), ":1");
}

#[test]
fn commands_that_arrive_during_a_blocking_one_get_the_rights_from_after_it() {
    let team = Team::of(1);
    let (mut root, mut worker) = (team.redis("root"), team.redis("shop"));
    let id = worker.call("CLIENT ID");
    worker.send("BLPOP cart/jobs 0\r\nGET cart/1\r\n").unwrap();
    wait_until("it is blocked", || root.call("INFO clients").contains("blocked_clients:1"));
    team.edit("ratchet users remove shop");
    assert_eq!(root.call(&format!("CLIENT UNBLOCK {}", &id[1..])), ":1");
    assert_eq!(worker.reply().unwrap(), "*-1");
    assert_mentions(&worker.reply().unwrap(), &["-NOAUTH"]);
}
