//! What the reply to a Redis write waits for, under each setting.

use ratchet_sim::cad::WriteStep;
use ratchet_sim::types::Durability;

use crate::redis::{pipeline, replies};
use crate::stage::Stage;

#[track_caller]
fn assert_waits(commands: &str) {
    let mut stage = Stage::new(3);
    stage.put(1, "unread", "text");
    let decision = stage.call(commands);
    stage.assert_waits_for_the_active_set(&decision);
}

#[track_caller]
fn assert_comes_from_memory(commands: &str) {
    let mut stage = Stage::new(3);
    stage.put(1, "unread", "text");
    assert!(stage.call(commands).is_due_at_once(), "{commands}");
}

#[test]
fn a_durable_reply_waits_even_for_a_plain_set() {
    assert_waits("REPLIES durable; SET b 1");
}

#[test]
fn a_safe_reply_comes_from_memory_only_for_a_plain_set() {
    assert_comes_from_memory("SET unread 1; MSET b 1 c 2");
    for command in
        ["INCR b", "DEL unread", "APPEND b x", "SET a 1 XX", "SET b 1 KEEPTTL", "FLUSHDB"]
    {
        assert_waits(command);
    }
}

#[test]
fn an_early_reply_comes_from_memory_if_it_is_a_number_or_a_status() {
    assert_comes_from_memory(
        "REPLIES early; INCR b; INCR b; APPEND unread x; DEL unread; SET a 1 XX",
    );
}

#[test]
fn an_early_reply_still_waits_if_it_is_a_value_a_lock_or_an_error() {
    for command in ["SET b 1 NX", "SETNX b 1", "SET a 1 IFEQ old", "GETDEL a", "INCR unread"] {
        assert_waits(&format!("REPLIES early; {command}"));
    }
}

#[test]
fn a_pipeline_that_reads_its_own_write_waits_for_it() {
    assert_waits("REPLIES early; SET b 1; GET b");
    let mut stage = Stage::new(3);
    let decision = stage.call("SET b 1; GET b");
    stage.assert_waits_for_the_active_set(&decision);
    assert_comes_from_memory("SET b 1; GET a");
}

#[test]
fn a_new_leader_counts_early_on_no_write_that_was_lost() {
    let mut stage = Stage::new(5);
    stage.call("REPLIES early; SET count 7");
    // Node 1 still has that write marked when it leads again, and never logged it.
    stage.elect(&[2, 3, 4]);
    stage.round(&[2, 3, 4]);
    stage.replicate(2, 1);
    stage.elect(&[1, 3, 4]);
    stage.round(&[1, 3, 4]);
    let WriteStep::Decided(decision) =
        stage.try_write(1, &pipeline("REPLIES early; INCR count"), Durability::Memory)
    else {
        panic!("an acknowledgement need not wait for node 5 to be removed");
    };
    assert_eq!(replies(&decision), "1");
}
