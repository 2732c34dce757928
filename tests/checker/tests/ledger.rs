//! A small history that is right, and then wrong in one way at a time.

use std::time::Duration;

use ratchet_checker::Guarantee::{self, Expiry, G1, G2, G3, G4, Integrity};
use ratchet_checker::ledger::{
    Answer, Effect, Entry, Key, Ledger, Op, Question, Replies, Request, Test, Txn, Version, check,
};
use ratchet_checker::{Consistency, Durability, Index};

const COUNTER: Key = 3;

fn at(counter: u64) -> Index {
    Index { epoch: 1, counter }
}

fn write(key: Key, op: Op) -> Question {
    let (conditions, otherwise, durability) = (Vec::new(), Vec::new(), Durability::Memory);
    Question::Txn(Txn { conditions, then: vec![(key, op)], otherwise, durability, replies: None })
}

fn claim(key: Key, value: i64) -> Question {
    let Question::Txn(txn) = write(key, Op::Put(value, None)) else { unreachable!() };
    Question::Txn(Txn { conditions: vec![(key, Test::Exists(false))], ..txn })
}

fn done(counter: u64, effect: Effect) -> Answer {
    Answer::Decided { succeeded: true, index: at(counter), effects: vec![effect] }
}

fn page(counter: u64, items: &[(Key, i64, u64)]) -> Answer {
    let item = |&(key, value, counter)| (key, Version { value, index: at(counter) });
    Answer::Page { index: at(counter), items: items.iter().map(item).collect(), more: false }
}

struct Run {
    /// Each starts at the second that is its place here, and takes half of one.
    steps: Vec<(u64, Question, Answer)>,
    entries: Vec<Entry>,
}

fn judge(change: impl FnOnce(&mut Run)) -> Result<u64, Guarantee> {
    let consistency = Consistency::Monotonic;
    let scan = Question::Scan { keys: 0..3, limit: 9, consistency, after: None };
    let entries = vec![
        (at(1), vec![(0, Some(10))]),
        (at(2), vec![(COUNTER, Some(-1))]),
        (at(3), vec![(0, None)]),
        (at(4), vec![(0, Some(12))]),
    ];
    let events =
        Answer::Events { entries: vec![entries[0].clone(), entries[2].clone()], reached: at(3) };
    let steps = vec![
        (1, write(0, Op::Put(10, Some(Duration::from_secs(4)))), done(1, Effect::Written)),
        (1, scan.clone(), page(1, &[(0, 10, 1)])),
        (2, claim(0, 11), Answer::ConditionFailed),
        (2, write(COUNTER, Op::Incr(-1)), Answer::Unknown),
        (3, Question::Watch { keys: 0..3, after: at(0) }, events),
        (2, scan, page(3, &[])),
        (2, claim(0, 12), done(4, Effect::Written)),
        (2, write(1, Op::Put(13, None)), done(5, Effect::Written)),
        (1, Question::Fate(at(5)), Answer::Lost),
    ];
    let mut run = Run { steps, entries };
    change(&mut run);
    let request = |(second, (node, question, answer))| {
        let start = Duration::from_secs(second);
        Request { node, start, end: start + Duration::from_millis(500), question, answer }
    };
    let history: Vec<_> = (0..).zip(run.steps).map(request).collect();
    check(&history, &Ledger::new(run.entries), Duration::ZERO).map_err(|it| it.guarantee)
}

#[test]
fn a_history_with_an_expiry_a_write_in_doubt_and_a_lost_tail_passes() {
    assert_eq!(judge(|_| ()), Ok(1));
}

#[test]
fn a_page_must_be_whole_and_fresh() {
    assert_eq!(judge(|run| run.steps[1].2 = page(1, &[])), Err(Integrity));
    assert_eq!(judge(|run| run.steps[1].2 = page(0, &[])), Err(G4));
    assert_eq!(judge(|run| run.steps[5].2 = page(2, &[(0, 10, 1)])), Err(G2));
    assert_eq!(judge(|run| run.steps[5].2 = page(5, &[(0, 12, 4)])), Err(G1));
}

#[test]
fn a_condition_is_a_read() {
    assert_eq!(judge(|run| run.steps[2].1 = claim(1, 11)), Err(G1));
    let on_lost = (2, claim(1, 14), Answer::ConditionFailed);
    assert_eq!(judge(|run| run.steps[8] = on_lost), Err(G1));
}

#[test]
fn an_increment_counts_once_and_is_not_lost_once_shown() {
    assert_eq!(judge(|run| run.steps[3].2 = Answer::NotDone), Err(Integrity));
    let twice = |run: &mut Run| {
        run.steps.truncate(7);
        run.entries.push((at(5), vec![(COUNTER, Some(-2))]));
    };
    assert_eq!(judge(twice), Err(Integrity));
    let shown = (2, write(COUNTER, Op::Incr(-5)), done(5, Effect::Counted(-6)));
    assert_eq!(judge(|run| run.steps[7] = shown), Err(G1));
}

#[test]
fn a_transaction_is_applied_whole_and_its_fate_is_told_truly() {
    assert_eq!(judge(|run| run.entries[3].1.push((2, Some(99)))), Err(Integrity));
    assert_eq!(judge(|run| run.steps[8].1 = Question::Fate(at(4))), Err(G3));
    assert_eq!(judge(|run| run.steps[8].2 = Answer::Durable), Err(G1));
}

#[test]
fn a_key_expires_and_not_early() {
    let lasting = |seconds| Op::Put(10, Some(Duration::from_secs(seconds)));
    assert_eq!(judge(|run| run.steps[0].1 = write(0, lasting(5))), Err(Expiry));
    let never = |run: &mut Run| {
        run.steps.truncate(4);
        run.entries.truncate(2);
    };
    assert_eq!(judge(never), Err(Expiry));
}

#[test]
fn a_watch_loses_and_repeats_nothing() {
    for picks in [&[2][..], &[0, 0, 2], &[2, 0]] {
        let change = |run: &mut Run| {
            let entries = picks.iter().map(|&at| run.entries[at].clone()).collect();
            run.steps[4].2 = Answer::Events { entries, reached: at(3) };
        };
        assert_eq!(judge(change), Err(Integrity));
    }
    assert_eq!(judge(|run| _ = run.entries.remove(1)), Err(Integrity));
}

#[test]
fn a_read_of_several_keys_must_show_one_instant_and_be_fresh() {
    let read_at_the_end = |values: [Option<i64>; 2]| {
        let step = (3, Question::GetMany(vec![0, COUNTER]), Answer::Values(values.into()));
        judge(|run| run.steps.push(step))
    };
    assert_eq!(read_at_the_end([Some(12), Some(-1)]), Ok(1));
    assert_eq!(read_at_the_end([Some(10), Some(-1)]), Err(G2));
    assert_eq!(read_at_the_end([Some(12), None]), Err(G1));
}

#[test]
fn each_setting_of_replies_may_lose_only_what_it_says() {
    let lose = |replies, op, effect| {
        let Question::Txn(txn) = write(COUNTER, op) else { unreachable!() };
        let question = Question::Txn(Txn { replies: Some(replies), ..txn });
        judge(|run| run.steps[7] = (2, question, done(5, effect)))
    };
    let settings = [Replies::Durable, Replies::Safe, Replies::Early];
    let puts = settings.map(|it| lose(it, Op::Put(13, None), Effect::Written));
    assert_eq!(puts, [Err(G3), Ok(1), Ok(1)]);
    let increments = settings.map(|it| lose(it, Op::Incr(-2), Effect::Counted(-3)));
    assert_eq!(increments, [Err(G3), Err(G1), Ok(1)]);
}
