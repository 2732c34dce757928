//! What a node takes when idle, and what changes as its keys grow.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::alternating;
use crate::cluster::Cluster;
use crate::machine::Usage;
use crate::options::Options;
use crate::report::{cell, conditions, table};
use crate::routing::Target;
use crate::statistics::median;
use crate::stores::{Connection, HttpConnection, Mode, Ratchet, Store, StoreName};
use crate::trial::{Load, Testbed};
use crate::workload::{Generator, Key, Keyspace, Workload, hash};

const IDLE_TIME: Duration = Duration::from_secs(10);
const KEYS_PER_TRANSACTION: u64 = 1000;
const COLD_READS: u64 = 160_000;
const READERS: u64 = 16;
/// Long enough for the hot set to be read into the cache.
const WARM_UP: Duration = Duration::from_secs(2);
const HEADING: [&str; 6] = [
    "Million keys",
    "Peak memory (MB)",
    "Restart after a kill (s)",
    "Over the first row's",
    "B on the hot set (operations/s)",
    "Over the first row's",
];

pub async fn run(options: &Options, millions: &[u64]) -> Result<()> {
    print!("{}{}", conditions(options, &[StoreName::Ratchet])?, idle(options).await?);
    let options = &Options { nodes: 1, warm_up: WARM_UP, ..options.reading_at(Target::Leader) };
    let (store, mut nodes) = (Ratchet(options, Mode::Default), Vec::new());
    for &size in millions {
        eprintln!("loading {size} million keys");
        let testbed = Testbed::start(&store, options, 1).await?;
        grow(&testbed.cluster, options, size * 1_000_000).await?;
        settle(&testbed.cluster).await?;
        fill_caches(&testbed.cluster, options, size * 1_000_000).await?;
        let peak = Usage::of(testbed.cluster.pid(0))?.peak_megabytes;
        nodes.push((testbed, peak, Vec::new()));
    }
    for (_, &at) in alternating(&Vec::from_iter(0..nodes.len()), options.rounds) {
        let (testbed, _, rounds) = &mut nodes[at];
        rounds.push(restart_and_serve(testbed, options.clients[0]).await?);
    }

    let row = |(size, (_, peak, rounds)): (&u64, &(_, f64, Vec<[f64; 2]>))| {
        let middle = |at: usize| median(rounds.iter().map(|it| it[at]));
        let ratio = |at: usize| median(rounds.iter().zip(&nodes[0].2).map(|(a, b)| a[at] / b[at]));
        vec![
            size.to_string(),
            cell(*peak, 0),
            cell(middle(0), 2),
            cell(ratio(0), 2),
            cell(middle(1), 0),
            cell(ratio(1), 2),
        ]
    };
    println!("\nOn a lone node, after {WARM_UP:?} of warm-up:");
    print!("{}", table(0, &HEADING, millions.iter().zip(&nodes).map(row)));
    Ok(())
}

/// Returns the seconds to restart, and the throughput.
async fn restart_and_serve(
    testbed: &mut Testbed<'_, Ratchet<'_>>,
    clients: usize,
) -> Result<[f64; 2]> {
    testbed.cluster.kill(0)?;
    let started = Instant::now();
    testbed.cluster.restart(0)?;
    testbed.wait_for_leader().await?;
    let restart = started.elapsed().as_secs_f64();
    let outcome = testbed.measure(Load { clients, workload: Workload::B }).await?;
    ensure!(outcome.errors == 0, "{:?}", outcome.sample_error);
    settle(&testbed.cluster).await?;
    Ok([restart, outcome.throughput])
}

/// Until RocksDB has finished compacting, which would take a core from the next trial.
async fn settle(cluster: &Cluster) -> Result<()> {
    let (pause, used) = (Duration::from_millis(500), || Usage::of(cluster.pid(0)));
    loop {
        let before = used()?.processor_time;
        sleep(pause).await;
        if used()?.processor_time.abs_diff(before) < pause / 20 {
            return Ok(());
        }
    }
}

async fn idle(options: &Options) -> Result<String> {
    let options = &Options { keys: 1, ..options.clone() };
    let store = Ratchet(options, Mode::Default);
    let testbed = Testbed::start(&store, options, 1).await?;
    let usages = || {
        (0..store.size()).map(|at| Usage::of(testbed.cluster.pid(at))).collect::<Result<Vec<_>>>()
    };
    sleep(options.warm_up).await;
    let before = usages()?;
    sleep(IDLE_TIME).await;
    let row = |(at, (before, after)): (usize, (Usage, Usage))| {
        let share = (after.processor_time - before.processor_time).div_duration_f64(IDLE_TIME);
        vec![
            if at == testbed.leader { "leader" } else { "follower" }.into(),
            cell(after.megabytes, 1),
            cell(share * 100.0, 1),
        ]
    };
    Ok(table(
        1,
        &["Idle node", "Resident (MB)", "% of a core"],
        before.into_iter().zip(usages()?).enumerate().map(row),
    ))
}

/// These come in no order, and lie between the keys of the hot set.
fn cold_key(number: u64, hot_keys: u64) -> String {
    format!("{}/{number}", Key(hash(&[number]) % hot_keys))
}

/// Reads more keys, from all over, than the default caches hold.
async fn fill_caches(cluster: &Cluster, options: &Options, count: u64) -> Result<()> {
    let (address, hot_keys) = (cluster.nodes[0].client_address, options.keys);
    let read = |reader| async move {
        let mut connection = HttpConnection::open(address, Mode::Default).await?;
        for read in 0..COLD_READS / READERS {
            let key = cold_key(hash(&[reader, read]) % count, hot_keys);
            ensure!(connection.get(format!("/v1/kv/{key}")).await?.is_some(), "{key} is missing");
        }
        Ok(())
    };
    JoinSet::from_iter((0..READERS).map(read)).join_all().await.into_iter().collect()
}

async fn grow(cluster: &Cluster, options: &Options, count: u64) -> Result<()> {
    let mut connection =
        HttpConnection::open(cluster.nodes[0].client_address, Mode::Default).await?;
    let mut values =
        Generator::new(Workload::WriteOnly, Keyspace::new(1), options.value_size / 2, options.seed);
    for first in (0..count).step_by(KEYS_PER_TRANSACTION as usize) {
        let put = |number| {
            let key = cold_key(number, options.keys);
            let digits = values.value().into_iter().flat_map(|byte| [byte >> 4, byte & 15]);
            json!({ "op": "put", "key": key, "value": digits.map(|it| char::from(b'a' + it)).collect::<String>() })
        };
        let body =
            json!({ "then": Value::from_iter((first..first + KEYS_PER_TRANSACTION).map(put)) });
        // A node that is behind says so, and has done nothing.
        while !connection.post("/v1/txn?durability=memory", body.to_string()).await? {}
    }
    while !connection.post("/v1/sync", String::new()).await? {}
    Ok(())
}
