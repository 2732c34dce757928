//! The causal keyspace against a model with full causal histories. `scripts/causal` runs more seeds.

use std::time::Duration;

use bytes::Bytes;
use ratchet_sim::causal::{CausalRefusal, Context, Dot, Standing, partition_of};
use ratchet_sim::dotted::{Tally, World, figures, run};
use ratchet_sim::types::Key;

const SOON: Duration = Duration::from_secs(5);

fn key(number: u32) -> Key {
    Key::try_from(Bytes::from(format!("key-{number}"))).unwrap()
}

fn values(world: &World, id: u64, key: &Key) -> Vec<Bytes> {
    world.nodes[&id].keyspace.get(key).0.siblings().iter().map(|it| it.value.clone()).collect()
}

fn overwrite(world: &mut World, id: u64, key: &Key, value: Option<&'static str>) {
    let seen = world.nodes[&id].keyspace.get(key).0.context;
    world.put(id, key, value.map(Bytes::from), &seen).unwrap();
}

#[test]
fn replicas_converge_with_no_lost_update_false_sibling_or_resurrection() {
    let mut tally = Tally::default();
    for seed in 0..150 {
        run(seed, &mut tally).unwrap_or_else(|violation| panic!("seed {seed}: {violation}"));
    }
    let Tally { writes, reads_with_siblings, restarts, removals, deaths, pages } = tally;
    assert!(
        [writes, reads_with_siblings, restarts, removals, deaths, pages].iter().all(|&it| it > 20),
        "{tally:?}"
    );
}

#[test]
fn metadata_does_not_grow_with_the_retired_nodes() {
    let churn = figures::churn(48);
    assert!(
        churn.metadata_bytes[1] < churn.metadata_bytes[0] * 5 / 4,
        "{:?}",
        churn.metadata_bytes
    );
}

#[test]
fn a_write_keeps_its_own_nodes_siblings_that_the_client_never_saw() {
    let (mut world, key) = (World::new(1, 1, 3), key(0));
    overwrite(&mut world, 1, &key, Some("old"));
    let seen = world.nodes[&1].keyspace.get(&key).0.context;
    for value in ["one", "other"] {
        world.put(1, &key, Some(value.into()), &seen).unwrap();
    }
    assert_eq!(values(&world, 1, &key), ["one", "other"]);
}

#[test]
fn a_context_with_a_dot_that_the_node_never_issued_changes_nothing() {
    let (mut world, key) = (World::new(1, 1, 3), key(0));
    overwrite(&mut world, 1, &key, Some("kept"));
    let mut seen = world.nodes[&1].keyspace.get(&key).0.context;
    let last = seen.last_dots().next().unwrap();
    seen.add(Dot { counter: last.counter + 1, ..last });
    assert_eq!(world.put(1, &key, None, &seen), Err(CausalRefusal::NeverIssued));
    assert_eq!(values(&world, 1, &key), ["kept"]);
}

#[test]
fn a_long_absence_leaves_the_map_bounded_and_brings_nothing_back() {
    let (mut world, deleted) = (World::new(1, 3, 3), key(0));
    let busy = (1..).map(key).find(|it| partition_of(it) == partition_of(&deleted)).unwrap();
    overwrite(&mut world, 1, &deleted, Some("doomed"));
    world.run(SOON);
    world.nodes.get_mut(&3).unwrap().up = false;
    overwrite(&mut world, 1, &deleted, None);
    (0..15_000).for_each(|_| overwrite(&mut world, 1, &busy, Some("busy")));
    world.run(SOON);
    assert!(world.nodes.values().all(|node| node.keyspace.census().dot_keys < 11_000));

    assert_eq!(values(&world, 3, &deleted), ["doomed"]);
    world.nodes.get_mut(&3).unwrap().up = true;
    world.run(SOON);
    assert!(world.pages > 0 && world.is_settled());
    for id in 1..=3 {
        assert_eq!(values(&world, id, &busy), ["busy"]);
        assert_eq!(world.nodes[&id].keyspace.census().objects, 1);
    }
}

#[test]
fn a_partition_that_died_with_its_only_holder_starts_afresh() {
    let mut world = World::new(1, 2, 1);
    let held_by_2 = |key: &Key| world.nodes[&2].keyspace.standing(key) == Standing::Holder;
    let key = (0..).map(key).find(held_by_2).unwrap();
    overwrite(&mut world, 2, &key, Some("lost"));
    world.nodes.remove(&2);
    world.remove(2);
    world.announce(1);
    world.put(1, &key, Some("new".into()), &Context::default()).unwrap();
    // It may yet come back and hand over.
    world.run(Duration::from_secs(60));
    assert_eq!(world.nodes[&1].keyspace.standing(&key), Standing::Filling);
    world.run(Duration::from_secs(250));
    assert!(world.is_settled());
    assert_eq!(values(&world, 1, &key), ["new"]);
}

#[test]
fn a_dead_node_stays_in_the_clocks_until_the_holders_agree_on_what_it_wrote() {
    let (mut world, key) = (World::new(1, 3, 3), key(0));
    // Node 2 hears that node 1 has sealed, but cannot ask it for the write.
    world.weather.cuts.extend([(3, 2), (2, 1)]);
    overwrite(&mut world, 3, &key, Some("last words"));
    world.step();
    world.nodes.remove(&3);
    world.remove(3);
    world.announce(1);
    world.run(SOON);
    world.weather.cuts.clear();
    world.run(SOON);
    for id in [1, 2] {
        assert_eq!(values(&world, id, &key), ["last words"]);
        assert_eq!(world.nodes[&id].keyspace.census().clock_entries, 0);
    }
}

/// A lone node with several pages in one partition, and a newcomer two seconds away.
fn slow_transfer() -> (World, Vec<Key>) {
    let mut world = World::new(1, 1, 3);
    let keys: Vec<_> = (0..).map(key).filter(|it| partition_of(it) == 0).take(4).collect();
    for key in &keys {
        world.put(1, key, Some(vec![0; 1 << 20].into()), &Context::default()).unwrap();
    }
    world.run(SOON);
    world.weather.latency_steps = 200;
    world.add();
    world.announce(1);
    (world, keys)
}

#[test]
fn a_transfer_ends_even_if_each_page_outlasts_the_patience() {
    let (mut world, keys) = slow_transfer();
    world.run(Duration::from_secs(60));
    assert!(world.is_settled());
    assert!(keys.iter().all(|key| values(&world, 2, key).len() == 1));
}

#[test]
fn writes_during_a_transfer_pile_up_only_so_far() {
    let (mut world, keys) = slow_transfer();
    (0..60_000).for_each(|_| overwrite(&mut world, 1, &keys[0], Some("busy")));
    world.run(Duration::from_secs(3));
    let newcomer = world.nodes[&2].keyspace.census();
    assert!((30_000..45_000).contains(&newcomer.dot_keys), "{newcomer:?}");
    overwrite(&mut world, 1, &keys[0], Some("last"));
    world.run(Duration::from_secs(90));
    assert!(world.is_settled());
    assert_eq!(values(&world, 2, &keys[0]), ["last"]);
}
