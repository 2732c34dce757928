//! What the flush interval and the size of the active set cost.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};

use super::alternating;
use crate::options::Options;
use crate::plot::{self, Axis, Panel};
use crate::report::{cell, conditions, table};
use crate::routing::Target;
use crate::statistics::median;
use crate::stores::StoreName;
use crate::trial::Load;

const FLAGS: [&str; 2] = ["--flush-interval", "--active-set-size"];
const FLUSH_MILLISECONDS: [usize; 4] = [1, 5, 25, 125];

pub async fn run(options: &Options) -> Result<()> {
    let options = &options.reading_at(Target::Spread);
    let conditions = conditions(options, &[StoreName::Ratchet])?;
    let clients = options.clients[0];
    let loads: Vec<_> =
        options.workloads.iter().map(|&workload| Load { clients, workload }).collect();
    let sizes = (options.nodes / 2 + 1..=options.nodes).map(|size| (1, size));
    let settings: Vec<_> = FLUSH_MILLISECONDS.map(|it| (0, it)).into_iter().chain(sizes).collect();
    let spell =
        |(flag, value): (usize, usize)| format!("{} {value}{}", FLAGS[flag], ["ms", ""][flag]);

    let mut rounds = BTreeMap::<_, Vec<_>>::new();
    for (round, &setting) in alternating(&settings, options.rounds) {
        eprintln!("round {round}/{}, {}", options.rounds, spell(setting));
        for (load, outcome) in StoreName::Ratchet
            .run_trials(&options.with_flags(&spell(setting)), &loads, round)
            .await?
        {
            ensure!(outcome.errors == 0, "{:?}", outcome.sample_error);
            rounds.entry((setting, load)).or_default().push(outcome.throughput);
        }
    }

    // Against the default of the same flag, within each round.
    let ratio = |setting: (usize, usize), load| {
        let default = (setting.0, [5, options.nodes][setting.0]);
        median(rounds[&(setting, load)].iter().zip(&rounds[&(default, load)]).map(|(a, b)| a / b))
    };
    let heading = ["Throughput over that of the default".into()].into_iter();
    let heading: Vec<_> =
        heading.chain(loads.iter().map(|load| load.workload.to_string())).collect();
    let row = |&setting| {
        let ratios = loads.iter().map(|&load| cell(ratio(setting, load), 2));
        [format!("`{}`", spell(setting))].into_iter().chain(ratios).collect()
    };
    print!("{conditions}{}", table(1, &heading, settings.iter().map(row)));

    let panel = |flag: usize| {
        let line = |&load: &Load| {
            let points = settings.iter().filter(|it| it.0 == flag);
            (
                load.workload.to_string(),
                points.filter_map(|&it| Some((it.1 as f64, ratio(it, load)?))).collect(),
            )
        };
        let ticks = settings.iter().filter(|it| it.0 == flag).map(|it| it.1 as f64).collect();
        let x = Axis { label: ["milliseconds", "nodes"][flag], ticks };
        Panel {
            title: FLAGS[flag].into(),
            x,
            y: "throughput over the default's",
            lines: loads.iter().map(line).collect(),
        }
    };
    plot::draw(&options.plots.join("tuning.svg"), 2, &[panel(0), panel(1)])
}
