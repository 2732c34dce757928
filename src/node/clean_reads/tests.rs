//! Tests of the [`Board`]. loom runs a reader beside a thread that marks and applies writes, once for
//! each order in which the two could see each other's loads and stores.

use std::time::Duration;

use loom::sync::Arc;
use loom::sync::atomic::AtomicU64;
use loom::thread;

use super::*;
use crate::cad::Space;
use crate::types::Key;

/// A restore starts an epoch as high as this.
const EPOCH: u64 = 1 << 31;

fn at(counter: u64) -> Index {
    Index::new(EPOCH, counter)
}

fn permit(settled: u64) -> ReadPermit {
    ReadPermit {
        expires_at: Time::ZERO + Duration::from_secs(1),
        leads: false,
        settled_index: at(settled),
        durable_index: at(settled),
        cluster_time: Timestamp(7),
    }
}

/// A node with two records, in different stripes. Each holds the counter of the write that stored it.
struct Model {
    board: Board<AtomicU64>,
    addresses: [Address; 2],
    records: [AtomicU64; 2],
    /// The last write that is durable, and so may have been shown on another node.
    durable: AtomicU64,
}

impl Model {
    fn new(permit: Option<ReadPermit>) -> Self {
        let board = Board::with_stripes(2);
        let addresses = [0, 1].map(|stripe| {
            let named =
                |name: u32| Space::FIRST.address(Key::copy_of(&name.to_be_bytes()).unwrap());
            (0..).map(named).find(|address| board.stripe_of(address) == stripe).unwrap()
        });
        board.post(Time::ZERO, at(0), permit);
        Self { board, addresses, records: Default::default(), durable: Default::default() }
    }

    /// What the records held, and the index of the answer. `None` if the reader must take the lock.
    fn read<const N: usize>(&self, records: [usize; N]) -> Option<([u64; N], Index)> {
        let mut pass = self.board.pass(Consistency::Monotonic, None, || Time::ZERO)?;
        let mut found = [0; N];
        for (found, record) in found.iter_mut().zip(records) {
            *found = self.records[record].get();
            pass.admits(&self.addresses[record]).then_some(())?;
        }
        pass.still_holds().then_some((found, pass.moment.durable_index))
    }

    fn mark(&self, counter: u64, record: usize) {
        self.board.mark(at(counter), &self.addresses[record]);
    }
}

/// Runs `reader` beside `writer`. The reader says whether it answered, as it must in some order.
fn check(permit: Option<ReadPermit>, writer: fn(&Model), reader: fn(&Model) -> bool) {
    let answers = std::sync::Arc::new(std::sync::atomic::AtomicU64::new(0));
    let counted = answers.clone();
    loom::model(move || {
        let model = Arc::new(Model::new(permit));
        let shared = model.clone();
        let reading = thread::spawn(move || reader(&shared));
        writer(&model);
        counted.fetch_add(reading.join().unwrap().into(), Release);
    });
    assert!(answers.load(Acquire) > 0, "no order lets the reader answer");
}

/// Answers only with what is durable, and with all that was durable before it began.
fn reader_of_one(model: &Model) -> bool {
    let shown_elsewhere = model.durable.get();
    let Some(([found], index)) = model.read([0]) else { return false };
    assert!((shown_elsewhere..=model.durable.get()).contains(&found) && at(found) == index);
    true
}

#[test]
fn a_write_that_is_applied_and_not_yet_durable_is_never_shown() {
    let writer = |model: &Model| {
        model.mark(1, 0);
        model.records[0].put(1);
        model.durable.put(1);
        model.board.post(Time::ZERO, at(0), Some(permit(1)));
    };
    check(Some(permit(0)), writer, reader_of_one);
}

#[test]
fn a_write_that_is_durable_and_not_yet_applied_is_never_missed() {
    let writer = |model: &Model| {
        model.mark(1, 0);
        model.durable.put(1);
        model.board.post(Time::ZERO, at(0), Some(ReadPermit { durable_index: at(1), ..permit(0) }));
        model.records[0].put(1);
        model.board.post(Time::ZERO, at(0), Some(permit(1)));
    };
    check(Some(permit(0)), writer, reader_of_one);
}

#[test]
fn a_node_that_has_marked_itself_out_shows_nothing_stale() {
    let writer = |model: &Model| {
        model.board.post(Time::ZERO, at(0), None);
        model.durable.put(1);
    };
    check(Some(permit(0)), writer, reader_of_one);
}

#[test]
fn a_new_lease_comes_with_all_that_was_durable_without_it() {
    let writer = |model: &Model| {
        model.board.post(Time::ZERO, at(0), None);
        model.durable.put(1);
        model.board.post(Time::ZERO, at(1), Some(permit(1)));
    };
    let reader = |model: &Model| {
        let shown_elsewhere = at(model.durable.get());
        model.read([]).inspect(|&(_, index)| assert!(index >= shown_elsewhere)).is_some()
    };
    check(Some(permit(0)), writer, reader);
}

#[test]
fn an_answer_has_the_index_of_one_epoch_or_of_the_next() {
    const NEXT: Index = Index::new(EPOCH + 1, 1);
    let writer = |model: &Model| {
        let permit = ReadPermit { settled_index: NEXT, durable_index: NEXT, ..permit(0) };
        model.board.post(Time::ZERO, Index::opening(NEXT.epoch), Some(permit));
    };
    let reader = |model: &Model| {
        model.read([]).inspect(|(_, index)| assert!([at(5), NEXT].contains(index))).is_some()
    };
    check(Some(permit(5)), writer, reader);
}

#[test]
fn a_snapshot_is_not_shown_under_a_pass_from_before_it() {
    let writer = |model: &Model| {
        model.board.post(Time::ZERO, at(5), None);
        model.records[0].put(5);
    };
    check(Some(permit(0)), writer, reader_of_one);
}

#[test]
fn the_records_of_one_update_are_seen_together() {
    let writer = |model: &Model| {
        (0..2).for_each(|record| model.mark(1, record));
        model.records.iter().for_each(|record| record.put(1));
        model.board.post(Time::ZERO, at(0), Some(permit(1)));
    };
    let reader = |model: &Model| {
        model.read([0, 1]).inspect(|([one, other], _)| assert_eq!(one, other)).is_some()
    };
    check(Some(permit(0)), writer, reader);
}

#[test]
fn a_part_that_is_dropped_with_its_head_is_not_taken_for_missing() {
    // Only the head, record 0, is marked.
    let writer = |model: &Model| {
        model.mark(1, 0);
        model.records.iter().for_each(|record| record.put(1));
    };
    let reader = |model: &Model| {
        model.read([0, 1]).inspect(|(found, _)| assert_eq!(*found, [0, 0])).is_some()
    };
    check(Some(permit(0)), writer, reader);
}

#[test]
fn a_pending_write_keeps_no_reader_of_another_stripe_waiting() {
    let reader = |model: &Model| model.read([0]).map(|_| true).expect("the key is clean");
    check(Some(permit(0)), |model| model.mark(1, 1), reader);
}

#[test]
fn a_pass_needs_the_right_lease_and_a_durable_write() {
    let (board, second) = (Board::default(), Time::ZERO + Duration::from_secs(1));
    let gets = |consistency, after, now| board.pass(consistency, after, || now).is_some();
    board.post(Time::ZERO, at(0), Some(permit(3)));
    assert!(gets(Consistency::Monotonic, Some(at(3)), Time::ZERO));
    assert!(!gets(Consistency::Monotonic, Some(at(4)), Time::ZERO));
    assert!(!gets(Consistency::Monotonic, None, second));
    assert!(!gets(Consistency::Linearizable, None, Time::ZERO));

    board.post(Time::ZERO, at(0), Some(ReadPermit { leads: true, ..permit(3) }));
    assert!(gets(Consistency::Linearizable, None, Time::ZERO));
}

#[test]
fn a_write_that_was_forwarded_to_a_later_leader_is_not_missed() {
    let (board, index) = (Board::default(), |counter| Index::new(EPOCH + 1, counter));
    let address = Space::FIRST.address(Key::from_static(b"key"));
    board.post(Time::ZERO, at(0), Some(permit(9)));
    board.mark(index(2), &address);
    for (settled, is_clean) in [(at(9), false), (index(1), false), (index(2), true)] {
        let permit = ReadPermit { settled_index: settled, durable_index: settled, ..permit(0) };
        board.post(Time::ZERO, Index::opening(settled.epoch), Some(permit));
        let pass = board.pass(Consistency::Monotonic, None, || Time::ZERO);
        assert_eq!(pass.is_some_and(|mut it| it.admits(&address)), is_clean, "{settled}");
    }
}
