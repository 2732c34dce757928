//! What each released format wrote still opens, whole. `tests/fixtures/README.md` says how they are
//! made.

use std::fs;

use ratchet_harness::{Cluster, Shell};

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");

/// `unpack` leaves a data directory in `node-1`, given the fixture's directory as `$FIXTURE`.
fn assert_every_format_opens(unpack: &str) {
    let entries = fs::read_dir(FIXTURES).unwrap().map(|entry| entry.unwrap().path());
    let fixtures: Vec<_> = entries.filter(|path| path.is_dir()).collect();
    for fixture in &fixtures {
        let cluster = Cluster::of(1).build();
        let mut shell = Shell::new(&cluster);
        shell.variables.push(("FIXTURE", fixture.display().to_string()));
        shell.run(unpack);
        cluster.start_all();
        cluster.settle();
        // How long a key has to live is all that changes.
        shell.run(r#"ratchet export | jq -c '.ttl |= (. != null)' | diff - "$FIXTURE/keys.jsonl""#);
        shell.run(r#"ratchet causal get siblings | diff - "$FIXTURE/siblings.txt""#);
        shell.fail(1, "ratchet causal get deleted");
        cluster.node(1).put("new?durability=disk", "value").acknowledged();

        let current = fs::read_to_string(cluster.node(1).data_dir.join("FORMAT")).unwrap();
        let has_fixture =
            fixtures.iter().any(|it| it.ends_with(format!("format-{}", current.trim())));
        assert!(has_fixture, "format {current} needs a fixture");
    }
    assert!(!fixtures.is_empty());
}

#[test]
fn the_data_directory_of_every_format_opens() {
    assert_every_format_opens(r#"tar -xzf "$FIXTURE/data.tar.gz""#);
}

#[test]
fn the_backup_of_every_format_restores() {
    assert_every_format_opens(r#"ratchet restore "$FIXTURE/backup" --data-dir node-1"#);
}
