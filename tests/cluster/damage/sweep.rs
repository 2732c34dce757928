//! Damages each file of a stopped node in several ways. The node either stops or has everything.
//!
//! A run tries a seeded sample. `SWEEP_ROUNDS=20` tries twenty times as many places.

use std::path::{Path, PathBuf};
use std::{env, fs};

use ratchet_harness::{Cluster, Node, Shell, wait_for, wait_until};

use super::value;
use crate::formats::FIXTURES;

/// Prints everything that the node holds, but for the times to live, which change.
const DUMP: &str =
    "ratchet export | jq -c 'del(.ttl)'; ratchet causal get siblings; ratchet causal get late";

#[derive(Clone, Copy, Debug)]
enum Damage {
    Flip { at: usize, bit: u8 },
    Zero { at: usize, length: usize },
    Truncate { at: usize },
    Delete,
}

impl Damage {
    fn apply(self, path: &Path) {
        let mut bytes = fs::read(path).unwrap();
        match self {
            Self::Flip { at, bit } => bytes[at] ^= 1 << bit,
            Self::Zero { at, length } => bytes[at..].iter_mut().take(length).for_each(|it| *it = 0),
            Self::Truncate { at } => bytes.truncate(at),
            Self::Delete => return fs::remove_file(path).unwrap(),
        }
        fs::write(path, bytes).unwrap();
    }
}

/// Where the file's headers are, each with the offset of its length, or else of a telling byte.
fn headers(name: &str, bytes: &[u8]) -> Vec<(usize, usize)> {
    if name.ends_with(".segment") {
        let starts = (0..bytes.len() - 16).step_by(8);
        starts.filter(|&at| bytes[at..at + 4] == bytes[..4]).map(|at| (at, at + 9)).collect()
    } else if name.contains("MANIFEST") {
        let length = |at: usize| usize::from(u16::from_le_bytes([bytes[at + 4], bytes[at + 5]]));
        let next = |&at: &usize| Some(at + 7 + length(at)).filter(|&it| it < bytes.len());
        std::iter::successors(Some(0), next).map(|at| (at, at + 5)).collect()
    } else if name.ends_with(".sst") {
        // The footer names the kind of checksum, and then where the lists of blocks are.
        (0..8).map(|offset| (bytes.len() - 53, bytes.len() - 53 + offset)).collect()
    } else {
        vec![(0, 0)]
    }
}

fn damages(name: &str, bytes: &[u8], random: &mut fastrand::Rng) -> Vec<Damage> {
    let Some(last_used) = bytes.iter().rposition(|&byte| byte != 0) else { return Vec::new() };
    let headers = headers(name, bytes);
    let (last, mut any) = (headers[headers.len() - 1], || random.choice(&headers).unwrap());
    let (one, other) = (any(), any());
    vec![
        Damage::Flip { at: one.1, bit: 6 },
        Damage::Flip { at: last.1, bit: random.u8(..8) },
        Damage::Flip { at: random.usize(..=last_used), bit: random.u8(..8) },
        Damage::Zero { at: other.0, length: 512 },
        Damage::Zero { at: random.usize(..=last_used), length: 4096 },
        Damage::Truncate { at: last.0 },
        Damage::Truncate { at: random.usize(..=last_used) },
    ]
}

fn files(directory: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    let mut files = Vec::from_iter(
        paths.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }),
    );
    files.sort();
    files
}

/// A node with keys that are only in its tables, and keys that are only in its log, in both
/// keyspaces. The migration is the quickest way to get causal keys into a table.
fn filled() -> Cluster {
    let cluster =
        Cluster::of(1).flag("--log-retention", "64KiB").flag("--log-level", "debug").build();
    let (node, shell) = (cluster.node(1), Shell::new(&cluster));
    shell.run(&format!("tar -xzf '{FIXTURES}/format-1/data.tar.gz'"));
    node.start();
    cluster.settle();
    for key in 0..20 {
        node.put(&format!("{key}?durability=disk"), value(key)).acknowledged();
    }
    wait_until("the log is purged", || node.log().contains("compacted the log"));
    node.delete("3?durability=disk").acknowledged();
    node.put("4?durability=disk", "overwritten").acknowledged();
    shell.run("ratchet causal put late value");
    cluster
}

/// Whether the node came to serve. It is stopped again in any case.
fn serves_or_stops(node: &Node, shell: &Shell, expected: &str, case: &str) -> bool {
    node.launch(node.command(&[]));
    let is_active = || node.try_status().is_some_and(|status| status.active);
    if wait_for(case, || is_active().then_some(true).or(node.has_exited().then_some(false))) {
        // It may yet meet the damage, and the client must not then wait for it.
        let mut dump = shell.spawn(DUMP);
        let mut ended = || dump.0.exit_status().map(|it| it.success());
        if wait_for(case, || ended().or(node.has_exited().then_some(false))) {
            assert!(dump.0.stdout() == expected, "{case}: the data has changed");
            node.kill();
            return true;
        }
    }
    wait_until(case, || node.has_exited());
    // One bit turns the format's number into that of a later release.
    let log = node.log();
    assert!(log.contains("damaged") || log.contains("has format"), "{case}: {log}");
    node.assert_halts("");
    false
}

fn sweep(seed: u64, stop: fn(&Node)) {
    let cluster = filled();
    let (node, shell) = (cluster.node(1), Shell::new(&cluster));
    let expected = shell.run(DUMP);
    stop(node);
    shell.run("mv node-1 whole");
    let (whole, mut random) = (cluster.sandbox.path("whole"), fastrand::Rng::with_seed(seed));
    let rounds = env::var("SWEEP_ROUNDS").map_or(1, |it| it.parse().unwrap());

    let (mut served, mut stopped) = (0, 0);
    for file in files(&whole) {
        let (name, bytes) = (file.strip_prefix(&whole).unwrap(), fs::read(&file).unwrap());
        let name = name.to_str().unwrap();
        // RocksDB writes these for people, and never reads them.
        if ["/LOG", "/OPTIONS", "/LOCK"].iter().any(|it| name.contains(it)) {
            continue;
        }
        let drawn = Vec::from_iter((0..rounds).flat_map(|_| damages(name, &bytes, &mut random)));
        for damage in drawn.into_iter().chain([Damage::Delete]) {
            shell.run("rm -rf node-1; cp -a whole node-1");
            damage.apply(&node.data_dir.join(name));
            match serves_or_stops(node, &shell, &expected, &format!("{name}: {damage:?}")) {
                true => served += 1,
                false => stopped += 1,
            }
        }
    }
    println!("{served} times it served everything, and {stopped} times it stopped");
    assert!(served > 0 && stopped > 50);
}

#[test]
fn a_killed_node_with_any_file_damaged_stops_or_has_everything() {
    sweep(1, Node::kill);
}

#[test]
fn a_stopped_node_with_any_file_damaged_stops_or_has_everything() {
    sweep(2, Node::terminate);
}
