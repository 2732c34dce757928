//! EXEC runs only if no watched key has changed, even to what it was before.

use ratchet_sim::cad::{self, ReadStep};
use ratchet_sim::data::{Output, Pipeline, Program};
use ratchet_sim::types::{Consistency, Database, Durability};

use crate::redis::{pipeline, replies};
use crate::stage::{ALL, Stage, key};

/// Watches a key at a follower, has each of `changes` made, and returns what EXEC gives.
fn exec_after(name: &'static str, changes: &[&str], applied: bool) -> String {
    let mut stage = Stage::new(3);
    let (now, watch) = (stage.now, Program::Watch(Database::FIRST, vec![key(name)]));
    let step =
        stage.machine(2).read(now, &watch, &mut cad::Read::new(Consistency::Monotonic, None));
    let ReadStep::Answer(cad::Seen { found: Ok(Output::Watching(watched)), .. }) = step else {
        panic!("{step:?}");
    };
    for commands in changes {
        stage.call(&format!("REPLIES durable; {commands}"));
    }
    if applied {
        stage.round(ALL);
    }
    replies(&stage.decide(1, &Pipeline { watched, ..pipeline("SET c 1") }, Durability::Memory))
}

#[test]
fn a_key_that_was_created_and_deleted_again_is_noticed_while_that_is_pending() {
    assert_eq!(exec_after("b", &["SET b 1", "DEL b"], false), "aborted");
}

#[test]
fn a_key_that_was_created_and_deleted_again_is_noticed_once_that_is_applied() {
    assert_eq!(exec_after("b", &["SET b 1", "DEL b"], true), "aborted");
    assert_eq!(exec_after("b", &["SET other 1", "DEL other b"], true), "OK");
}

#[test]
fn a_key_that_was_created_and_flushed_is_noticed() {
    assert_eq!(exec_after("b", &["SET b 1", "FLUSHDB"], true), "aborted");
    assert_eq!(exec_after("b", &["FLUSHDB"], true), "OK");
}

#[test]
fn a_key_that_exists_is_noticed_after_any_write_flush_or_swap() {
    for change in ["SET a old", "FLUSHDB", "SWAPDB 0 1; SWAPDB 0 1"] {
        assert_eq!(exec_after("a", &[change], true), "aborted", "{change}");
    }
    assert_eq!(exec_after("a", &["SELECT 1; SET a 1; FLUSHDB"], true), "OK");
}
