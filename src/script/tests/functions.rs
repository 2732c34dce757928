//! Libraries of functions.

use super::*;

fn call(engine: &Engine, library: &str, function: &str) -> Reply {
    let (keys, arguments) = ([Bytes::from("key")], [Bytes::from("argument")]);
    let invocation = Invocation { keys: &keys, arguments: &arguments, seed: 0 };
    engine
        .call(&code(library), function, invocation, unhurried(), &mut FakeHost::default())
        .unwrap()
}

#[test]
fn loading_lists_what_the_body_registers() {
    let library = code(
        "redis.register_function('Plain', function() end)
        redis.register_function{function_name = 'named', callback = function() end,
            description = 'text', flags = {'allow-oom', 'NO-WRITES', 'allow-oom'}}",
    );
    let functions = Engine::default().load(&library).unwrap();
    let listed: Vec<_> = functions
        .iter()
        .map(|it| (it.name.as_str(), it.description.as_deref(), it.flags.join(" ")))
        .collect();
    let named = ("named", Some(&b"text"[..]), "no-writes allow-oom".into());
    assert_eq!(listed, [("Plain", None, String::new()), named]);
}

#[test]
fn a_faulty_library_is_refused() {
    let engine = Engine::default();
    for (library, expected) in [
        ("return +", "ERR Error compiling function: user_function:1: "),
        ("return 1", "ERR No functions registered"),
        ("x = 1", "Attempt to modify a readonly table"),
        ("return math", "nonexistent global variable 'math'"),
        ("redis.call('x')", "nonexistent global variable 'call'"),
        ("redis.register_function()", "wrong number of arguments"),
        ("redis.register_function('a b', redis.log)", "can only contain letters"),
        ("redis.register_function{function_name = 'f'}", "must get a callback"),
        ("redis.register_function{flags = {'other'}}", "unknown flag given"),
        ("for i = 1, 2 do redis.register_function('f', redis.log) end", "already exists"),
        ("while true do end", "FUNCTION LOAD timeout"),
        ("local function f() f() end f()", "stack overflow"),
        ("local huge = ('x'):rep(2^28)", "not enough memory"),
        (
            "local text = ('x'):rep(2^20)
            for i = 1, 9 do
                redis.register_function{function_name = i, callback = redis.log, description = text}
            end",
            "larger than the limit",
        ),
    ] {
        match engine.load(&code(library)).err() {
            Some(Reply::Error(text)) => assert!(text.contains(expected), "{library}: {text}"),
            other => panic!("{library}: {other:?}"),
        }
    }
}

#[test]
fn a_function_is_found_in_any_case_and_gets_the_full_globals() {
    let library = "redis.register_function('Join', function(keys, arguments)
        return table.concat({keys[1], arguments[1], type(redis.call)}, ' ')
    end)";
    let engine = Engine::default();
    assert_eq!(call(&engine, library, "jOIN"), Reply::bulk("key argument function"));
    assert_eq!(call(&engine, library, "other"), Reply::error("ERR Function not found"));
}

#[test]
fn a_library_forgets_its_variables_between_calls() {
    let library = "local calls = 0
        redis.register_function('f', function() calls = calls + 1 return calls end)";
    let engine = Engine::default();
    assert_eq!(call(&engine, library, "f"), Reply::Integer(1));
    assert_eq!(call(&engine, library, "f"), Reply::Integer(1));
}

#[test]
fn a_function_cannot_register_another() {
    let library = "local register = redis.register_function
        register('f', function() register('g', type) end)";
    let expected = "ERR redis.register_function can only be called on FUNCTION LOAD command \
        script: f, on @user_function:2.";
    assert_eq!(call(&Engine::default(), library, "f"), Reply::error(expected));
}
