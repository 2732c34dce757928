//! Scripts that would run, grow or recurse without end.

use std::sync::atomic::Ordering;
use std::thread;

use super::*;
use crate::script::{MAX_SOURCE_BYTES, THREAD_STACK_BYTES};

/// Runs the test on a stack of the size that the module asks for.
fn with_stack(test: impl FnOnce() + Send + 'static) {
    thread::Builder::new().stack_size(THREAD_STACK_BYTES).spawn(test).unwrap().join().unwrap();
}

/// Checks that each script is stopped, and that it does not get as far as one more command.
#[track_caller]
fn assert_stopped(scripts: &[&str], limits: Limits, is_expected: fn(&Stop) -> bool) {
    let engine = Engine::default();
    for script in scripts {
        let mut host = FakeHost::default();
        let whole = code(&format!("{script} redis.call('too late')"));
        let outcome = engine.run(&whole, NO_INPUT, limits.clone(), &mut host);
        assert!(outcome.as_ref().is_err_and(is_expected), "{script}: {outcome:?}");
        assert!(host.commands.is_empty(), "{script}");
        assert_eq!(run_on(&engine, "return 1"), Reply::Integer(1));
    }
}

#[test]
fn endless_work_runs_out_of_time() {
    let scripts = [
        "while true do end",
        "local function spin() repeat until false end while true do pcall(spin) end",
        "local function spin() repeat until false end while true do xpcall(spin, spin) end",
        "xpcall(error, function() while true do end end)",
        "while true do coroutine.resume(coroutine.create(function() while true do end end)) end",
        "pcall(string.find, string.rep('a', 100), string.rep('a*', 20) .. 'b')",
        "while true do loadstring(string.rep('f() ', 1000)) end",
        "local long, list = string.rep('a', 2^22), {}
            local other = long .. 'b'
            for i = 1, 5000 do list[i], list[i + 5000] = long, other end
            table.sort(list)",
        "local hollow = {}
            for i = 1, 2^13 do hollow[i] = i end
            for i = 1, 2^13 do hollow[i] = nil end
            for i = 1, 30 do hollow = {hollow, hollow} end
            pcall(cjson.encode, hollow)",
    ];
    let limits = within(Duration::from_millis(40));
    assert_stopped(&scripts, limits, |stop| matches!(stop, Stop::OutOfTime));
}

#[test]
fn a_running_script_can_be_killed() {
    let limits = unhurried();
    let killed = limits.killed.clone();
    thread::spawn(move || {
        thread::sleep(Duration::from_millis(20));
        killed.store(true, Ordering::Relaxed);
    });
    let script = code("while true do pcall(function() while true do end end) end");
    let outcome = Engine::default().run(&script, NO_INPUT, limits, &mut FakeHost::default());
    assert!(matches!(outcome, Err(Stop::Killed)));
}

#[test]
fn running_out_of_memory_cannot_be_caught() {
    let scripts = [
        "string.rep('x', 2^28)",
        "pcall(string.rep, 'x', 2^28)",
        "xpcall(function() string.rep('x', 2^28) end, function() return 'hidden' end)",
        "xpcall(error, function() string.rep('x', 2^28) end)",
        "coroutine.resume(coroutine.create(string.rep), 'x', 2^28)",
        "pcall(coroutine.wrap(string.rep), 'x', 2^28)",
        // This allocation fails in Rust.
        r"local ballast = string.rep('x', 2^27 - 2^22)
            pcall(cmsgpack.unpack, '\221\0\2\0\0' .. string.rep('\144', 2^17))",
    ];
    assert_stopped(&scripts, unhurried(), |stop| matches!(stop, Stop::OutOfMemory));
}

#[test]
fn a_miss_cannot_be_caught() {
    let mut host = FakeHost::answering(Err(Miss::Unknown));
    let outcome = run_with("pcall(redis.pcall, 'first') redis.call('second')", &mut host);
    assert!(matches!(outcome, Err(Stop::Host(Miss::Unknown))));
    assert_eq!(host.commands, [["first"]]);
}

#[test]
fn endless_recursion_is_too_deep() {
    with_stack(|| {
        let scripts = [
            "local function f() f() end f()",
            "local function f() string.gsub('a', 'a', f) end f()",
            "local function f() table.sort({1, 2}, f) end f()",
            "local function f() coroutine.wrap(f)() end f()",
            "tostring(setmetatable({}, {__tostring = tostring}))",
        ];
        assert_stopped(&scripts, unhurried(), |stop| matches!(stop, Stop::TooDeep));
    });
}

#[test]
fn the_stack_holds_the_deepest_work_beneath_the_deepest_calls() {
    with_stack(|| {
        let script = r#"
            local function dive(depth)
                if depth > 0 then
                    string.gsub('a', 'a', function() dive(depth - 1) end)
                    return
                end
                local cycle = {}
                cycle.next = cycle
                cjson.encode_max_depth(1e9)
                cjson.decode_max_depth(1e9)
                assert(not pcall(cjson.encode, cycle))
                assert(not pcall(cjson.decode, string.rep('{"a":', 1e4)))
                assert(not pcall(cmsgpack.unpack, string.rep('\129', 1e4)))
                assert(loadstring('return ' .. string.rep('{', 990) .. string.rep('}', 990)) == nil)
                assert(loadstring(string.rep('function f() ', 990) .. string.rep('end ', 990)))
                assert(loadstring('return ' .. string.rep('(', 990) .. 1 .. string.rep(')', 990)))
            end
            dive(190)"#;
        assert_eq!(run(script), Reply::Null);
    });
}

#[test]
fn hostile_source_is_refused() {
    with_stack(|| {
        let engine = Engine::default();
        let units =
            ["(", "{", "- ", "1+", "a..", "a^", "a.", "f(", "a[", "`{", "function()return "];
        for unit in units {
            let source = format!("return {}a", unit.repeat(20_000));
            assert!(engine.compile(&code(&source)).is_err(), "{unit}");
        }
        let deep_and_long = ["do ".repeat(900), "f() ".repeat(10_000), "end ".repeat(900)];
        assert!(engine.compile(&code(&deep_and_long.concat())).is_err());
        assert!(engine.compile(&code(&" ".repeat(MAX_SOURCE_BYTES + 1))).is_err());
    });
}

#[test]
fn a_reply_is_weighed_as_it_grows() {
    for script in [
        "return string.rep('x', 33 * 2^20)",
        "return {err = string.rep('x', 33 * 2^20)}",
        "local tree = string.rep('x', 1000) for i = 1, 60 do tree = {tree, tree} end return tree",
    ] {
        let outcome = run_with(script, &mut FakeHost::default());
        assert!(matches!(outcome, Err(Stop::ReplyTooLarge)), "{script}");
    }
}

#[test]
fn copies_and_searches_are_bounded_with_ordinary_errors() {
    let copying = |call| format!("local big = string.rep('x', 3 * 2^20) {call}");
    assert_errors(&[
        (&copying("redis.call(big, big, big)"), "larger than the limit"),
        (&copying("cjson.encode({big, big, big})"), "larger than the limit"),
        (&copying("cmsgpack.pack(big, big, big)"), "larger than the limit"),
        (&copying("struct.pack('sss', big, big, big)"), "larger than the limit"),
        (&copying("big:match('[' .. big .. ']*')"), "pattern too complex"),
    ]);
}
