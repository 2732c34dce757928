//! One trial: start a cluster, load it, measure it, and throw it away.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use crate::cluster::{Cluster, Node};
use crate::driver::{Client, Window};
use crate::options::Options;
use crate::routing::Target;
use crate::statistics::{Outcome, Tally};
use crate::stores::{Connection, Store};
use crate::workload::{Generator, Key, Workload, hash};

/// How long any step of the set-up may take.
const PATIENCE: Duration = Duration::from_secs(30);
const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// Loading is not measured, so it uses enough connections for a store to batch its fsyncs.
const LOADERS: u64 = 64;

pub async fn run<S: Store>(
    store: &S,
    options: &Options,
    workload: Workload,
    round: usize,
) -> Result<Outcome> {
    let mut cluster = Cluster::start(&options.data_dir, store.size(), |node, members| {
        store.command(node, members)
    })?;
    let generator = |client: u64| {
        let seed = hash(&[options.seed, round as u64, client]);
        Generator::new(workload, options.keys, options.value_size, seed)
    };
    let outcome = async {
        let leader = wait_for_leader(store, &mut cluster).await?;
        load::<S::Connection>(&cluster.nodes, leader, options.keys, generator)
            .await
            .context("cannot load the keys")?;

        let leader = wait_for_leader(store, &mut cluster).await?;
        let tally = measure(store, &cluster.nodes, leader, options, generator).await?;
        let leader_moved = wait_for_leader(store, &mut cluster).await? != leader;
        Ok(tally.outcome(options.duration, leader_moved))
    }
    .await;
    // A dead node explains a failure better than the broken connection that it left.
    cluster.check_running()?;
    outcome
}

/// Returns the position of the leader, once there is exactly one and every node knows of one.
async fn wait_for_leader(store: &impl Store, cluster: &mut Cluster) -> Result<usize> {
    let deadline = Instant::now() + PATIENCE;
    loop {
        let found = timeout(PATIENCE, find_leader(store, &cluster.nodes)).await;
        cluster.check_running()?;
        match found.context("a node does not answer")? {
            Ok(leader) => return Ok(leader),
            Err(error) if Instant::now() > deadline => return Err(error.context("no leader")),
            Err(_) => sleep(POLL_INTERVAL).await,
        }
    }
}

async fn find_leader(store: &impl Store, nodes: &[Node]) -> Result<usize> {
    let mut leaders = Vec::new();
    for (position, node) in nodes.iter().enumerate() {
        if store.is_leader(node).await.with_context(|| format!("node {}", node.id))? {
            leaders.push(position);
        }
    }
    match leaders[..] {
        [leader] => Ok(leader),
        _ => bail!("{} nodes claim to lead", leaders.len()),
    }
}

async fn load<C: Connection>(
    nodes: &[Node],
    leader: usize,
    keys: u64,
    generator: impl Fn(u64) -> Generator,
) -> Result<()> {
    let address = nodes[leader].client_address;
    let mut loaders = JoinSet::<Result<()>>::new();
    for loader in 0..LOADERS {
        let mut generator = generator(loader);
        loaders.spawn(async move {
            let mut connection = timeout(PATIENCE, C::open(address)).await??;
            for key in (loader..keys - 1).step_by(LOADERS as usize) {
                timeout(PATIENCE, connection.write(Key(key), generator.value())).await??;
            }
            Ok(())
        });
    }
    while let Some(result) = loaders.join_next().await {
        result??;
    }

    // A follower may not have an acknowledged write yet. The last key is written after all the
    // others, so a node that shows it has them all.
    let last = Key(keys - 1);
    timeout(PATIENCE, async {
        C::open(address).await?.write(last, generator(LOADERS).value()).await?;
        for node in nodes {
            wait_for_key::<C>(node.client_address, last).await?;
        }
        Ok(())
    })
    .await
    .context("the last key did not reach every node")?
}

async fn wait_for_key<C: Connection>(address: SocketAddr, key: Key) -> Result<()> {
    while C::open(address).await?.read(key).await.is_err() {
        sleep(POLL_INTERVAL).await;
    }
    Ok(())
}

async fn measure<S: Store>(
    store: &S,
    nodes: &[Node],
    leader: usize,
    options: &Options,
    generator: impl Fn(u64) -> Generator,
) -> Result<Tally> {
    let routing = store.routing();
    let clients: Vec<_> = (0..options.clients)
        .map(|client| {
            let address =
                |target: Target| nodes[target.node(client, leader, nodes.len())].client_address;
            Client::<S::Connection>::new(
                address(routing.writes),
                address(routing.reads),
                generator(client as u64),
                options.value_size,
            )
        })
        .collect();

    let start = Instant::now() + options.warm_up;
    let window: Window = start..start + options.duration;
    let mut running: JoinSet<_> =
        clients.into_iter().map(|client| client.run(window.clone())).collect();
    let mut total = Tally::new();
    while let Some(tally) = running.join_next().await {
        total.merge(tally?)?;
    }
    Ok(total)
}
