//! A testbed is a cluster with its keys loaded. A trial measures one load on it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::cluster::{Cluster, Node};
use crate::driver::Client;
use crate::options::Options;
use crate::routing::{Routing, Target};
use crate::statistics::{Outcome, Tally};
use crate::stores::{Connection, Mode, Store};
use crate::workload::{Generator, Key, Keyspace, Workload, hash};

/// How long any step of the set-up may take.
const PATIENCE: Duration = Duration::from_secs(60);
const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// Loading is not measured, so it uses enough connections for a store to batch its fsyncs.
const LOADERS: u64 = 64;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Load {
    pub clients: usize,
    pub workload: Workload,
}

pub async fn run_all<S: Store>(
    store: &S,
    options: &Options,
    loads: &[Load],
    round: usize,
) -> Result<Vec<(Load, Outcome)>> {
    let (mut testbed, mut outcomes) = (Testbed::start(store, options, round).await?, Vec::new());
    if !S::WARM_UP.is_zero() {
        let load = Load { clients: 32, workload: Workload::A };
        testbed.routing.reads = Target::Spread;
        testbed.drive(load, Duration::ZERO, S::WARM_UP, direct).await?;
    }
    for &load in loads.iter().filter(|load| S::SCANS || load.workload != Workload::E) {
        outcomes.push((load, testbed.measure(load).await?));
    }
    Ok(outcomes)
}

fn direct(_client: usize, node: &Node) -> Result<SocketAddr> {
    Ok(node.client_address)
}

pub struct Testbed<'a, S> {
    store: &'a S,
    options: &'a Options,
    pub cluster: Cluster,
    /// A position among the nodes.
    pub leader: usize,
    routing: Routing,
    keyspace: Arc<Keyspace>,
    seed: u64,
}

/// What a trial's clients saw, each apart.
pub struct Trial {
    pub tallies: Vec<Tally>,
    pub waited_share: Option<f64>,
    pub leader_moved: bool,
}

impl<'a, S: Store> Testbed<'a, S> {
    pub async fn start(store: &'a S, options: &'a Options, round: usize) -> Result<Self> {
        let cluster = Cluster::start(options, store.size(), |node, all| store.command(node, all))?;
        Self::on(cluster, store, options, round).await
    }

    pub async fn on(
        cluster: Cluster,
        store: &'a S,
        options: &'a Options,
        round: usize,
    ) -> Result<Self> {
        let (keyspace, seed) = (Keyspace::new(options.keys), hash(&[options.seed, round as u64]));
        let routing = Routing::candidates(options, store.followers())[0];
        let mut testbed = Self { store, options, cluster, leader: 0, routing, keyspace, seed };
        testbed.wait_for_leader().await?;
        let loaded = testbed.load().await;
        // A dead node explains a failure better than the broken connection that it left.
        testbed.wait_for_leader().await?;
        loaded.context("cannot load the keys")?;
        Ok(testbed)
    }

    /// Until there is exactly one, and every node knows of one. Returns whether it has moved.
    pub async fn wait_for_leader(&mut self) -> Result<bool> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let found = timeout(PATIENCE, self.find_leader()).await;
            self.cluster.check_running()?;
            match found.context("a node does not answer")? {
                Ok(leader) => return Ok(std::mem::replace(&mut self.leader, leader) != leader),
                Err(error) if Instant::now() > deadline => return Err(error.context("no leader")),
                Err(_) => sleep(POLL_INTERVAL).await,
            }
        }
    }

    async fn find_leader(&self) -> Result<usize> {
        let mut leaders = Vec::new();
        for (position, node) in self.cluster.nodes.iter().enumerate() {
            if self.store.is_leader(node).await.with_context(|| format!("node {}", node.id))? {
                leaders.push(position);
            }
        }
        match leaders[..] {
            [leader] => Ok(leader),
            _ => bail!("{} nodes claim to lead", leaders.len()),
        }
    }

    fn generator(&self, workload: Workload, client: u64) -> Generator {
        let seed = hash(&[self.seed, workload as u64, client]);
        Generator::new(workload, self.keyspace.clone(), self.options.value_size, seed)
    }

    async fn load(&self) -> Result<()> {
        let (address, keys) = (self.cluster.nodes[self.leader].client_address, self.options.keys);
        let open = |address| S::Connection::open(address, Mode::Default);
        let mut loaders = JoinSet::<Result<()>>::new();
        for loader in 0..LOADERS {
            let (mut generator, opening) =
                (self.generator(Workload::WriteOnly, loader), open(address));
            loaders.spawn(async move {
                let mut connection = timeout(PATIENCE, opening).await??;
                for key in (loader..keys - 1).step_by(LOADERS as usize) {
                    timeout(PATIENCE, connection.insert(Key(key), generator.value())).await??;
                }
                Ok(())
            });
        }
        while let Some(result) = loaders.join_next().await {
            result??;
        }

        // A follower may not have an acknowledged write yet. The last key is written after all the
        // others, so a node that shows it has them all.
        let (last, value) = (Key(keys - 1), self.generator(Workload::WriteOnly, LOADERS).value());
        let spread = async {
            open(address).await?.insert(last, value).await?;
            for node in &self.cluster.nodes {
                while !matches!(open(node.client_address).await?.read(last).await, Ok(Some(_))) {
                    sleep(POLL_INTERVAL).await;
                }
            }
            Ok(())
        };
        timeout(PATIENCE, spread).await.context("the last key did not reach every node")?
    }

    pub async fn measure(&mut self, load: Load) -> Result<Outcome> {
        self.choose_routing(load).await?;
        let Options { warm_up, duration, .. } = *self.options;
        let Trial { tallies, waited_share, leader_moved } =
            self.drive(load, warm_up, duration, direct).await?;
        let (outcome, reads_at) = (Tally::sum(tallies)?.outcome(duration), self.routing.reads);
        Ok(Outcome { waited_share, leader_moved, reads_at, ..outcome })
    }

    /// Where reads are served fastest depends on the store, the load and the machine.
    async fn choose_routing(&mut self, load: Load) -> Result<()> {
        let candidates = Routing::candidates(self.options, self.store.followers());
        let (mut best, length) = ((0.0, candidates[0]), self.options.warm_up);
        if candidates.len() > 1 && load.workload != Workload::WriteOnly {
            for routing in candidates {
                self.routing = routing;
                let pilot = self.drive(load, length / 3, length, direct).await?;
                let Outcome { throughput, sample_error, .. } =
                    Tally::sum(pilot.tallies)?.outcome(length);
                if let Some(error) = sample_error {
                    bail!("a request of a pilot run failed: {error}");
                }
                if throughput > best.0 {
                    best = (throughput, routing);
                }
            }
        }
        self.routing = best.1;
        Ok(())
    }

    /// `dial` gives the address at which the client with this number reaches a node.
    pub async fn drive(
        &mut self,
        Load { clients, workload }: Load,
        warm_up: Duration,
        duration: Duration,
        dial: impl Fn(usize, &Node) -> Result<SocketAddr>,
    ) -> Result<Trial> {
        let (routing, nodes) = (self.routing, &self.cluster.nodes);
        let client = |number| {
            let address =
                |to: Target| dial(number, &nodes[to.node(number, self.leader, nodes.len())]);
            let (generator, mode) = (self.generator(workload, number as u64), self.store.mode());
            Ok(Client::<S::Connection>::new(
                address(routing.writes)?,
                address(routing.reads)?,
                mode,
                generator,
            ))
        };
        let mut clients = (0..clients).map(client).collect::<Result<Vec<_>>>()?;
        for client in &mut clients {
            client.pipeline = self.options.pipeline;
            timeout(PATIENCE, client.connect()).await?.context("cannot connect")?;
        }

        let start = Instant::now() + warm_up;
        let run = |client: Client<_>| tokio::spawn(client.run(start..start + duration));
        let (running, mut tallies) = (clients.into_iter().map(run).collect::<Vec<_>>(), Vec::new());
        sleep_until(start).await;
        let before = self.reads().await;
        for client in running {
            tallies.push(client.await?);
        }
        let leader_moved = self.wait_for_leader().await?;
        let (before, after) = (before?, self.reads().await?);
        let [reads, waited] = [0, 1].map(|at| (after[at] - before[at]) as f64);
        Ok(Trial { tallies, waited_share: (reads > 0.0).then(|| waited / reads), leader_moved })
    }

    async fn reads(&self) -> Result<[u64; 2]> {
        let mut total = [0, 0];
        for node in &self.cluster.nodes {
            let counts = self.store.reads(node).await?;
            total = [0, 1].map(|at| total[at] + counts[at]);
        }
        Ok(total)
    }
}
