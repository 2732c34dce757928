//! Workloads against stores, on one site.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use anyhow::{Context, Result, ensure};

use super::alternating;
use crate::options::Options;
use crate::report::{cell, conditions, table};
use crate::statistics::{Outcome, Ratio, median};
use crate::stores::StoreName;
use crate::trial::Load;

const HEADING: [&str; 13] = [
    "Workload",
    "Clients",
    "Store",
    "Reads at",
    "Operations/s",
    "Range",
    "Read p50 (µs)",
    "Read p99 (µs)",
    "Write p50 (µs)",
    "Write p99 (µs)",
    "Reads that waited (%)",
    "That found nothing (%)",
    "Errors",
];

pub async fn run(options: &Options) -> Result<()> {
    let conditions = conditions(options, &options.stores)?;
    let with = |&workload| options.clients.iter().map(move |&clients| Load { clients, workload });
    let (loads, mut report) =
        (options.workloads.iter().flat_map(with).collect::<Vec<_>>(), Report::default());
    for (round, &store) in alternating(&options.stores, options.rounds) {
        let label = format!("round {round}/{}, {store}", options.rounds);
        let outcomes = store.run_trials(options, &loads, round).await.context(label.clone())?;
        let rates: Vec<_> = outcomes.iter().map(|(_, it)| cell(it.throughput, 0)).collect();
        eprintln!("{label}: {} operations/s", rates.join(", "));
        for (load, outcome) in outcomes {
            report.0.entry((load, store)).or_default().push(outcome);
        }
    }
    print!("{conditions}{report}");
    let errors: u64 = report.0.values().flatten().map(|outcome| outcome.errors).sum();
    ensure!(errors == 0, "{errors} requests failed");
    Ok(())
}

/// The outcome of each round.
#[derive(Default)]
struct Report(BTreeMap<(Load, StoreName), Vec<Outcome>>);

impl Report {
    /// Ratchet over HTTP, unless the run has it only through the Redis protocol.
    fn subject(&self) -> StoreName {
        let has = |name| self.0.keys().any(|key| key.1 == name);
        if has(StoreName::Resp) && !has(StoreName::Ratchet) {
            StoreName::Resp
        } else {
            StoreName::Ratchet
        }
    }

    /// With its 95% interval.
    fn ratio(&self, load: Load, other: StoreName) -> Option<String> {
        let pairs = self.0.get(&(load, self.subject()))?.iter().zip(self.0.get(&(load, other))?);
        let ratio = Ratio::of(pairs.map(|(own, other)| own.throughput / other.throughput));
        Some(format!("{:.2} ({})", ratio.mean, ratio.spell_interval()))
    }

    fn ratios(&self) -> String {
        let loads: BTreeSet<_> = self.0.keys().map(|key| key.0).collect();
        let workloads: BTreeSet<_> = loads.iter().map(|load| load.workload).collect();
        let rivals = self.0.keys().filter(|key| key.1 != self.subject());
        let rivals: BTreeSet<_> = rivals.map(|&(load, store)| (load.clients, store)).collect();
        let row = |(clients, store): (usize, StoreName)| {
            let ratios = workloads.iter().map(|&workload| {
                self.ratio(Load { clients, workload }, store).unwrap_or("-".into())
            });
            [store.to_string(), clients.to_string()].into_iter().chain(ratios).collect()
        };
        let heading =
            ["Ratchet's throughput over that of", "Clients"].map(String::from).into_iter();
        let heading: Vec<_> = heading.chain(workloads.iter().map(ToString::to_string)).collect();
        table(1, &heading, rivals.into_iter().map(row))
    }
}

fn row((&(load, store), rounds): (&(Load, StoreName), &Vec<Outcome>)) -> Vec<String> {
    let throughputs = || rounds.iter().map(|outcome| outcome.throughput);
    let (lowest, highest) =
        (throughputs().fold(f64::INFINITY, f64::min), throughputs().fold(0.0, f64::max));
    let middle = |pick: fn(&Outcome) -> Option<f64>| median(rounds.iter().filter_map(pick));
    let places: BTreeSet<_> =
        rounds.iter().filter_map(|it| it.reads.map(|_| it.reads_at)).collect();
    vec![
        load.workload.to_string(),
        load.clients.to_string(),
        store.to_string(),
        Vec::from_iter(places.iter().map(ToString::to_string)).join(" or "),
        cell(median(throughputs()), 0),
        format!("{lowest:.0} to {highest:.0}"),
        cell(middle(|outcome| Some(outcome.reads?.p50_microseconds)), 0),
        cell(middle(|outcome| Some(outcome.reads?.p99_microseconds)), 0),
        cell(middle(|outcome| Some(outcome.writes?.p50_microseconds)), 0),
        cell(middle(|outcome| Some(outcome.writes?.p99_microseconds)), 0),
        cell(middle(|outcome| Some(outcome.waited_share? * 100.0)), 1),
        cell(middle(|outcome| outcome.reads.map(|_| outcome.missed_share * 100.0)), 1),
        rounds.iter().map(|outcome| outcome.errors).sum::<u64>().to_string(),
    ]
}

impl fmt::Display for Report {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}{}", self.ratios(), table(4, &HEADING, self.0.iter().map(row)))?;
        for ((Load { clients, workload }, store), rounds) in &self.0 {
            for (round, outcome) in (1..).zip(rounds) {
                let trial = format!("{store}, {workload}, {clients} clients, round {round}");
                if let Some(error) = &outcome.sample_error {
                    writeln!(formatter, "\n{trial}: {} errors, such as `{error}`", outcome.errors)?;
                }
                if outcome.leader_moved {
                    writeln!(formatter, "\n{trial}: the leader changed during the trial.")?;
                }
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::workload::Workload;

    #[test]
    fn ratios_are_taken_within_each_round_and_errors_are_totalled() {
        let load = Load { clients: 10, workload: Workload::A };
        let outcome = |throughput| Outcome { throughput, errors: 1, ..Outcome::default() };
        let rounds =
            [(StoreName::Ratchet, [900.0, 100.0, 200.0]), (StoreName::Etcd, [100.0, 10.0, 100.0])];
        let text =
            Report(rounds.map(|(store, rates)| ((load, store), rates.map(outcome).into())).into())
                .to_string();
        assert!(text.contains("| etcd | 10 | 5.65 (0.60 to 52.78) |"), "{text}");
        assert!(
            text.contains("| A | 10 | Ratchet |  | 200 | 100 to 900 | - | - | - | - | - | - | 3 |"),
            "{text}"
        );
    }
}
