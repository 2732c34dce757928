//! Whatever is accepted can be replicated: requests at and around every limit, in combination.
//!
//! Each request must be carried out or refused, and never be left in doubt. After each, a `disk`
//! write must succeed, and a watch on a follower must show just what the replies said had happened.
//! At the end, all of it must fit a snapshot and a backup.
//!
//! `BOUNDARY_SEEDS` is how many seeds to run, each on a new cluster, and `BOUNDARY_SEED` the first.

mod generator;
mod http;
mod redis;
mod request;
mod trial;

use generator::{Generator, Step, Theme};
use request::{Command, Form, MAX_KEY_BYTES, MAX_VALUE_BYTES, MIB, Request};
use trial::{Trial, patient_cluster};

const CASES_PER_SEED: usize = 4 * Theme::ALL.len();

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().expect(name))
}

#[test]
fn requests_around_every_limit_succeed_or_are_refused_and_the_cluster_goes_on() {
    let first = setting("BOUNDARY_SEED", 1);
    (first..first + setting("BOUNDARY_SEEDS", 1)).for_each(run);
}

fn run(seed: u64) {
    let cluster = patient_cluster();
    let (mut trial, mut generator) = (Trial::new(&cluster), Generator::new(seed));
    let mut random = fastrand::Rng::with_seed(seed);
    for (case, &theme) in (1..=CASES_PER_SEED).zip(Theme::ALL.iter().cycle()) {
        // The test runner shows these lines only if the test fails.
        eprintln!("BOUNDARY_SEED={seed}, case {case}: {theme:?}");
        for step in generator.case(theme, &trial.contents) {
            let (node, role) =
                if random.bool() { (trial.leader, "leader") } else { (trial.follower, "follower") };
            let carried_out = match step {
                Step::Send(request) => {
                    eprintln!("  to the {role}: {request}");
                    trial.send(node, &request)
                }
                Step::Scan { start, limit } => {
                    eprintln!("  to the {role}: a scan with limit={limit}");
                    trial.scan(node, &start, limit)
                }
                Step::Siblings { key, lengths } => {
                    eprintln!("  to the {role}: siblings of {lengths:?} bytes");
                    trial.put_siblings(node, &key, &lengths)
                }
            };
            eprintln!("    {}", if carried_out { "carried out" } else { "refused, or partly" });
        }
    }
    eprintln!("BOUNDARY_SEED={seed}: the snapshot and the backup");
    trial.check_snapshot();
    trial.check_backup();
}

/// `MSET` of this many of the longest keys with empty values, and `SETRANGE` at this offset.
fn long_keys_and_an_edit(keys: usize, offset: usize, byte: u8) -> Request {
    let key = |number| format!("{number:x>MAX_KEY_BYTES$}").into_bytes();
    let commands = vec![
        Command::Put((0..keys).map(|number| (key(number), Vec::new())).collect()),
        Command::SetRange { key: "big".into(), offset, byte },
    ];
    Request { form: Form::Multi, commands }
}

/// The keys are within the limit on what a transaction holds, and the value within that on what it
/// writes. An entry with both would be too large for a frame, and replication would stop for good.
#[test]
fn long_keys_and_a_large_edit_in_one_multi_do_not_stop_replication() {
    let cluster = patient_cluster();
    let mut trial = Trial::new(&cluster);
    for node in [trial.leader, trial.follower] {
        trial.send(node, &long_keys_and_an_edit(1100, MAX_VALUE_BYTES - 1, b'x'));
    }
}

/// Finds the limit by bisection, so that the test need not know what encoding adds to a write.
#[test]
fn the_largest_entry_that_is_accepted_is_replicated() {
    let cluster = patient_cluster();
    let mut trial = Trial::new(&cluster);
    let (mut accepted, mut refused) = (3 * MIB, MAX_VALUE_BYTES);
    let mut accepts =
        |offset| trial.send(trial.follower, &long_keys_and_an_edit(1100, offset, 0xff));
    assert!(accepts(accepted));
    while refused - accepted > 1 {
        let offset = accepted.midpoint(refused);
        if accepts(offset) { accepted = offset } else { refused = offset }
    }
    assert!(refused < MAX_VALUE_BYTES, "the search never met the limit on an entry");
    trial.check_snapshot();
    trial.check_backup();
}
