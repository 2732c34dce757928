//! A flush or a swap is a write to the catalog, which every read of that database examines.

use ratchet_sim::types::Durability;

use crate::redis::{pipeline, replies};
use crate::stage::{ALL, Stage};

#[test]
fn a_flush_is_not_revealed_before_it_is_durable() {
    let mut stage = Stage::new(3);
    stage.call("FLUSHDB");
    stage.round(&[1, 2]);
    assert_eq!([1, 2, 3].map(|id| stage.get(id, "a")), ["waits", "waits", "old"]);
    assert_eq!(stage.ask_for(2, "SELECT 1; GET a"), "404");
    stage.round(ALL);
    assert_eq!([1, 2, 3].map(|id| stage.get(id, "a")), ["404"; 3]);
}

#[test]
fn a_follower_does_not_miss_a_swap_that_it_forwarded() {
    let mut stage = Stage::new(3);
    stage.forward(2, &pipeline("REPLIES early; SWAPDB 0 7"), Durability::Disk);
    assert_eq!([2, 3].map(|id| stage.get(id, "a")), ["forwards", "old"]);
    stage.round(ALL);
    assert_eq!(stage.ask_for(2, "GET a; SELECT 7; GET a"), "404 old");
}

#[test]
fn a_plain_put_is_not_acknowledged_before_its_follower_knows_of_a_flush() {
    let mut stage = Stage::new(3);
    stage.call("REPLIES early; FLUSHDB");
    let put = stage.call("SET a new");
    stage.assert_waits_for_the_active_set(&put);
}

#[test]
fn a_flushed_database_never_gets_a_space_that_has_held_keys() {
    let mut stage = Stage::new(3);
    let decision =
        stage.call("FLUSHDB; SET a 1; FLUSHALL; GET a; SET b 2; SELECT 1; FLUSHDB; MGET a b");
    assert_eq!(replies(&decision), "OK OK OK 404 OK OK 404 404");
}
