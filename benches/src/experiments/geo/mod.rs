//! Replicas in several regions, with clients beside each.

mod outage;
mod profile;

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use tokio::task::spawn_blocking;

use self::profile::Profile;
use super::alternating;
use crate::cluster::{Cluster, Node};
use crate::options::Options;
use crate::plot::{self, Axis, Panel};
use crate::report::{cell, conditions, table};
use crate::routing::Target;
use crate::statistics::{Tally, median};
use crate::stores::{Mode, Ratchet, Store, StoreName, status};
use crate::trial::{Load, Testbed};
use crate::wire::{Wire, ping};
use crate::workload::Workload;

const MODES: [(StoreName, Mode); 3] = [
    (StoreName::Ratchet, Mode::Default),
    (StoreName::Weak, Mode::Weak),
    (StoreName::Strong, Mode::Strong),
];
const PLACES: [&str; 2] = ["the leader's region", "the far regions"];

#[derive(Default)]
struct Findings {
    /// By workload, place and mode, for each round.
    tallies: BTreeMap<(Workload, usize, StoreName), Vec<Tally>>,
    /// In milliseconds: within a region, and between two.
    pings: [Vec<f64>; 2],
    elections: u64,
    short_active_sets: usize,
}

pub async fn run(options: &Options, path: &Path) -> Result<()> {
    let profile = Profile::read(path)?;
    // Each client reads at the replica beside it.
    let options = options.with_flags(&profile.flags).reading_at(Target::Spread);
    let options = &Options { nodes: profile.regions.len(), ..options };
    let (conditions, mut findings) =
        (conditions(options, &MODES.map(|it| it.0))?, Findings::default());
    for (round, &(name, mode)) in alternating(&MODES, options.rounds) {
        eprintln!("round {round}/{}, {name}", options.rounds);
        findings.gather(&profile, name, &Ratchet(options, mode), round).await?;
    }

    let [within, between] = findings.pings.clone().map(|pings| cell(median(pings), 1));
    println!(
        "{conditions}- Round trips under load (median): {within} ms within a region, and {between} ms between two."
    );
    println!(
        "- Elections: {}. Trials that ended with a node out of the active set: {}.",
        findings.elections, findings.short_active_sets
    );
    let heading = [
        "Workload",
        "Clients in",
        "Mode",
        "Read p50 (ms)",
        "Read p99",
        "Write p50",
        "Write p99",
        "Errors",
    ];
    print!("{}", table(3, &heading, findings.tallies.iter().map(row)));
    let name = path.with_extension("svg");
    let name = name.file_name().unwrap_or_default();
    findings.plot(options, &profile, &options.plots.join(name))?;
    outage::run(options, &profile, &options.plots.join(format!("outage-{}", name.display()))).await
}

fn row(
    (&(workload, place, mode), rounds): (&(Workload, usize, StoreName), &Vec<Tally>),
) -> Vec<String> {
    let outcomes: Vec<_> =
        rounds.iter().map(|tally| tally.outcome(Duration::from_secs(1))).collect();
    let mut row = vec![workload.to_string(), PLACES[place].into(), mode.to_string()];
    for latencies in [
        outcomes.iter().filter_map(|it| it.reads).collect::<Vec<_>>(),
        outcomes.iter().filter_map(|it| it.writes).collect(),
    ] {
        row.push(cell(median(latencies.iter().map(|it| it.p50_microseconds / 1000.0)), 1));
        row.push(cell(median(latencies.iter().map(|it| it.p99_microseconds / 1000.0)), 1));
    }
    row.push(outcomes.iter().map(|it| it.errors).sum::<u64>().to_string());
    row
}

impl Findings {
    async fn gather(
        &mut self,
        profile: &Profile,
        name: StoreName,
        store: &Ratchet<'_>,
        round: usize,
    ) -> Result<()> {
        let (options, size, mut wires) = (store.0, profile.regions.len(), Vec::new());
        let cluster = Cluster::start(options, size, |node, members| {
            store.command(node, &profile.view_from(node, members, &mut wires)?)
        })?;
        let mut testbed = Testbed::on(cluster, store, options, round).await?;
        let mut ways = BTreeMap::new();
        for (home, node) in
            (0..size).flat_map(|home| testbed.cluster.nodes.iter().map(move |it| (home, it)))
        {
            ways.insert(
                (home, node.id),
                Wire::new(node.client_address, profile.round_trip(home, node.id - 1))?,
            );
        }

        let view =
            async |testbed: &Testbed<'_, _>| status(&testbed.cluster.nodes[testbed.leader]).await;
        let first_epoch = view(&testbed).await?.epoch;
        for &workload in &options.workloads {
            let (leader, length) = (testbed.leader, options.warm_up + options.duration);
            let home = |client| Target::Spread.node(client, leader, size);
            let pings = [profile.within_ms, profile.between_ms]
                .map(|ms| spawn_blocking(move || ping(Duration::from_millis(ms), length)));
            let dial = |client, node: &Node| Ok(ways[&(home(client), node.id)].address);
            let load = Load { clients: profile.clients, workload };
            let trial = testbed.drive(load, options.warm_up, options.duration, dial).await?;

            for (all, pings) in self.pings.iter_mut().zip(pings) {
                all.extend(pings.await??.iter().map(|time| time.as_secs_f64() * 1000.0));
            }
            let mut places = [Vec::new(), Vec::new()];
            for (client, tally) in trial.tallies.into_iter().enumerate() {
                places[usize::from(profile.regions[home(client)] != profile.regions[leader])]
                    .push(tally);
            }
            for (place, tallies) in places.into_iter().enumerate() {
                self.tallies.entry((workload, place, name)).or_default().push(Tally::sum(tallies)?);
            }
            self.short_active_sets += usize::from(view(&testbed).await?.active_set.len() < size);
        }
        self.elections += view(&testbed).await?.epoch - first_epoch;
        Ok(())
    }

    fn plot(mut self, options: &Options, profile: &Profile, path: &Path) -> Result<()> {
        let mut ticks = vec![1.0, 3.0, 10.0, 30.0, 100.0, 300.0, 1000.0, 3000.0, 10_000.0];
        // Leaves the legend room to the right of the lines.
        ticks.retain(|&tick| tick < 100.0 * profile.between_ms as f64);
        let mut panels = Vec::new();
        for (&workload, place) in options.workloads.iter().flat_map(|it| [(it, 0), (it, 1)]) {
            let mut lines = Vec::new();
            for (name, _) in MODES {
                let rounds = self.tallies.remove(&(workload, place, name)).unwrap_or_default();
                lines.push((name.to_string(), Tally::sum(rounds)?.distribution()?));
            }
            let (title, x) = (
                format!("{workload}, clients in {}", PLACES[place]),
                Axis { label: "milliseconds", ticks: ticks.clone() },
            );
            panels.push(Panel { title, x, y: "% of operations within", lines });
        }
        plot::draw(path, 2, &panels)
    }
}
