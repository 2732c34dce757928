//! Values on their way into a script, and out of it.

use super::*;
use crate::data::Reply::{Array, Boolean, Integer, Null};
use crate::script::MAX_REPLY_DEPTH;

fn pair() -> Vec<(Reply, Reply)> {
    vec![(Reply::bulk("k"), Integer(1))]
}

#[test]
fn a_script_gets_its_keys_and_arguments() {
    let (keys, arguments) = ([Bytes::from("key")], [Bytes::from(&b"\0\xFF"[..])]);
    let invocation = Invocation { keys: &keys, arguments: &arguments, seed: 0 };
    let script = code("return {KEYS, ARGV}");
    let reply = Engine::default().run(&script, invocation, unhurried(), &mut FakeHost::default());
    assert_eq!(reply.unwrap(), Reply::array([Reply::bulks(keys), Reply::bulks(arguments)]));
}

#[test]
fn lua_values_become_replies() {
    for (script, expected) in [
        ("", Null),
        ("return -2.9", Integer(-2)),
        ("return 'text', 'ignored'", Reply::bulk("text")),
        ("return {true, false, type, nil, 5}", Array(vec![Integer(1), Null, Null])),
        ("redis.setresp(3) return {true, false}", Array(vec![Boolean(true), Boolean(false)])),
        (r"return {ok = 'a\r\nb'}", Reply::status("a  b")),
        (r"return {err = 'NO a\nb', ok = 'loses'}", Reply::error("NO a b")),
        ("return {double = 3}", Reply::double(3.0)),
        (r"return {big_number = '1\n2'}", Reply::BigNumber("1 2".into())),
        ("return {map = {k = 1}}", Reply::Map(pair())),
        ("return {set = {k = true}}", Reply::Set(vec![Reply::bulk("k")])),
        (
            "return {verbatim_string = {format = 'md', string = 'x'}}",
            Reply::Verbatim(*b"md ", "x".into()),
        ),
        ("return setmetatable({}, {__index = error})", Array(vec![])),
        ("return redis.status_reply('FINE')", Reply::status("FINE")),
        ("return redis.error_reply('-MINE text')", Reply::error("MINE text")),
        ("return redis.error_reply('word')", Reply::error("ERR word")),
    ] {
        assert_eq!(run(script), expected, "{script}");
    }
}

#[test]
fn replies_become_lua_values_as_each_version_spells_them() {
    for (reply, in_two, in_three) in [
        (Null, "false", "null"),
        (Reply::NotYet(vec![]), "false", "null"),
        (Boolean(true), "1", "true"),
        (Reply::status("OK"), r#"{"ok":"OK"}"#, r#"{"ok":"OK"}"#),
        (Reply::error("ERR no"), r#"{"err":"ERR no"}"#, r#"{"err":"ERR no"}"#),
        (Reply::double(1.5), r#""1.5""#, r#"{"double":1.5}"#),
        (Reply::Decimal("2.5".into()), r#""2.5""#, r#"{"double":2.5}"#),
        (Reply::BigNumber("7".into()), r#""7""#, r#"{"big_number":"7"}"#),
        (Array(vec![Null, Integer(2)]), "[false,2]", "[null,2]"),
        (Reply::Set(vec![Reply::bulk("k")]), r#"["k"]"#, r#"{"set":{"k":true}}"#),
        (Reply::Map(pair()), r#"["k",1]"#, r#"{"map":{"k":1}}"#),
        (Reply::Pairs(pair()), r#"["k",1]"#, r#"[["k",1]]"#),
        (Reply::Keyed(pair()), r#"[["k",1]]"#, r#"{"map":{"k":1}}"#),
    ] {
        for (version, expected) in [(2, in_two), (3, in_three)] {
            let script = format!("redis.setresp({version}) return cjson.encode(redis.pcall('x'))");
            let json = run_with(&script, &mut FakeHost::answering(Ok(reply.clone())));
            assert_eq!(json.unwrap(), Reply::bulk(expected), "{reply:?} in version {version}");
        }
    }
}

#[test]
fn text_is_verbatim_only_in_version_three() {
    let pass_on = |script| run_with(script, &mut FakeHost::answering(Ok(Reply::Text("a".into()))));
    assert_eq!(pass_on("return redis.call('x')").unwrap(), Reply::bulk("a"));
    let in_three = pass_on("redis.setresp(3) return redis.call('x')");
    assert_eq!(in_three.unwrap(), Reply::Verbatim(*b"txt", "a".into()));
}

#[test]
fn numbers_reach_commands_with_all_their_digits() {
    let mut host = FakeHost::default();
    run_with("redis.call('x', 2^53 - 1, 0.1, -3, 1e17, 1/0)", &mut host).unwrap();
    let expected = ["x", "9007199254740991", "0.10000000000000001", "-3", "1e+17", "inf"];
    assert_eq!(host.commands, [expected]);
}

#[test]
fn a_cycle_ends_in_an_error_element() {
    let mut reply = run("local cycle = {} cycle[1] = cycle return cycle");
    let mut depth = 1;
    while let Array(mut items) = reply {
        (reply, depth) = (items.remove(0), depth + 1);
    }
    assert_eq!((reply, depth), (Reply::error("ERR reached lua stack limit"), MAX_REPLY_DEPTH));
}

#[test]
fn logs_and_questions_about_rights_reach_the_host() {
    let mut host = FakeHost::default();
    run_with("redis.log(redis.LOG_WARNING, 'a', {}, 1.5)", &mut host).unwrap();
    assert_eq!(host.log, [(3, b"a 1.5".to_vec())]);
    assert_values(&[
        ("redis.acl_check_cmd('get'), redis.acl_check_cmd('set')", "true false"),
        ("pcall(redis.acl_check_cmd, 'other')", "false ERR no such command"),
    ]);
}
