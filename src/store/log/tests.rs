use std::{fs, thread};

use tempfile::TempDir;

use super::*;
use crate::store::directory::tests::founded;
use crate::store::records::tests::entry;

const MEBIBYTE: usize = 1 << 20;

fn open(root: &TempDir) -> Log {
    Log::open(&founded(root).unwrap(), 2 * MEBIBYTE as u64).unwrap()
}

async fn append(log: &Log, term: u64, slots: Range<u64>) {
    let value = vec![0; MEBIBYTE];
    let entries = slots.clone().map(|slot| entry(term, slot, "key", Some(&value)));
    log.append(entries.collect(), Box::new(|_| ())).await;
    log.flushed(slots.end - 1).await;
}

async fn terms(log: &Log, slots: Range<u64>, max_weight: usize) -> Vec<u64> {
    log.read(slots, max_weight).await.iter().map(|entry| entry.position.term).collect()
}

fn reopen(log: Log, root: &TempDir) -> Log {
    let shared = log.shared.clone();
    drop(log);
    while Arc::strong_count(&shared) > 1 {
        thread::yield_now();
    }
    drop(shared);
    open(root)
}

#[tokio::test]
async fn edits_and_appends_survive_reopening() {
    let root = TempDir::new().unwrap();
    let log = open(&root);
    append(&log, 1, 1..10).await;
    log.truncate_from(4).await;
    append(&log, 2, 4..6).await;
    let (vote, purged) = (Vote { term: 2, candidate: 3, elected: true }, entry(1, 2, "k", None));
    log.save_vote(vote).await;
    checkpoint(&root, purged.position).await;
    log.purge(purged.position).await;

    let log = reopen(log, &root);
    let expected = Recovered {
        vote: Some(vote),
        purged: Some(purged.position),
        last: Some(Position { term: 2, slot: 5 }),
        last_index: Index::new(2, 5),
        members: Vec::new(),
    };
    assert_eq!(*log.recovered, expected);
    assert_eq!(terms(&log, 3..99, usize::MAX).await, [1, 2, 2]);
    assert!(terms(&log, 2..99, usize::MAX).await.is_empty());
}

#[tokio::test]
async fn reads_and_retention_are_bounded_by_bytes() {
    let root = TempDir::new().unwrap();
    let log = open(&root);
    append(&log, 1, 1..4).await;
    assert_eq!(log.excess(), None);
    append(&log, 1, 4..10).await;
    assert_eq!(log.excess(), Some(7));
    for start in [1, 7] {
        assert_eq!(terms(&log, start..10, 2 * MEBIBYTE).await.len(), 2);
    }
}

/// Makes the state's files say that `position` is applied, as a checkpoint does before a purge.
async fn checkpoint(root: &TempDir, position: Position) {
    let state = crate::store::state::tests::open(root, 0);
    state.apply(&entry(position.term, position.slot, "key", None)).await;
    state.checkpoint().await;
}

#[tokio::test]
async fn disk_use_follows_the_retention() {
    let root = TempDir::new().unwrap();
    let log = open(&root);
    for slot in 1..60 {
        append(&log, 1, slot..slot + 1).await;
        if let Some(slot) = log.excess() {
            log.purge(Position { term: 1, slot }).await;
        }
    }
    checkpoint(&root, Position { term: 1, slot: 59 }).await;
    let log = reopen(log, &root);
    let files = fs::read_dir(root.path().join("log")).unwrap();
    let bytes: u64 = files.map(|file| file.unwrap().metadata().unwrap().len()).sum();
    assert!(bytes < 16 * MEBIBYTE as u64, "{bytes} bytes");
    assert_eq!(log.read(log.first_slot()..99, usize::MAX).await.pop().unwrap().position.slot, 59);
}

#[tokio::test]
async fn a_seeded_run_of_edits_agrees_with_a_plain_list() {
    let (root, mut random) = (TempDir::new().unwrap(), fastrand::Rng::with_seed(1));
    let mut log = open(&root);
    let (mut model, mut term) = (log.read(0..1, 1).await, 1);
    for step in 0..300 {
        let (first, end) = (log.first_slot(), model.len() as u64);
        match random.u8(..20) {
            0 if first + 1 < end => {
                model.truncate(random.usize(first as usize + 1..model.len()));
                log.truncate_from(model.len() as u64).await;
                term += 1;
            }
            1 if first + 2 < end => {
                let last = model[first as usize + 1].position;
                checkpoint(&root, last).await;
                log.purge(last).await;
            }
            2 => log.save_vote(Vote { term, candidate: 1, elected: false }).await,
            // With no tail in memory, the next reads come from the disk.
            3 | 4 => log = reopen(log, &root),
            _ => {
                let value = vec![step as u8; random.choice([0, 100, 40_000]).unwrap()];
                let slots = end..end + random.u64(1..4);
                model.extend(slots.map(|slot| entry(term, slot, "key", Some(&value))));
                log.append(model[end as usize..].into(), Box::new(|_| ())).await;
                log.flushed(model.len() as u64 - 1).await;
            }
        }
        let from = random.usize(log.first_slot() as usize..model.len());
        let read = log.read(from as u64..from as u64 + 5, usize::MAX).await;
        assert!(!read.is_empty() && model[from..].starts_with(&read), "step {step}");
    }
}

#[tokio::test]
async fn the_state_may_be_ahead_of_the_log_only_while_a_snapshot_is_installed() {
    let (root, snapshot) = (TempDir::new().unwrap(), Position { term: 3, slot: 50 });
    checkpoint(&root, snapshot).await;
    let directory = founded(&root).unwrap();
    assert!(matches!(Log::open(&directory, 0), Err(Error::Damaged { .. })));
    directory.switch_state(1).unwrap();
    drop(directory);

    let log = open(&root);
    log.purge(snapshot).await;
    assert!(!agreement::is_installing(&root.path().join("log")));
    append(&log, 3, 51..52).await;
    assert_eq!(terms(&reopen(log, &root), 51..99, 1).await, [3]);
}
