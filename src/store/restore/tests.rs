use std::fs;

use tempfile::TempDir;

use super::*;
use crate::cad::Stored;
use crate::store::database::{BlockCache, Changes, Database, Kind, manifest_path};
use crate::store::directory::tests::founded;
use crate::store::journal::{Group, Journal, Limits};
use crate::store::log::contents::{Record, Summary};
use crate::store::records::tests::entry;
use crate::store::{Findings, files};
use crate::support::codec;

fn put(term: u64, slot: u64) -> Record {
    Record::Entry(entry(term, slot, "key", Some(b"value")))
}

fn vote() -> Record {
    Record::Vote(Vote { term: 2, candidate: 1, elected: false })
}

/// What a salvage misses of a log with these records after its first entry, if `lost` are damaged.
async fn missing(records: &[Record], lost: &[usize]) -> String {
    let root = TempDir::new().unwrap();
    let path = founded(&root).unwrap().log_path();
    let limits = Limits { segment_bytes: 1 << 20, spare_bytes: 0 };
    let mut journal = Journal::open(&path, limits, |_, _| Ok(())).unwrap();
    let mut offsets = Vec::new();
    for record in records {
        let mut group = Group::default();
        group.push(|body| codec::append(record, body));
        offsets.push(journal.append(group, Vec::new).unwrap().offset as usize);
    }
    drop(journal);
    let segment = path.join("0000000001.segment");
    let mut bytes = fs::read(&segment).unwrap();
    lost.iter().for_each(|&record| bytes[offsets[record]] ^= 1);
    fs::write(segment, bytes).unwrap();
    let survivor = Survivor::open(root.path(), Findings::salvaging()).unwrap();
    survivor.check().await.unwrap().findings.missing.join("\n")
}

fn summary(next_slot: u64) -> Record {
    Record::Summary(Summary { next_slot, ..Summary::default() })
}

#[tokio::test]
async fn the_loss_of_the_last_entries_is_reported_whatever_follows_them() {
    let records = [put(1, 1), put(1, 2), vote()];
    assert_eq!(missing(&records, &[]).await, "");
    assert_eq!(missing(&records, &[1]).await, "any writes after 1-1");
    assert_eq!(missing(&[put(1, 1), summary(3)], &[]).await, "any writes after 1-1");
    assert_eq!(missing(&[put(1, 1), vote(), put(1, 2)], &[1]).await, "");
}

#[tokio::test]
async fn a_lost_truncation_is_reported_or_made_up_for() {
    let records = [put(1, 1), put(1, 2), Record::TruncateFrom(2), put(2, 2), put(2, 3)];
    let said = missing(&records, &[2, 3]).await;
    assert!(said.contains("after 1-2 and up to 2-2") && said.contains("a truncation"), "{said}");

    let records = [put(1, 1), put(1, 2), Record::TruncateFrom(2), summary(2)];
    assert_eq!(missing(&records, &[2]).await, "any writes after 1-1");
}

#[tokio::test]
async fn a_bad_block_hides_nothing_that_other_tables_hold() {
    let (root, new) = (TempDir::new().unwrap(), TempDir::new().unwrap());
    let state = crate::store::state::tests::open(&root, 0);
    // Each fills a block of its own, and cannot be compressed.
    let value = |slot| {
        let mut value = vec![0; 20_000];
        fastrand::Rng::with_seed(slot).fill(&mut value);
        value
    };
    for (slot, name) in (1..).zip(["a", "m", "z", "a", "z"]) {
        state.apply(&entry(1, slot, name, Some(&value(slot)))).await;
        if name == "z" {
            state.checkpoint().await;
        }
    }
    drop(state);
    let path = root.path().join("state-1");
    let newest = files::names(&path).unwrap().into_iter().rfind(|it| it.ends_with(".sst"));
    let table = path.join(newest.unwrap());
    let mut bytes = fs::read(&table).unwrap();
    bytes[30_000] ^= 1;
    fs::write(table, bytes).unwrap();

    let survivor = Survivor::open(root.path(), Findings::salvaging()).unwrap();
    let restore = Restore::begin(new.path(), 1).await.unwrap();
    let said = restore.copy(survivor).await.unwrap().0.findings.missing.join("\n");
    assert!(said.contains(r#"after "a" may be absent or have older values"#), "{said}");

    let (directory, _) = Directory::open_stopped(new.path(), &mut Findings::strict()).unwrap();
    let path = directory.state_path(directory.state_generation());
    let state = Database::inspect(path, Kind::State(BlockCache::new(0))).unwrap();
    let stored: Stored = state.get(b"km").unwrap().unwrap();
    assert!(stored.value == value(2));
}

#[tokio::test]
async fn a_causal_table_is_found_though_the_manifest_has_lost_its_flush() {
    let root = TempDir::new().unwrap();
    let directory = founded(&root).unwrap();
    let database = Database::open(directory.causal_path(), CausalStore::kind()).unwrap();
    let manifest = manifest_path(&directory.causal_path()).unwrap();
    let before_the_flush = fs::read(&manifest).unwrap();
    // Five writes are flushed, and then released from the log.
    let mut changes = Changes::default();
    changes.put(b"w", &5_u64);
    database.write(changes).and_then(|()| database.flush()).unwrap();
    Journal::create(&directory.causal_log_path(), &5_u64.to_le_bytes()).unwrap();
    drop((database, directory));
    fs::write(manifest, before_the_flush).unwrap();

    let survivor = Survivor::open(root.path(), Findings::salvaging()).unwrap();
    let missing = survivor.check().await.unwrap().findings.missing;
    assert!(
        matches!(&missing[..], [line] if line.contains("any table that is gone")),
        "{missing:?}"
    );
}
