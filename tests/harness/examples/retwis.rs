//! A Twitter clone after Retwis: 30% of actions post, and the rest load a timeline. A post that has
//! been seen should never vanish, and one that is listed should be there.

use std::process::ExitCode;

use ratchet_harness::study::{self, Outcome, Step, USERS};

const FOLLOWED: usize = 4;
const POSTS_SHOWN_OF_EACH: u64 = 3;

fn act(Step { user, mode, node, random, counters }: Step) -> Option<Outcome> {
    if random.u32(..100) < 30 {
        counters[user].advance(|post| {
            mode.put(node, &format!("post/{user}/{post}"), random.u64(1..));
            mode.put(node, &format!("newest/{user}"), post);
        });
        return None;
    }
    let timeline = (1..=FOLLOWED).map(|offset| {
        let author = (user + offset) % USERS;
        let (newest, outcome) =
            counters[author].observe(|| mode.get(node, &format!("newest/{author}")));
        let mut posts = newest.saturating_sub(POSTS_SHOWN_OF_EACH) + 1..=newest;
        let complete = posts.all(|post| mode.get(node, &format!("post/{author}/{post}")) != 0);
        if complete { outcome } else { Outcome::Inconsistent }
    });
    timeline.max()
}

fn main() -> ExitCode {
    study::compare(act)
}
