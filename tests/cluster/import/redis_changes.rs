//! A source that changes, fails or answers strangely in the middle of an import.

use super::relay::{Action, Relay};
use super::{Pair, repeat};
use crate::assert_mentions;

#[test]
fn keys_that_vanish_or_change_type_meanwhile_are_left_out_or_read_again() {
    let pair = Pair::start("");
    let mut source = pair.source();
    source.call("MSET gone-1 1 gone-2 1 gone-3 1 new-1 1 new-2 1; XADD group 1 a b; XGROUP CREATE group g 0");
    repeat(&mut source, 6000, "RPUSH gone-late #;RPUSH new-late #");
    // Each change is made once, just before the first command that starts so.
    let mut changes = vec![
        ("TYPE gone-1", "DEL gone-1"),
        ("STRLEN gone-2", "DEL gone-2"),
        ("GET gone-3", "DEL gone-3"),
        ("LRANGE gone-late 5", "DEL gone-late"),
        ("STRLEN new-1", "DEL new-1; RPUSH new-1 a"),
        ("GET new-2", "DEL new-2; SADD new-2 a"),
        ("LRANGE new-late 5", "DEL new-late; HSET new-late a b"),
        ("XPENDING group", "XGROUP DESTROY group g"),
    ];
    let relay = Relay::start(pair.redis.address, move |command| {
        for (_, change) in changes.extract_if(.., |(start, _)| command.starts_with(*start)) {
            source.call(change);
        }
        Action::Forward
    });
    let output = pair.shell().run(&format!("ratchet import redis://{} --verify", relay.address));
    assert_mentions(&output, &["imported 4 keys"]);
    pair.assert_same_answers(
        "DBSIZE; LRANGE new-1 0 -1; SMEMBERS new-2; HGETALL new-late; XINFO GROUPS group",
    );
}

#[test]
fn module_types_deadlines_of_fields_and_restless_keys_are_reported() {
    let pair = Pair::start("");
    pair.source()
        .call("MSET json 1 restless 1 garbled 1 plain 1; HSET fleeting a 1; HSET lasting a 1");
    let relay = Relay::start(pair.redis.address, |command| match command {
        "TYPE json" => Action::Answer("+ReJSON-RL\r\n"),
        "GET restless" => Action::Answer("-WRONGTYPE\r\n"),
        "GET garbled" => Action::Answer("?\r\n"),
        "HPTTL fleeting FIELDS 1 a" => Action::Answer("*1\r\n:5000\r\n"),
        _ if command.starts_with("HPTTL") => Action::Answer("*1\r\n:-1\r\n"),
        _ => Action::Forward,
    });
    let errors = pair.shell().fail(9, &format!("ratchet import redis://{}", relay.address));
    let lines = [
        "`json`: Ratchet has no type `ReJSON-RL`",
        "`restless`: it was replaced each time",
        "`garbled`: the source's reply cannot be read",
        "`fleeting`: the deadlines of its fields",
        "4 keys could not",
    ];
    assert_mentions(&errors, &lines);
    assert_eq!(pair.ratchet().call("DBSIZE; EXISTS plain fleeting lasting"), ":3; :3");
}

#[test]
fn a_source_that_fails_midway_ends_the_import_and_another_run_completes_it() {
    let pair = Pair::start("");
    repeat(&mut pair.source(), 6000, "RPUSH list #");
    let failures: [(fn() -> Action, _, _); 3] = [
        (|| Action::Hang, "--source-timeout 3s", "was silent for 3s"),
        (|| Action::Close, "", "closed the connection"),
        (|| Action::Answer("-LOADING Redis is loading\r\n"), "", "LOADING"),
    ];
    for (fail, options, words) in failures {
        let relay = Relay::start(pair.redis.address, move |command| {
            if command.starts_with("LRANGE list 5") { fail() } else { Action::Forward }
        });
        let script = format!("ratchet import redis://{} {options}", relay.address);
        assert_mentions(&pair.shell().fail(4, &script), &[words, "safe to import again"]);
    }
    pair.shell().run("ratchet import redis://$SOURCE");
    pair.assert_same_answers("LRANGE list 0 -1");
}
