//! Users share their location, and look up their friends'. Nobody should see a friend walk
//! backward, even after reopening the app on another server.

use std::process::ExitCode;

use ratchet_harness::study::{self, Outcome, Step, USERS};

fn act(Step { user, mode, node, random, counters }: Step) -> Option<Outcome> {
    if random.u32(..100) < 20 {
        counters[user].advance(|milestone| {
            mode.put(node, &format!("location/{user}"), milestone);
        });
        return None;
    }
    let friend = (user + random.usize(1..USERS)) % USERS;
    let (_, outcome) = counters[friend].observe(|| mode.get(node, &format!("location/{friend}")));
    Some(outcome)
}

fn main() -> ExitCode {
    study::compare(act)
}
