//! What each released format wrote still opens, whole. `tests/fixtures/README.md` says how they are
//! made.

use std::path::PathBuf;
use std::time::Duration;
use std::{fs, thread};

use ratchet_harness::{Cluster, Node, Shell, disks_are_available};

pub const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");

const UNPACK: &str = r#"tar -xzf "$FIXTURE/data.tar.gz""#;
const RESTORE: &str = r#"ratchet restore "$FIXTURE/backup" --data-dir node-1"#;

fn fixtures() -> Vec<PathBuf> {
    let entries = fs::read_dir(FIXTURES).unwrap().map(|entry| entry.unwrap().path());
    let fixtures: Vec<_> = entries.filter(|path| path.is_dir()).collect();
    assert!(!fixtures.is_empty());
    fixtures
}

pub fn shell_with(cluster: &Cluster, fixture: impl Into<PathBuf>) -> Shell<'_> {
    let mut shell = Shell::new(cluster);
    shell.variables.push(("FIXTURE", fixture.into().display().to_string()));
    shell
}

fn format_of(node: &Node) -> String {
    fs::read_to_string(node.data_dir.join("FORMAT")).unwrap().trim().into()
}

pub fn assert_serves_the_fixture(cluster: &Cluster, shell: &Shell) {
    cluster.settle();
    // How long a key has to live is all that changes.
    shell.run(r#"ratchet export | jq -c '.ttl |= (. != null)' | diff - "$FIXTURE/keys.jsonl""#);
    shell.run(r#"ratchet causal get siblings | diff - "$FIXTURE/siblings.txt""#);
    shell.fail(1, "ratchet causal get deleted");
    cluster.node(1).put("new?durability=disk", "value").acknowledged();
}

/// `unpack` leaves a data directory in `node-1`, given the fixture's directory as `$FIXTURE`.
fn assert_every_format_opens(unpack: &str) {
    for fixture in fixtures() {
        let cluster = Cluster::of(1).build();
        let shell = shell_with(&cluster, fixture);
        shell.run(unpack);
        cluster.start_all();
        assert_serves_the_fixture(&cluster, &shell);

        let current = format!("format-{}", format_of(cluster.node(1)));
        assert!(fixtures().iter().any(|it| it.ends_with(&current)), "{current} needs a fixture");
    }
}

#[test]
fn the_data_directory_of_every_format_opens() {
    assert_every_format_opens(UNPACK);
}

#[test]
fn the_keys_of_every_format_are_counted() {
    for fixture in fixtures() {
        let cluster = Cluster::of(1).redis().build();
        let keys = fs::read_to_string(fixture.join("keys.jsonl")).unwrap();
        shell_with(&cluster, fixture).run(UNPACK);
        cluster.start_all();
        cluster.settle();
        let expiring = keys.matches(r#""ttl":true"#).count();
        let count = keys.lines().filter(|line| !line.contains(r#""db":"#)).count();
        let census = format!("db0:keys={count},expires={expiring},");
        crate::assert_mentions(&cluster.node(1).redis().call("INFO keyspace"), &[&census]);
    }
}

#[test]
fn the_backup_of_every_format_restores() {
    assert_every_format_opens(RESTORE);
}

#[test]
fn the_scripts_and_settings_of_every_format_since_the_first_are_kept() {
    for fixture in fixtures().iter().filter(|it| !it.ends_with("format-1")) {
        for unpack in [UNPACK, RESTORE] {
            let cluster = Cluster::of(1).redis().build();
            let shell = shell_with(&cluster, fixture);
            shell.run(unpack);
            cluster.start_all();
            cluster.settle();
            let port = cluster.node(1).redis_address.port();
            shell.run(&format!(
                r#"redis-cli -p {port} <"$FIXTURE/commands.txt" | diff - "$FIXTURE/replies.txt""#
            ));
        }
    }
}

#[test]
fn the_data_directory_of_every_format_restores_and_is_left_as_it_was() {
    assert_every_format_opens(&format!(
        "{UNPACK}; mv node-1 old; cp -a old copy
         ratchet restore --check old
         ratchet restore --salvage --check old | grep 'Nothing is damaged'
         ratchet restore old --data-dir node-1
         diff -r old copy"
    ));
}

#[test]
fn the_data_directory_of_every_format_restores_from_a_read_only_mount() {
    if !disks_are_available() {
        return;
    }
    for fixture in fixtures() {
        let old = Cluster::of(1).disks().build();
        shell_with(&old, &fixture).run(UNPACK);
        old.node(1).disk().make_read_only();

        let new = Cluster::of(1).build();
        let (shell, source) = (shell_with(&new, &fixture), &old.node(1).data_dir);
        shell.fail(1, &format!("touch {source:?}/file"));
        shell.run(&format!("ratchet restore --check {source:?}"));
        shell.run(&format!("ratchet restore {source:?} --data-dir node-1"));
        new.start_all();
        assert_serves_the_fixture(&new, &shell);
    }
}

#[test]
fn power_cuts_all_through_the_migration_from_format_1_lose_nothing() {
    if !disks_are_available() {
        return;
    }
    let cluster = Cluster::of(1).disks().shim().build();
    let (node, shell) = (cluster.node(1), shell_with(&cluster, format!("{FIXTURES}/format-1")));
    shell.run(&format!("{UNPACK}; sync --file-system node-1"));

    // Each run gets about one fsync further than the one before.
    let (step, mut runs) = (Duration::from_millis(20), 0);
    node.shim().delay_fsync(step);
    while format_of(node) == "1" {
        runs += 1;
        node.launch(node.command(&[]));
        thread::sleep(step * runs);
        Node::cut_power(&[node]);
    }
    assert!(runs > 10, "only {runs} runs");
    node.shim().delay_fsync(Duration::ZERO);
    node.start();
    assert_serves_the_fixture(&cluster, &shell);
    assert_eq!(shell.run("ls node-1/log | grep -v segment"), "SYNCED\n");
}
