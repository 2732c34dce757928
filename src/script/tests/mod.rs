//! Tests of the engine, through the interface that the commands use.

mod conversions;
mod errors;
mod functions;
mod isolation;
mod libraries;
mod limits;

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;

use super::Engine;
use crate::data::interpreter::{Code, Host, Interpreter, Invocation, Limits, Stop, sha1_hex};
use crate::data::{Miss, Reply};

const NO_INPUT: Invocation = Invocation { keys: &[], arguments: &[], seed: 0 };

/// A host that records what it is asked, and gives prepared answers. After those it answers null.
#[derive(Default)]
struct FakeHost {
    answers: VecDeque<Result<Reply, Miss>>,
    commands: Vec<Vec<Bytes>>,
    log: Vec<(u8, Vec<u8>)>,
}

impl FakeHost {
    fn answering(answer: Result<Reply, Miss>) -> Self {
        Self { answers: [answer].into(), ..Self::default() }
    }
}

impl Host for FakeHost {
    fn call(&mut self, words: Vec<Bytes>) -> Result<Reply, Miss> {
        self.commands.push(words);
        self.answers.pop_front().unwrap_or(Ok(Reply::Null))
    }

    fn may_run(&mut self, words: &[Bytes]) -> Result<bool, Reply> {
        match &*words[0] {
            b"get" => Ok(true),
            b"set" => Ok(false),
            _ => Err(Reply::error("ERR no such command")),
        }
    }

    fn log(&mut self, level: u8, text: &[u8]) {
        self.log.push((level, text.to_vec()));
    }
}

fn code(text: &str) -> Code {
    Code { sha: sha1_hex(text.as_bytes()), text: Bytes::copy_from_slice(text.as_bytes()) }
}

fn within(time: Duration) -> Limits {
    Limits { time, killed: Default::default() }
}

fn unhurried() -> Limits {
    within(Duration::from_secs(600))
}

fn run_with(script: &str, host: &mut FakeHost) -> Result<Reply, Stop> {
    Engine::default().run(&code(script), NO_INPUT, unhurried(), host)
}

fn run_on(engine: &Engine, script: &str) -> Reply {
    engine.run(&code(script), NO_INPUT, unhurried(), &mut FakeHost::default()).expect(script)
}

fn run(script: &str) -> Reply {
    run_on(&Engine::default(), script)
}

/// Checks the values of Lua expressions, each printed with `tostring` and joined by spaces.
#[track_caller]
fn assert_values(cases: &[(&str, &str)]) {
    let engine = Engine::default();
    for (expressions, expected) in cases {
        let script = format!(
            "local function show(...)
                local words = {{}}
                for i = 1, select('#', ...) do words[i] = tostring((select(i, ...))) end
                return table.concat(words, ' ')
            end
            return show({expressions})"
        );
        assert_eq!(run_on(&engine, &script), Reply::bulk(expected.to_string()), "{expressions}");
    }
}

/// Checks that each script fails with an error that contains the text beside it.
#[track_caller]
fn assert_errors(cases: &[(&str, &str)]) {
    let engine = Engine::default();
    for (script, expected) in cases {
        match run_on(&engine, script) {
            Reply::Error(text) => assert!(text.contains(expected), "{script}: {text}"),
            other => panic!("{script}: {other:?}"),
        }
    }
}
