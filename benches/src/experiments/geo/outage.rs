//! The loss and the return of the leader's whole region, as the clients of each region see it.
//!
//! The first region of the profile has the higher `--leader-priority`. Its nodes fall silent, as they would
//! without power, and its clients stop with them. Later they start again from their disks.

use std::net::SocketAddr;
use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Result, ensure};
use bytes::Bytes;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::profile::Profile;
use crate::cluster::{Cluster, Node};
use crate::options::Options;
use crate::plot::{self, Timeline};
use crate::report::{cell, table};
use crate::statistics::median;
use crate::stores::{Connection, HttpConnection, Mode, Ratchet, Store, status};
use crate::trial::Testbed;
use crate::wire::Wire;
use crate::workload::Key;

/// How long each of the steady phases lasts: before the loss, without the region, and once it leads again.
const PHASE: Duration = Duration::from_secs(6);
const PAUSE: Duration = Duration::from_millis(10);
const PATIENCE: Duration = Duration::from_secs(120);
/// The plot shows the slowest request that began in each such span.
const SPAN_SECONDS: f64 = 0.25;
const KINDS: [&str; 2] = ["writes", "reads"];

/// One request, from its first try to its success.
#[derive(Clone, Copy)]
struct Sample {
    /// The position of the replica beside its client.
    position: usize,
    kind: &'static str,
    began: Instant,
    milliseconds: f64,
}

type Samples = Arc<Mutex<Vec<Sample>>>;

/// When the clients began, the region was lost, it came back, it led again, and the clients ended.
type Moments = [Instant; 5];

pub async fn run(options: &Options, profile: &Profile, plot_path: &Path) -> Result<()> {
    let (regions, store) = (&profile.regions, Ratchet(options, Mode::Default));
    let home: Vec<_> = (0..regions.len()).filter(|&at| regions[at] == regions[0]).collect();
    if 2 * home.len() >= regions.len() {
        println!(
            "\nThe other regions have no majority without {}, so its loss is not tried.",
            regions[0]
        );
        return Ok(());
    }
    eprintln!("the loss and return of {}", regions[0]);
    let mut wires = Vec::new();
    let cluster = Cluster::start(options, regions.len(), |node, members| {
        let mut command = store.command(node, &profile.view_from(node, members, &mut wires)?)?;
        command.arg(format!("--leader-priority={}", u8::from(home.contains(&(node.id - 1)))));
        Ok(command)
    })?;
    let mut cluster = Testbed::on(cluster, &store, options, 1).await?.cluster;
    let nodes = cluster.nodes.clone();
    let first_epoch = await_leader_among(&store, &nodes, &home).await?;

    // The clients of a region use its first replica.
    let sites: Vec<_> =
        (0..regions.len()).filter(|&at| !regions[..at].contains(&regions[at])).collect();
    let way =
        |&at: &usize| Ok((at, Wire::new(nodes[at].client_address, profile.round_trip(at, at))?));
    let (ways, samples) = (sites.iter().map(way).collect::<Result<Vec<_>>>()?, Samples::default());
    let start = |ways: &[(usize, Wire)]| -> JoinSet<()> {
        let clients = ways.iter().flat_map(|(at, way)| KINDS.map(|kind| (*at, way.address, kind)));
        clients.map(|(at, address, kind)| client(at, address, kind, samples.clone())).collect()
    };
    let (began, at_home, _elsewhere) = (Instant::now(), start(&ways[..1]), start(&ways[1..]));
    sleep(PHASE).await;

    drop(at_home);
    let lost = Instant::now();
    home.iter().try_for_each(|&at| cluster.freeze(at))?;
    sleep(PHASE).await;
    home.iter().try_for_each(|&at| cluster.kill(at).and_then(|()| cluster.restart(at)))?;
    let (back, _at_home) = (Instant::now(), start(&ways[..1]));
    await_leader_among(&store, &nodes, &home).await?;
    let leads = Instant::now();
    sleep(PHASE).await;
    let (moments, samples) =
        ([began, lost, back, leads, Instant::now()], samples.lock().unwrap().clone());

    let epochs = status(&nodes[0]).await?.epoch - first_epoch;
    println!(
        "\n{} led again {:.1} s after it came back, and the epoch had risen by {epochs}.",
        regions[0],
        (leads - back).as_secs_f64()
    );
    let named: Vec<_> = sites.iter().map(|&at| (at, regions[at].as_str())).collect();
    report(&samples, &named, moments);
    draw(&samples, &named, moments, plot_path)
}

/// Returns the epoch.
async fn await_leader_among(
    store: &Ratchet<'_>,
    nodes: &[Node],
    positions: &[usize],
) -> Result<u64> {
    let deadline = Instant::now() + PATIENCE;
    loop {
        for &at in positions {
            if store.is_leader(&nodes[at]).await.unwrap_or(false) {
                return Ok(status(&nodes[at]).await?.epoch);
            }
        }
        ensure!(Instant::now() < deadline, "the first region does not get the leadership");
        sleep(5 * PAUSE).await;
    }
}

/// Each writer has a key of its own, and all read another, which nobody writes.
async fn client(position: usize, address: SocketAddr, kind: &'static str, samples: Samples) {
    let (mut idle, mut began) = (None, Instant::now());
    loop {
        let attempt = async {
            let mut connection = match idle.take() {
                Some(connection) => connection,
                None => HttpConnection::open(address, Mode::Default).await?,
            };
            match kind {
                "writes" => connection.write(Key(1 + position as u64), Bytes::new()).await?,
                _ => drop(connection.read(Key(0)).await?),
            }
            anyhow::Ok(connection)
        };
        idle = attempt.await.ok();
        let milliseconds = began.elapsed().as_secs_f64() * 1000.0;
        sleep(PAUSE).await;
        if idle.is_some() {
            samples.lock().unwrap().push(Sample { position, kind, began, milliseconds });
            began = Instant::now();
        }
    }
}

fn report(samples: &[Sample], sites: &[(usize, &str)], [began, lost, back, leads, end]: Moments) {
    let row = |(position, region): (usize, &str), kind: &str| {
        let own = |span: Range<Instant>| {
            let ended = |it: &Sample| it.began + Duration::from_secs_f64(it.milliseconds / 1000.0);
            let own = samples.iter().filter(move |it| it.position == position && it.kind == kind);
            own.filter(move |it| span.contains(&ended(it))).map(|it| it.milliseconds)
        };
        let medians = [began..lost, lost..back, leads..end].map(|span| cell(median(own(span)), 1));
        let longest = [lost..back, back..end].map(|span| cell(own(span).reduce(f64::max), 0));
        [region.into(), kind.into()].into_iter().chain(medians).chain(longest).collect()
    };
    let heading = [
        "Clients in",
        "Requests",
        "Median before (ms)",
        "Without it",
        "After",
        "Longest at the loss",
        "At the return",
    ];
    let rows = KINDS.iter().flat_map(|kind| sites.iter().map(|&site| row(site, kind)));
    print!("{}", table(2, &heading, rows));
}

fn draw(samples: &[Sample], sites: &[(usize, &str)], moments: Moments, path: &Path) -> Result<()> {
    let seconds = |at: Instant| (at - moments[0]).as_secs_f64();
    let [_, lost, back, leads, end] = moments.map(seconds);
    let points = |position: usize, kind: &str| {
        let own = samples.iter().filter(|it| it.position == position && it.kind == kind);
        let span = |it: &Sample| (seconds(it.began) / SPAN_SECONDS).floor() * SPAN_SECONDS;
        let all: Vec<_> = own.map(|it| (span(it), it.milliseconds)).collect();
        let slowest =
            |points: &[(f64, f64)]| (points[0].0, points.iter().map(|it| it.1).fold(0.0, f64::max));
        all.chunk_by(|one, next| one.0 == next.0).map(slowest).collect()
    };
    let timeline = |&(position, region): &(usize, &str)| Timeline {
        title: format!("Clients in {region}"),
        lines: KINDS.map(|kind| (kind, points(position, kind))).into(),
    };
    let home = sites[0].1;
    let events = [
        (lost, format!("{home} is lost")),
        (back, "it is back".into()),
        (leads, "it leads".into()),
    ];
    plot::timelines(path, end, &events, &sites.iter().map(timeline).collect::<Vec<_>>())
}
