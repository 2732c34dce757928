//! One of the two clusters, and a trial of valkey-benchmark against it.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rand::{Rng, SeedableRng};
use redis::{Client, pipe};
use tokio::process::Command;
use tokio::time::sleep;

use super::rows::{Data, Row};
use crate::machine::processor_time;
use crate::stores::Store;
use crate::trial::Testbed;

/// A cluster has finished its background work once it uses under a tenth of a core for this long.
const QUIET_TIME: Duration = Duration::from_millis(100);
const LONGEST_SETTLING: u32 = 200;
const FILL_BYTES: usize = 256 << 10;
const FIELDS: usize = 5;

pub struct Trial {
    pub throughput: f64,
    pub p99_milliseconds: f64,
    /// Processor time for each operation: the leader's, and the mean of the followers'.
    pub microseconds: [f64; 2],
}

pub struct Side<'a, S> {
    pub testbed: Testbed<'a, S>,
    pub generator: PathBuf,
    pub takes_writes_anywhere: bool,
}

impl<S: Store> Side<'_, S> {
    fn address(&self, is_follower: bool) -> SocketAddr {
        let nodes = &self.testbed.cluster.nodes;
        nodes[(self.testbed.leader + usize::from(is_follower)) % nodes.len()].client_address
    }

    /// The values are random, so that they cannot be compressed.
    pub async fn fill(&self, data: Data) -> Result<()> {
        let client = Client::open(format!("redis://{}", self.address(false)))?;
        let (mut connection, (keys, value_bytes)) = (client.get_connection()?, data.shape());
        let (mut random, mut value) =
            (rand::rngs::SmallRng::seed_from_u64(1), vec![0; value_bytes]);
        let step = FILL_BYTES.div_ceil(value_bytes);
        for first in (0..keys).step_by(step).take_while(|_| data != Data::Nothing) {
            let mut commands = pipe();
            for key in (first..keys).take(step) {
                random.fill_bytes(&mut value);
                if data == Data::Hashes {
                    commands.cmd("HSET").arg(format!("hash:{key:012}"));
                    for (field, part) in value.chunks(value_bytes / FIELDS).enumerate() {
                        commands.arg(format!("field-{field}")).arg(part);
                    }
                } else {
                    commands.cmd("SET").arg(format!("key:{key:012}")).arg(&value);
                }
            }
            commands.exec(&mut connection)?;
            // So that Ctrl-C is noticed.
            tokio::task::yield_now().await;
        }
        self.settle().await.map(drop)
    }

    /// The work that a trial leaves for the background counts toward its processor time, and is over
    /// before the other side's trial begins.
    pub async fn measure(&mut self, row: &Row, requests: u64) -> Result<Trial> {
        if let Some(command) = row.refill {
            self.generate(&Row { command, pipeline: 16, ..*row }, requests + 1000).await?;
        }
        let before = self.settle().await?;
        let (throughput, p99_milliseconds) = self.generate(row, requests).await?;
        let after = self.settle().await?;
        ensure!(!self.testbed.wait_for_leader().await?, "the leader changed");

        let each = |at: usize| (after[at] - before[at]).as_secs_f64() * 1e6 / requests as f64;
        let (leader, all) = (each(self.testbed.leader), (0..after.len()).map(each).sum::<f64>());
        let follower = (all - leader) / (after.len() - 1).max(1) as f64;
        Ok(Trial { throughput, p99_milliseconds, microseconds: [leader, follower] })
    }

    /// Returns the throughput and p99. valkey-benchmark fails at the first reply that is an error.
    async fn generate(&self, row: &Row, requests: u64) -> Result<(f64, f64)> {
        let address = self.address(row.is_through_follower && self.takes_writes_anywhere);
        let (keys, value_bytes) = row.data.shape();
        let flags = format!(
            "--csv -h {} -p {} -n {requests} -c {} -P {} -r {keys} -d {value_bytes} {}",
            address.ip(),
            address.port(),
            row.clients,
            row.pipeline,
            row.command
        );
        let output =
            Command::new(&self.generator).args(flags.split(' ')).kill_on_drop(true).output();
        let output =
            output.await.with_context(|| format!("cannot run {}", self.generator.display()))?;
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        parse(&String::from_utf8_lossy(&output.stdout)).context("the generator printed no figures")
    }

    /// Returns the processor time of each node so far, once they are all quiet.
    async fn settle(&self) -> Result<Vec<Duration>> {
        let cluster = &self.testbed.cluster;
        let read = || (0..cluster.nodes.len()).map(|at| processor_time(cluster.pid(at))).collect();
        let (mut times, total): (Result<Vec<_>>, _) =
            (read(), |it: &[Duration]| it.iter().sum::<Duration>());
        for _ in 0..LONGEST_SETTLING {
            sleep(QUIET_TIME).await;
            let (earlier, later) = (times?, read()?);
            if total(&later) - total(&earlier) < QUIET_TIME / 10 {
                return Ok(later);
            }
            times = Ok(later);
        }
        times
    }
}

fn parse(csv: &str) -> Option<(f64, f64)> {
    let [names, values] = [csv.lines().next()?, csv.lines().last()?];
    let column =
        |name| names.split(',').zip(values.split(',')).find(|it| it.0.trim_matches('"') == name);
    let number = |name| column(name)?.1.trim_matches('"').parse().ok();
    number("rps").zip(number("p99_latency_ms"))
}

#[test]
fn figures_are_found_by_the_names_of_their_columns() {
    let csv =
        "\"test\",\"rps\",\"p95_latency_ms\",\"p99_latency_ms\"\n\"SET\",\"500.5\",\"1\",\"2.5\"\n";
    assert_eq!((parse(csv), parse("no")), (Some((500.5, 2.5)), None));
}
