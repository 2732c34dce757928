//! What the replies to pushes and pops wait for, and how a collection changes under its readers.

use crate::redis::replies;
use crate::stage::{ALL, Stage};

/// The list `jobs` is durable, and long enough to have parts.
fn stage() -> Stage {
    let mut stage = Stage::new(3);
    let jobs: Vec<_> = (0..1000).map(|it| it.to_string()).collect();
    stage.call(&format!("REPLIES durable; RPUSH jobs {}", jobs.join(" ")));
    stage.run(10, ALL);
    stage
}

#[test]
fn a_push_comes_from_memory_if_the_length_that_it_tells_was_durable() {
    assert!(stage().call("RPUSH jobs mine").is_due_at_once());
}

#[test]
fn a_push_waits_if_its_length_would_tell_of_an_unread_push() {
    let mut stage = stage();
    stage.call("RPUSH jobs theirs");
    let decision = stage.call("RPUSH jobs mine");
    assert_eq!(replies(&decision), "1002");
    stage.assert_waits_for_the_active_set(&decision);
}

#[test]
fn a_pop_waits_until_the_job_cannot_come_back() {
    for command in ["LPOP jobs", "BLPOP jobs 0", "LMOVE jobs taken LEFT LEFT"] {
        let mut stage = stage();
        let decision = stage.call(&format!("REPLIES early; {command}"));
        stage.assert_waits_for_the_active_set(&decision);
    }
}

#[test]
fn a_read_waits_for_a_change_to_any_part_of_its_collection() {
    let mut stage = stage();
    stage.call("LSET jobs 500 new");
    assert_eq!(stage.ask_for(1, "LINDEX jobs 500"), "waits");
    stage.run(10, ALL);
    assert_eq!(
        ALL.iter().map(|&id| stage.ask_for(id, "LINDEX jobs 500")).collect::<Vec<_>>(),
        ["new"; 3]
    );
}
