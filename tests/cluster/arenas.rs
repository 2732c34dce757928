//! A node limits the arenas of glibc's allocator.
#![cfg(all(target_os = "linux", target_env = "gnu", target_pointer_width = "64"))]

use std::{fs, thread};

use ratchet_harness::{Cluster, Node};

/// Each arena but the first reserves this much, aligned, and leaves the unused end inaccessible.
const ARENA_BYTES: u64 = 64 << 20;

fn arenas(node: &Node) -> usize {
    let maps = fs::read_to_string(format!("/proc/{}/maps", node.pid())).unwrap();
    let maps: Vec<Vec<_>> = maps.lines().map(|line| line.split(['-', ' ']).collect()).collect();
    let address = |text| u64::from_str_radix(text, 16).unwrap();
    let is_arena = |pair: &&[Vec<_>]| {
        let (start, end) = (address(pair[0][0]), address(pair[1][1]));
        start.is_multiple_of(ARENA_BYTES) && end - start == ARENA_BYTES
    };
    1 + maps.windows(2).filter(is_arena).count()
}

#[test]
fn there_is_one_arena_for_every_two_cores_unless_the_operator_chooses() {
    let cluster = Cluster::of(1).build();
    let node = cluster.node(1);
    let arenas_with = |choice: Option<&str>| {
        let mut command = node.command(&[]);
        command.env_remove("MALLOC_ARENA_MAX").envs(choice.map(|it| ("MALLOC_ARENA_MAX", it)));
        node.launch(command);
        cluster.settle().0.put("key?durability=disk", "value").acknowledged();
        let arenas = arenas(node);
        node.kill();
        arenas
    };
    let cores = thread::available_parallelism().unwrap().get();
    assert!(arenas_with(None) <= (cores / 2).max(1));
    assert_eq!(arenas_with(Some("3")), 3);
}
