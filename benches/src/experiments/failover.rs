//! How long writes and reads stop when the leader is killed.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Result, ensure};
use bytes::Bytes;
use tokio::time::{Instant, sleep, timeout};

use crate::options::Options;
use crate::report::{cell, conditions, table};
use crate::statistics::median;
use crate::stores::{Connection, Etcd, Mode, Ratchet, Store, StoreName};
use crate::trial::Testbed;
use crate::workload::Key;

/// A request that was passed to the dead leader would otherwise hold its client up for seconds.
const ATTEMPT_LIMIT: Duration = Duration::from_millis(50);
const PAUSE: Duration = Duration::from_millis(5);
const LEAD_IN: Duration = Duration::from_millis(300);
/// Service is back once it has gone on for this long, which is more than a dead leader's leases last.
const STEADY_TIME: Duration = Duration::from_millis(700);
const PATIENCE: Duration = Duration::from_secs(30);
/// Ratchet's defaults. etcd's own are 1000 and 100, which alone would decide the comparison.
const SHORT_TIMEOUTS: [&str; 2] = ["--election-timeout=300", "--heartbeat-interval=50"];
const NAMES: [&str; 3] = ["Ratchet", "etcd", "etcd, with Ratchet's timeouts"];

pub async fn run(options: &Options, kills: usize) -> Result<()> {
    ensure!(options.nodes >= 3, "a failover needs three nodes");
    let conditions = conditions(options, &[StoreName::Ratchet, StoreName::Etcd])?;
    let ratchet = Ratchet(options, Mode::Default);
    let [etcd, hasty] = [&[][..], &SHORT_TIMEOUTS].map(|flags| Etcd(options, Mode::Default, flags));
    let mut ratchet = Testbed::start(&ratchet, options, 1).await?;
    let mut etcd = Testbed::start(&etcd, options, 1).await?;
    let mut hasty = Testbed::start(&hasty, options, 1).await?;
    let mut gaps = NAMES.map(|_| Vec::new());
    for kill in 1..=kills {
        eprintln!("kill {kill}/{kills}");
        gaps[0].push(kill_leader(&mut ratchet).await?);
        gaps[1].push(kill_leader(&mut etcd).await?);
        gaps[2].push(kill_leader(&mut hasty).await?);
    }
    let row = |(name, gaps): (&str, Vec<[f64; 2]>)| {
        let cells = [0, 1].into_iter().flat_map(|kind| {
            let gaps = || gaps.iter().map(|gap| gap[kind]);
            [cell(median(gaps()), 0), cell(gaps().fold(0.0, f64::max), 0)]
        });
        [name.to_string()].into_iter().chain(cells).collect()
    };
    let heading =
        ["Store", "Median gap in writes (ms)", "Longest", "Median gap in reads (ms)", "Longest"];
    print!("{conditions}{}", table(1, &heading, NAMES.into_iter().zip(gaps).map(row)));
    Ok(())
}

/// Returns the longest gaps in milliseconds, in writes and in reads of the key that is written.
async fn kill_leader<S: Store>(testbed: &mut Testbed<'_, S>) -> Result<[f64; 2]> {
    testbed.wait_for_leader().await?;
    let (victim, kill_at) = (testbed.leader, Instant::now() + LEAD_IN);
    let survivor = testbed.cluster.nodes[(victim + 1) % testbed.cluster.nodes.len()].client_address;
    let [writes, reads] =
        [true, false].map(|writes| tokio::spawn(probe::<S::Connection>(survivor, writes, kill_at)));
    tokio::time::sleep_until(kill_at).await;
    testbed.cluster.kill(victim)?;
    let gaps = [writes.await??, reads.await??];
    testbed.cluster.restart(victim)?;
    testbed.wait_for_leader().await?;
    sleep(STEADY_TIME).await;
    Ok(gaps.map(|gap| gap.as_secs_f64() * 1000.0))
}

async fn probe<C: Connection>(
    address: SocketAddr,
    writes: bool,
    kill_at: Instant,
) -> Result<Duration> {
    let (mut served_at, mut steady_since, mut longest, mut idle) =
        (Instant::now(), kill_at, Duration::ZERO, None);
    while served_at < steady_since + STEADY_TIME {
        ensure!(Instant::now() < kill_at + PATIENCE, "service never came back");
        let attempt = async {
            let mut connection = match idle.take() {
                Some(connection) => connection,
                None => C::open(address, Mode::Default).await?,
            };
            match writes {
                true => connection.write(Key(0), Bytes::from_static(b"probe")).await?,
                false => drop(connection.read(Key(0)).await?),
            }
            anyhow::Ok(connection)
        };
        match timeout(ATTEMPT_LIMIT, attempt).await {
            Ok(Ok(connection)) => {
                longest = longest.max(served_at.elapsed());
                (served_at, idle) = (Instant::now(), Some(connection));
            }
            _ => steady_since = steady_since.max(Instant::now()),
        }
        sleep(PAUSE).await;
    }
    Ok(longest)
}
