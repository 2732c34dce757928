//! What a script can reach, and what it can leave behind.

use super::*;

#[test]
fn the_globals_are_exactly_these() {
    let script = "local names = {}
        for name in pairs(_G) do names[#names + 1] = name end
        table.sort(names)
        return table.concat(names, ' ')";
    let expected = "ARGV KEYS _G _VERSION assert bit cjson cmsgpack collectgarbage coroutine error \
        gcinfo getmetatable ipairs loadstring math next os pairs pcall rawequal rawget rawset \
        redis select setmetatable string struct table tonumber tostring type unpack xpcall";
    assert_eq!(run(script), Reply::bulk(expected));
    assert_values(&[(
        "(next(os)), next(os, 'clock'), string.dump, ('').pack",
        "clock nil nil nil",
    )]);
}

#[test]
fn every_table_that_runs_share_is_read_only() {
    let walk = "local seen = {}
        local function visit(value, path)
            if type(value) ~= 'table' or seen[value] or path == '.KEYS' or path == '.ARGV' then
                return
            end
            seen[value] = true
            assert(not pcall(rawset, value, 'mark', 1), path)
            assert(not pcall(setmetatable, value, {}), path)
            visit(getmetatable(value), path .. ' metatable')
            for name, field in pairs(value) do visit(field, path .. '.' .. name) end
        end
        visit(_G, '')
        visit(getmetatable(''), 'string metatable')
        visit(body_redis, 'the body redis')";
    assert_eq!(run(&format!("local body_redis {walk}")), Reply::Null);

    let library = code(&format!(
        "local body_redis = redis redis.register_function('f', function() {walk} end)"
    ));
    let host = &mut FakeHost::default();
    let reply = Engine::default().call(&library, "f", NO_INPUT, unhurried(), host);
    assert_eq!(reply.unwrap(), Reply::Null);
}

#[test]
fn a_run_leaves_nothing_for_the_next() {
    let engine = Engine::default();
    let observe = "return {#KEYS, cjson.encode(1/3), math.random(1e9), redis.call('x') == false}";
    let before = run_on(&engine, observe);
    let disturb =
        "KEYS[1] = 1 cjson.encode_number_precision(2) math.randomseed(5) redis.setresp(3)";
    assert_eq!(run_on(&engine, disturb), Reply::Null);
    assert_eq!(run_on(&engine, observe), before);
}

#[test]
fn random_numbers_follow_the_seed() {
    let draw = |seed| {
        let (script, invocation) =
            (code("return math.random(1e9)"), Invocation { seed, ..NO_INPUT });
        Engine::default().run(&script, invocation, unhurried(), &mut FakeHost::default()).unwrap()
    };
    assert_eq!(draw(1), draw(1));
    assert_ne!(draw(1), draw(2));
}

#[test]
fn loadstring_takes_only_text_and_gives_the_same_globals() {
    let bytecode = mlua::chunk::Compiler::new().compile("return 1").unwrap();
    let escaped: String = bytecode.iter().map(|byte| format!("\\{byte:03}")).collect();
    assert_values(&[
        (&format!("(loadstring('{escaped}'))"), "nil"),
        ("loadstring('return _G')() == _G", "true"),
    ]);
}

#[test]
fn a_comment_cannot_turn_on_the_optimiser() {
    // The optimiser would work this out itself, without looking for the global.
    assert_errors(&[("--!optimize 2\nreturn typeof(1)", "nonexistent global variable 'typeof'")]);
}

#[test]
fn machines_are_made_when_needed_and_kept_unless_large_or_stopped() {
    let engine = Engine::default();
    let idle_after = |script| {
        let _ = engine.run(&code(script), NO_INPUT, unhurried(), &mut FakeHost::default());
        engine.idle.lock().len()
    };
    assert!(engine.idle.lock().is_empty());
    assert_eq!(idle_after("return 1"), 1);
    assert_eq!(idle_after("error('ordinary')"), 1);
    assert_eq!(idle_after("KEYS[1] = string.rep('x', 2^25)"), 0);
    assert_eq!(idle_after("local function f() f() end f()"), 0);
}
