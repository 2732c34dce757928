//! What a client sees of an error, and what a script sees when it catches one.

use super::*;

#[test]
fn an_uncaught_error_names_the_script_and_the_line() {
    for (script, message) in [
        ("\nerror('boom')", "ERR user_script:2: boom"),
        ("\nerror({err = 'MINE boom'})", "MINE boom"),
        ("\nerror({})", "ERR unknown error"),
        ("\nerror(0.1 + 0.2, 0)", "ERR 0.3"),
        ("\nerror('a\\r\\nb', 0)", "ERR a  b"),
        ("\nerror('stack overflow')", "ERR user_script:2: stack overflow"),
        ("\nx = 1", "ERR user_script:2: Attempt to modify a readonly table"),
        (
            "\nreturn x",
            "ERR user_script:2: Script attempted to access nonexistent global variable 'x'",
        ),
        (
            "\nbit.bnot({})",
            "ERR user_script:2: bad argument #1 to 'bnot' (number expected, got table)",
        ),
        (
            "\nredis.call('x', {})",
            "ERR Lua redis lib command arguments must be strings or integers",
        ),
        ("\nredis.call()", "ERR Please specify at least one argument for this redis lib call"),
        ("\nredis.setresp(4)", "ERR RESP version must be 2 or 3."),
    ] {
        let expected = format!("{message} script: {}, on @user_script:2.", code(script).sha);
        assert_eq!(run(script), Reply::Error(expected));
    }
}

#[test]
fn a_command_error_is_a_string_to_pcall_and_a_table_to_xpcall() {
    for script in [
        "return select(2, pcall(redis.call, 'x'))",
        "return select(2, xpcall(function() redis.call('x') end, function(e) return e.err end))",
        "return redis.pcall('x').err",
    ] {
        let mut host = FakeHost::answering(Ok(Reply::error("WRONGTYPE no")));
        assert_eq!(run_with(script, &mut host).unwrap(), Reply::bulk("WRONGTYPE no"), "{script}");
    }
}

#[test]
fn errors_from_rust_are_caught_as_strings() {
    assert_values(&[
        ("pcall(cmsgpack.unpack, '\\145')", "false Missing bytes in input."),
        ("xpcall(bit.bnot, type)", "false string"),
        ("type(select(2, coroutine.resume(coroutine.create(bit.bnot))))", "string"),
        ("type(select(2, pcall(coroutine.wrap(bit.bnot))))", "string"),
    ]);
}

#[test]
fn compiling_finds_syntax_errors_and_runs_nothing() {
    let engine = Engine::default();
    assert_eq!(engine.compile(&code("while true do end")), Ok(()));
    let error = engine.compile(&code("\nreturn +")).unwrap_err();
    let prefix = "ERR Error compiling script (new function): user_script:2: ";
    assert!(matches!(&error, Reply::Error(text) if text.starts_with(prefix)), "{error:?}");
    assert_eq!(run("\nreturn +"), error);
    assert_errors(&[("local a = 1\0 return a", "contains a zero byte")]);
}
