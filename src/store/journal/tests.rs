use std::thread;

use tempfile::TempDir;

use super::frame::HEADER_BYTES;
use super::*;

const LIMITS: Limits = Limits { segment_bytes: FIRST_SEGMENT_BYTES, spare_bytes: 1 << 20 };
const SECTOR_BYTES: usize = 512;

type Records = Vec<(Extent, Vec<u8>)>;

fn open(root: &TempDir) -> Journal {
    Journal::open(root.path(), LIMITS, |_, _| Ok(())).unwrap()
}

fn create() -> (TempDir, Journal) {
    let root = TempDir::new().unwrap();
    Journal::create(root.path(), b"summary").unwrap();
    let journal = open(&root);
    (root, journal)
}

/// Waits for any spare, so that segments end at the same places in every run.
fn append(journal: &mut Journal, bodies: &[&[u8]]) -> Place {
    let mut group = Group::default();
    for body in bodies {
        group.push(|bytes| bytes.extend(*body));
    }
    let start = journal.append(group, || b"summary".into()).unwrap();
    while journal.keeper.is_preparing() {
        thread::yield_now();
    }
    start
}

fn read(root: &TempDir, findings: &mut Findings) -> Result<(Records, bool), Error> {
    let mut records = Records::new();
    let ending = scan(root.path(), findings, |extent, body| {
        records.push((extent, body.into()));
        Ok(())
    })?;
    Ok((records, ending.torn))
}

fn whole(root: &TempDir) -> Records {
    let (records, torn) = read(root, &mut Findings::strict()).unwrap();
    assert!(!torn);
    records
}

fn is_refused(root: &TempDir) -> bool {
    matches!(read(root, &mut Findings::strict()), Err(Error::Damaged { .. }))
}

/// Three segments, with groups of one to three records. Also returns where the last group starts.
fn three_segments() -> (TempDir, Place) {
    let ((root, mut journal), mut last_group) = (create(), Place::default());
    while journal.segment() < 3 {
        append(&mut journal, &[b"one", &[7; 20_000], b""]);
        append(&mut journal, &[b"a record of its own"]);
        last_group = append(&mut journal, &[b"first", b"second"]);
    }
    (root, last_group)
}

/// Damages each record at every byte of its header, at its first and last bytes, and at seeded
/// others. `check` gets the first byte that changed.
fn sweep(root: &TempDir, mut check: impl FnMut(Place)) {
    let mut random = fastrand::Rng::with_seed(1);
    for (Extent { segment, bytes }, body) in whole(root) {
        let path = segment::path(root.path(), segment);
        let (original, start) = (fs::read(&path).unwrap(), bytes.start as usize);
        let covered = start..start + HEADER_BYTES + body.len();
        let others = [covered.end - 1, random.usize(covered.clone()), random.usize(covered)];
        for at in (start..start + HEADER_BYTES).chain(others) {
            let (mut flipped, mut zeroed) = (original.clone(), original.clone());
            flipped[at] ^= 1 << random.u8(..8);
            let length = random.choice([8, SECTOR_BYTES, 4096]).unwrap();
            zeroed[at..original.len().min(at + length)].fill(0);
            for damaged in [&flipped, &zeroed, &original[..at]] {
                if damaged.get(..bytes.end as usize) != Some(&original[..bytes.end as usize]) {
                    fs::write(&path, damaged).unwrap();
                    check(Place { segment, offset: at as u64 });
                }
            }
        }
        fs::write(&path, original).unwrap();
    }
}

/// As a power cut may leave it.
fn set_mark(root: &TempDir, synced: Place) {
    let file = File::options().write(true).open(root.path().join(MARK_FILE)).unwrap();
    Mark { synced, ..Mark::read(root.path()).unwrap() }.write(&file).unwrap();
}

#[test]
fn damage_to_any_synced_record_is_noticed() {
    let ((root, _), mut cases) = (three_segments(), 0);
    sweep(&root, |place| {
        assert!(is_refused(&root), "{place}");
        cases += 1;
    });
    assert!(cases > 1000, "{cases}");
}

#[test]
fn a_later_group_shows_damage_where_the_mark_lags() {
    let (root, last_group) = three_segments();
    set_mark(&root, Place { segment: 1, offset: 0 });
    for (Extent { segment, bytes }, _) in whole(&root) {
        let path = segment::path(root.path(), segment);
        let original = fs::read(&path).unwrap();
        for at in bytes.start..bytes.start + HEADER_BYTES as u64 {
            let mut flipped = original.clone();
            flipped[at as usize] ^= 1 << 6;
            fs::write(&path, flipped).unwrap();
            assert_eq!(is_refused(&root), Place { segment, offset: at } < last_group, "{at}");
        }
        fs::write(&path, original).unwrap();
    }
}

#[test]
fn a_group_with_a_torn_head_still_shows_damage_in_the_segment_before() {
    let (root, mut journal) = create();
    let stale = journal.end;
    let damaged = append(&mut journal, &[&[1; 65_000]]);
    assert_eq!(append(&mut journal, &[&[2; 600], &[3; 600]]).segment, 2);
    drop(journal);
    set_mark(&root, stale);
    let zero = |segment, offset| {
        let file = File::options().write(true).open(segment::path(root.path(), segment));
        file.unwrap().write_all_at(&[0; SECTOR_BYTES], offset).unwrap();
    };
    zero(2, 0);
    assert!(!is_refused(&root));
    zero(1, damaged.offset + 1000);
    assert!(is_refused(&root));
}

#[test]
fn a_missing_swapped_or_foreign_file_is_noticed() {
    let ((root, _), (other, _)) = (three_segments(), three_segments());
    let file = |root: &TempDir, number| segment::path(root.path(), number);
    // The first segment may have been released. Its owner knows whether it still needs that one.
    for path in [file(&root, 2), file(&root, 3), root.path().join(MARK_FILE)] {
        let original = fs::read(&path).unwrap();
        fs::remove_file(&path).unwrap();
        assert!(is_refused(&root), "{path:?}");
        for stand_in in [file(&root, 1), other.path().join(path.file_name().unwrap())] {
            fs::copy(stand_in, &path).unwrap();
            assert!(is_refused(&root), "{path:?}");
        }
        fs::write(&path, original).unwrap();
    }
    assert!(!is_refused(&root));
}

#[test]
fn a_salvage_loses_only_the_damaged_record() {
    let (root, _) = three_segments();
    let records = whole(&root);
    fs::remove_file(root.path().join(MARK_FILE)).unwrap();
    for (number, (Extent { segment, bytes }, _)) in records.iter().enumerate() {
        let path = segment::path(root.path(), *segment);
        let original = fs::read(&path).unwrap();
        let mut zeroed = original.clone();
        zeroed[bytes.start as usize..][..HEADER_BYTES].fill(0);
        fs::write(&path, zeroed).unwrap();
        let (salvaged, _) = read(&root, &mut Findings::salvaging()).unwrap();
        assert!(salvaged == [&records[..number], &records[number + 1..]].concat(), "{number}");
        fs::write(&path, original).unwrap();
    }
}

/// Tries every choice of which of an unsynced group's sectors reached the disk.
#[test]
fn a_torn_group_is_dropped_from_its_first_hole_on_and_never_comes_back() {
    for (filler, opens_a_segment) in [(100, false), (65_000, true)] {
        for written in 0..1 << 5 {
            let (root, mut journal) = create();
            append(&mut journal, &[&vec![1; filler]]);
            let (synced, before) = (journal.end, whole(&root));
            let start = append(&mut journal, &[&[2; 600], &[3; 600], &[4; 600]]);
            assert_eq!(start.segment > synced.segment, opens_a_segment);
            drop(journal);
            let (all, path) = (whole(&root), segment::path(root.path(), start.segment));

            let (original, from) = (fs::read(&path).unwrap(), all[before.len()].0.bytes.start);
            let mut bytes = original.clone();
            for sector in (0..5).filter(|sector| written & 1 << sector == 0) {
                let at = sector * SECTOR_BYTES;
                bytes[at.max(from as usize)..at + SECTOR_BYTES].fill(0);
            }
            fs::write(&path, &bytes).unwrap();
            set_mark(&root, synced);
            let is_intact = |(Extent { bytes: range, .. }, _): &&(Extent, _)| {
                let range = range.start as usize..range.end as usize;
                bytes[range.clone()] == original[range]
            };
            let kept = before.len() + all[before.len()..].iter().take_while(is_intact).count();

            let mut journal = open(&root);
            assert!(whole(&root) == all[..kept], "{written:05b}");
            // This ends where the next record of the torn group began.
            append(&mut journal, &[&[5; 600]]);
            assert_eq!(whole(&root).last().unwrap().1, [5; 600], "{written:05b}");
        }
    }
}

#[test]
fn a_value_that_holds_records_does_not_pass_for_them() {
    let (root, mut journal) = create();
    append(&mut journal, &[b"one"]);
    append(&mut journal, &[b"two"]);
    let (synced, before, path) = (journal.end, whole(&root), segment::path(root.path(), 1));
    append(&mut journal, &[&fs::read(&path).unwrap()[..synced.offset as usize]]);
    journal.file.write_all_at(&[0; HEADER_BYTES], synced.offset).unwrap();
    drop(journal);
    set_mark(&root, synced);
    assert_eq!(read(&root, &mut Findings::strict()).unwrap().0, before);
}

#[test]
fn a_recycled_segment_shows_none_of_its_old_records() {
    let (root, mut journal) = create();
    let first_file = File::open(segment::path(root.path(), 1)).unwrap();
    let inode = |file: &File| std::os::unix::fs::MetadataExt::ino(&file.metadata().unwrap());
    while journal.segment() == 1 {
        append(&mut journal, &[&[1; 1000]]);
    }
    journal.release_before(2);
    while segment::path(root.path(), 1).exists() {
        thread::yield_now();
    }
    while journal.segment() == 2 {
        append(&mut journal, &[&[2; 1000]]);
    }
    assert_eq!(inode(&journal.file), inode(&first_file));
    drop(journal);
    let in_the_third = whole(&root).into_iter().filter(|(extent, _)| extent.segment == 3);
    assert!(in_the_third.map(|(_, body)| body).eq([b"summary".to_vec(), vec![2; 1000]]));
}
