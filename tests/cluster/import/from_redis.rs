//! What `ratchet import redis://...` copies, what it reports, and what `--verify` finds.

use serde_json::{Value, json};

use super::{Pair, repeat, send};
use crate::assert_mentions;

const MIB: usize = 1 << 20;
/// However slow the machine, no deadline is off by this much.
const VERIFY: &str = "--verify --deadline-tolerance 1m";

/// The database, key and code of each problem that is named, in order.
fn problems(tally: &Value) -> Vec<String> {
    let problems = tally["problems"].as_array().unwrap().iter();
    let mut lines: Vec<_> = problems
        .map(|it| format!("{} {:.12} {}", it["db"], it["key"].to_string(), it["code"]))
        .collect();
    lines.sort();
    lines.into_iter().map(|line| line.replace('"', "")).collect()
}

/// Runs an import that must end with exit code 9. Returns its JSON, and its standard error.
fn incomplete(pair: &Pair, options: &str) -> (Value, String) {
    let mut script =
        pair.shell().spawn(&format!("ratchet import redis://$SOURCE --json {options}"));
    let errors = script.exits_with(9);
    (serde_json::from_str(&script.0.stdout()).unwrap(), errors)
}

#[test]
fn every_database_type_and_deadline_is_copied_and_a_second_run_changes_nothing() {
    let pair = Pair::start("");
    let (shell, source) = (pair.shell(), &mut pair.source());
    repeat(source, 2500, "SET key/# #");
    for command in ["RPUSH list #", "SADD set m#", "HSET hash f# #", "ZADD zset #.5 m#"] {
        repeat(source, 3000, command);
    }
    repeat(source, 64, "RPUSH one-page #");
    send(source, &[b"SET", b"\xff\0\r\n", b"\xfe"]);
    send(source, &[b"HSET", b"\xff", b"\xfe", b"", b"", b"\0"]);
    let library = b"#!lua name=lib\nredis.register_function('one', function() return 1 end)";
    send(source, &[b"FUNCTION", b"LOAD", library]);
    source.call("SET empty ''; SET far 1 PXAT 9000000000000000000; SELECT 15");
    source.call("SET text 1; RPUSH list b a b; SADD set 2 1; ZADD zset inf a -inf b 1e-320 c -0 d");
    source.call("EXPIRE text 5000; EXPIRE set 6000; SELECT 0; EXPIRE hash 7000");
    pair.ratchet()
        .call("SET list other; RPUSH set other; SET key/1 other EX 100; HSET hash other 1");

    assert_mentions(
        &shell.run("ratchet import redis://$SOURCE --dry-run"),
        &["would import 2513 keys"],
    );
    assert_eq!(pair.ratchet().call("DBSIZE"), ":4");
    for _ in 0..2 {
        let output = shell.run(&format!("ratchet import redis://$SOURCE {VERIFY} 2>&1"));
        assert_mentions(
            &output,
            &[
                "imported 2513 keys",
                "not of one instant",
                "libraries are not copied",
                "verified 2513 keys",
            ],
        );
        pair.assert_same_answers(
            r#"DBSIZE; MGET key/1 key/2500 empty far "\xff\x00\r\n"; HGETALL "\xff"; TTL key/1; TTL list;
               LRANGE list 0 -1; LRANGE one-page 0 -1; ZRANGE zset 0 -1 WITHSCORES; SCARD set;
               SMISMEMBER set m1 m3000; HLEN hash; HMGET hash f1 f3000 other;
               SELECT 15; DBSIZE; GET text; LRANGE list 0 -1; SCARD set; ZRANGE zset 0 -1; ZSCORE zset a"#
                .replace('\n', "")
                .as_str(),
        );
        let deadlines = "EXPIRETIME hash; SELECT 15; EXPIRETIME text; EXPIRETIME set";
        let [expected, found] = [pair.source(), pair.ratchet()].map(|mut side| {
            let replies = side.try_call(deadlines).unwrap();
            replies.iter().filter_map(|it| it[1..].parse().ok()).collect::<Vec<i64>>()
        });
        assert!((0..3).all(|at| expected[at].abs_diff(found[at]) < 60), "{expected:?} {found:?}");
    }
}

#[test]
fn a_stream_keeps_its_history_groups_consumers_and_pending_entries() {
    let pair = Pair::start("");
    let source = &mut pair.source();
    repeat(source, 700, "XADD jobs #-1 name # name again");
    source.call(
        "XGROUP CREATE jobs busy 0; XGROUP CREATE jobs idle $; XGROUP CREATECONSUMER jobs idle eve",
    );
    source.call("XREADGROUP GROUP busy ann COUNT 400 STREAMS jobs >; XREADGROUP GROUP busy bob COUNT 9 STREAMS jobs >");
    source.call("XACK jobs busy 2-1; XCLAIM jobs busy bob 0 3-1 IDLE 9000000 RETRYCOUNT 7; XDEL jobs 4-1 700-1");
    source.call("XGROUP CREATE new group $ MKSTREAM; XADD drained 5-5 a b; XTRIM drained MAXLEN 0");
    source.call("XADD full 18446744073709551615-18446744073709551615 a b");

    pair.shell().run("ratchet import redis://$SOURCE --verify");
    pair.assert_same_answers(
        "XRANGE jobs - +; XINFO GROUPS jobs; XPENDING jobs busy; XINFO GROUPS new; XLEN drained; \
         XRANGE full - +; XADD drained 5-* a b; XADD jobs 700-* a b; XGROUP CREATECONSUMER jobs idle eve; \
         XREADGROUP GROUP busy bob COUNT 1 STREAMS jobs >",
    );
    let stale = pair.ratchet().call("XPENDING jobs busy IDLE 8000000 - + 10");
    assert!(stale.starts_with("*1 *4 $3 3-1 $3 bob") && stale.ends_with(":7"), "{stale}");
}

#[test]
fn what_ratchet_cannot_hold_is_named_within_a_bound_and_the_rest_is_copied() {
    let pair = Pair::start("--databases 32");
    let source = &mut pair.source();
    let (largest, too_large) = (vec![b'x'; 4 * MIB], vec![b'x'; 4 * MIB + 1]);
    send(source, &[b"MSET", b"", b"1", &[b'k'; 4097], b"1", &[b'k'; 4096], b"1"]);
    send(source, &[b"MSET", b"largest", &largest, b"\x1b[2J\n", &too_large]);
    send(source, &[b"XADD", b"entry", b"1", b"a", &largest, b"b", &largest]);
    // The element comes after enough others that some are already stored.
    repeat(source, 6000, "RPUSH late #");
    send(source, &[b"RPUSH", b"late", &too_large]);
    source.call("SELECT 20");
    repeat(source, 25, "SET far/# #");

    let (summary, errors) = incomplete(&pair, "");
    assert_eq!((&summary["keys"], &summary["problem_keys"]), (&json!(2), &json!(30)));
    let (named, others) = (problems(&summary), 5);
    let expected = [
        "0  invalid_key",
        "0 \\u001b[2J\\n value_too_large",
        "0 entry element_too_large",
        "0 kkkkkkkkkkk invalid_key",
        "0 late element_too_large",
    ];
    assert_eq!((&named[..others], named.len()), (&expected.map(String::from)[..], others + 20));
    assert_mentions(&errors, &["key `\\u{1b}[2J\\n`", "4097 bytes", "5 more", "30 keys could not"]);
    assert!(errors.len() < 4000 && !errors.contains('\x1b'), "{errors}");
    assert_eq!(pair.ratchet().call("DBSIZE; STRLEN largest"), ":2; :4194304");

    let shell = pair.shell();
    assert_mentions(&shell.fail(2, "ratchet import redis://$SOURCE/20"), &["--db"]);
    assert_mentions(&shell.fail(2, "ratchet import redis://$SOURCE --db 4"), &["/0"]);
    assert_mentions(&shell.fail(2, "ratchet import redis://$SOURCE/32 --db 4"), &["out of range"]);
    let output = shell.run("ratchet import redis://$SOURCE/20 --db 4 --verify");
    assert_mentions(&output, &["25 keys", "into database 4"]);
    assert_eq!(pair.ratchet().call("SELECT 4; DBSIZE"), "+OK; :25");
}

#[test]
fn a_reply_that_is_too_large_is_asked_for_again_in_smaller_pages() {
    let pair = Pair::start("");
    let source = &mut pair.source();
    for _ in 0..34 {
        send(source, &[b"RPUSH", b"heavy", &vec![b'x'; MIB]]);
    }
    send(source, &[b"RPUSH", b"unreadable", &vec![b'x'; 33 * MIB]]);
    repeat(source, 20, "RPUSH light/# #");

    // An unoptimised build would take long to store the heavy list.
    let (summary, _) = incomplete(&pair, "--dry-run");
    assert_eq!(problems(&summary), ["0 unreadable element_too_large"]);
    assert_eq!(summary["keys"], 21);

    source.call("DEL heavy");
    incomplete(&pair, "");
    pair.assert_same_answers("LRANGE light/1 0 -1; LRANGE light/20 0 -1");
    assert_eq!(pair.ratchet().call("DBSIZE"), ":20");
}

#[test]
fn verify_finds_each_kind_of_difference() {
    let pair = Pair::start("");
    let source = &mut pair.source();
    source.call("MSET same 1 value 1 missing 1 type 1 mortal 1; SET later 1 EX 5000; SET immortal 1 EX 5000");
    source.call("RPUSH order a b; SADD member a b; ZADD score 1 a; SET near 1 EX 5000");
    repeat(source, 3000, "HSET field # #");
    for stream in ["pending", "last-id"] {
        source.call(&format!("XADD {stream} 1 a b; XGROUP CREATE {stream} g 0; XREADGROUP GROUP g c STREAMS {stream} >"));
    }
    pair.shell().run(&format!("ratchet import redis://$SOURCE {VERIFY}"));

    pair.ratchet().call(
        "SET value 2; DEL missing type; SADD type 1; EXPIRE mortal 5000; EXPIRE later 6000; \
         PERSIST immortal; EXPIRE near 5001; LMOVE order order LEFT RIGHT; SREM member b; SADD member c; \
         ZADD score 2 a; HSET field 2999 other; XACK pending g 1; XSETID last-id 2; SET extra 1; \
         SELECT 7; RPUSH extra 1",
    );
    let (summary, errors) = incomplete(&pair, &format!("{VERIFY} --dry-run"));
    let expected = [
        "0 extra extra",
        "0 field other_contents",
        "0 immortal other_deadline",
        "0 last-id other_contents",
        "0 later other_deadline",
        "0 member other_contents",
        "0 missing missing",
        "0 mortal other_deadline",
        "0 order other_contents",
        "0 pending other_contents",
        "0 score other_contents",
        "0 type other_type",
        "0 value other_contents",
        "7 extra extra",
    ];
    assert_eq!(problems(&summary["verified"]), expected);
    assert_mentions(&errors, &["a string in the source, and a set in Ratchet", "14 keys failed"]);

    let (summary, _) = incomplete(&pair, VERIFY);
    assert_eq!(problems(&summary["verified"]), ["0 extra extra", "7 extra extra"]);
}
