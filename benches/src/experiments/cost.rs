//! What a node takes when idle, and what changes as its keys grow.

use std::time::{Duration, Instant};

use anyhow::Result;
use serde_json::{Value, json};
use tokio::time::sleep;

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

pub async fn run(options: &Options, millions: &[u64]) -> Result<()> {
    print!("{}{}", conditions(options, &[StoreName::Ratchet])?, idle(options).await?);
    let options = &Options { nodes: 1, ..options.reading_at(Target::Leader) };
    let store = Ratchet(options, Mode::Default);
    let (mut testbed, mut rows, mut loaded) =
        (Testbed::start(&store, options, 1).await?, Vec::new(), 0);
    for &size in millions {
        eprintln!("growing to {size} million keys");
        grow(&testbed.cluster, options, loaded..size * 1_000_000).await?;
        loaded = size * 1_000_000;
        let peak = Usage::of(testbed.cluster.pid(0))?.peak_megabytes;
        let (mut restarts, mut throughputs) = (Vec::new(), Vec::new());
        for _ in 0..options.rounds {
            testbed.cluster.kill(0)?;
            let started = Instant::now();
            testbed.cluster.restart(0)?;
            testbed.wait_for_leader().await?;
            restarts.push(started.elapsed().as_secs_f64());
            throughputs.push(
                testbed
                    .measure(Load { clients: options.clients[0], workload: Workload::B })
                    .await?
                    .throughput,
            );
        }
        let serving = Usage::of(testbed.cluster.pid(0))?.megabytes;
        rows.push(vec![
            size.to_string(),
            cell(peak, 0),
            cell(serving, 0),
            cell(median(restarts), 2),
            cell(median(throughputs), 0),
        ]);
    }
    let heading = [
        "Million keys",
        "Peak while loading (MB)",
        "While serving (MB)",
        "Restart after a kill (s)",
        "B on the hot set (operations/s)",
    ];
    print!("{}", table(0, &heading, rows));
    Ok(())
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
            cell(after.megabytes, 0),
            cell(share * 100.0, 1),
        ]
    };
    Ok(table(
        1,
        &["Idle node", "Resident (MB)", "% of a core"],
        before.into_iter().zip(usages()?).enumerate().map(row),
    ))
}

/// The new keys come in no order, and lie between those of the hot set.
async fn grow(cluster: &Cluster, options: &Options, numbers: std::ops::Range<u64>) -> Result<()> {
    let mut connection =
        HttpConnection::open(cluster.nodes[0].client_address, Mode::Default).await?;
    let mut values = Generator::new(
        Workload::WriteOnly,
        Keyspace::new(1),
        options.value_size / 2,
        numbers.start,
    );
    for first in numbers.step_by(KEYS_PER_TRANSACTION as usize) {
        let put = |number| {
            let key = format!("{}/{number}", Key(hash(&[number]) % options.keys));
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
