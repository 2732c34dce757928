//! A follower answers a read of several keys by itself, with one instant of the state.

use ratchet_sim::cad::Footprint;
use ratchet_sim::types::{Consistency, Durability};

use crate::redis::{pipeline, reading};
use crate::stage::{ALL, Read, Stage, key};

#[test]
fn a_read_of_several_keys_waits_for_the_latest_write_that_it_examined() {
    let (mut stage, mut read) = (Stage::new(3), reading("MGET c b a"));
    stage.call("REPLIES durable; SET b first");
    stage.cut(1);
    stage.receive(1, 3);
    stage.machine(3).flush(usize::MAX);
    stage.call("REPLIES durable; SET c second");
    stage.round(&[1, 2]);
    assert_eq!(stage.resume(2, &mut read), "waits");

    // Now the write to `b` is durable. Node 3 serves, and lacks the write to `c`.
    let now = stage.now;
    stage.confirm(1, 3, now);
    stage.exchange(&[1, 2]);
    assert_eq!(stage.get(2, "b"), "first");
    assert_eq!(stage.resume(2, &mut read), "waits");
    stage.round(ALL);
    assert_eq!(stage.resume(2, &mut read), "second first old");
}

#[test]
fn a_follower_shows_an_update_whole_before_it_has_applied_it() {
    let mut stage = Stage::new(3);
    stage.call("REPLIES durable; MSET a new b new");
    stage.cut(1);
    stage.replicate(1, 2);
    stage.replicate(1, 3);
    stage.deliver(1, 2);
    assert!(stage.machine(2).applied < stage.machine(2).log.len());
    assert_eq!(stage.ask_for(2, "GET a; EXISTS b c"), "new 1");
}

#[test]
fn a_follower_never_shows_its_own_write_without_the_one_before() {
    let mut stage = Stage::new(3);
    stage.put(1, "a", "first");
    stage.forward(2, &pipeline("SET b second"), Durability::Disk);
    assert_eq!(
        [stage.ask_for(2, "MGET a b"), stage.ask_for(2, "MGET a c")],
        ["forwards", "old 404"]
    );
    // It has no value to show, even to a read that would take any.
    assert_eq!(stage.resume(2, &mut Read::new(key("b"), Consistency::Eventual, None)), "404");
    stage.round(ALL);
    assert_eq!(stage.ask_for(2, "MGET a b"), "first second");
}

#[test]
fn a_write_to_too_many_keys_to_name_holds_back_every_read_through_its_follower() {
    let mut stage = Stage::new(3);
    let pairs: String = (0..100).map(|number| format!(" {number:04000} x")).collect();
    stage.forward(2, &pipeline(&format!("MSET a new{pairs}")), Durability::Disk);
    assert_eq!(stage.machine(1).footprint, Footprint::Everything);
    assert_eq!(stage.get(2, "a"), "forwards");
    stage.round(ALL);
    assert_eq!(stage.get(2, "a"), "new");
}
