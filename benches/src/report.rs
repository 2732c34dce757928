//! The Markdown that a run prints: its conditions, then its figures.

use std::collections::BTreeMap;
use std::fmt;

use anyhow::Result;
use humantime::format_duration;

use crate::machine;
use crate::options::Options;
use crate::statistics::{Outcome, median};
use crate::stores::StoreName;
use crate::workload::{Workload, ZIPFIAN_CONSTANT};

const TABLE_HEADER: &str = "\
| Workload | Store | Operations/s | Range | Ratio to etcd | Read p50 (µs) | Read p99 (µs) | Write p50 (µs) | Write p99 (µs) | Errors |
|---|---|--:|--:|--:|--:|--:|--:|--:|--:|";

#[derive(Default)]
pub struct Report {
    conditions: Vec<String>,
    rounds: BTreeMap<(Workload, StoreName), Vec<Outcome>>,
}

impl Report {
    /// Asks for versions at once, so that a missing server fails the run before any trial.
    pub fn new(options: &Options) -> Result<Self> {
        let Options { nodes, clients, keys, value_size, rounds, seed, threads, .. } = options;
        let mut conditions = vec![
            format!(
                "Machine: {}; shared by the servers and the generator, over loopback.",
                machine::hardware()?
            ),
            format!("Disk: {}.", machine::disk(&options.data_dir)?),
            format!(
                "Load: {nodes} nodes, {clients} closed-loop clients, {keys} keys (scrambled zipfian, \
                 {ZIPFIAN_CONSTANT}), {value_size}-byte values, seed {seed}, generator threads: {threads}. \
                 A client has one request in flight, and one connection to each node that it uses."
            ),
            format!(
                "Method: each trial is {} on a fresh cluster, after {} of warm-up. Figures are medians \
                 over alternating rounds ({rounds}); errors are totals.",
                format_duration(options.duration),
                format_duration(options.warm_up),
            ),
        ];
        for store in &options.stores {
            conditions.push(format!("{store}: {}", store.describe(options)?));
        }
        Ok(Self { conditions, ..Self::default() })
    }

    pub fn add(&mut self, workload: Workload, store: StoreName, outcome: Outcome) {
        self.rounds.entry((workload, store)).or_default().push(outcome);
    }

    fn throughput(&self, workload: Workload, store: StoreName) -> Option<f64> {
        median(self.rounds.get(&(workload, store))?.iter().map(|outcome| outcome.throughput))
    }

    fn row(&self, workload: Workload, store: StoreName, rounds: &[Outcome]) -> String {
        let throughput = self.throughput(workload, store);
        let etcd = self.throughput(workload, StoreName::Etcd).filter(|&etcd| etcd > 0.0);
        let throughputs = || rounds.iter().map(|outcome| outcome.throughput);
        let lowest = throughputs().fold(f64::INFINITY, f64::min);
        let highest = throughputs().fold(0.0, f64::max);
        let latency =
            |pick: fn(&Outcome) -> Option<f64>| cell(median(rounds.iter().filter_map(pick)), 0);
        let cells = [
            workload.to_string(),
            store.to_string(),
            cell(throughput, 0),
            format!("{lowest:.0} to {highest:.0}"),
            cell(throughput.zip(etcd).map(|(own, etcd)| own / etcd), 2),
            latency(|outcome| Some(outcome.reads?.p50_microseconds)),
            latency(|outcome| Some(outcome.reads?.p99_microseconds)),
            latency(|outcome| Some(outcome.writes?.p50_microseconds)),
            latency(|outcome| Some(outcome.writes?.p99_microseconds)),
            rounds.iter().map(|outcome| outcome.errors).sum::<u64>().to_string(),
        ];
        format!("| {} |", cells.join(" | "))
    }
}

impl fmt::Display for Report {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        for condition in &self.conditions {
            writeln!(formatter, "- {condition}")?;
        }
        writeln!(formatter, "\n{TABLE_HEADER}")?;
        for (&(workload, store), rounds) in &self.rounds {
            writeln!(formatter, "{}", self.row(workload, store, rounds))?;
        }
        for ((workload, store), rounds) in &self.rounds {
            for (round, outcome) in (1..).zip(rounds) {
                let trial = format!("{store}, {workload}, round {round}");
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

fn cell(value: Option<f64>, decimals: usize) -> String {
    value.map_or_else(|| "-".to_owned(), |value| format!("{value:.decimals$}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_row_compares_medians_and_totals_errors() {
        let mut report = Report::default();
        for (store, throughput, errors) in [
            (StoreName::Ratchet, 900.0, 1),
            (StoreName::Ratchet, 100.0, 0),
            (StoreName::Ratchet, 200.0, 2),
            (StoreName::Etcd, 50.0, 0),
        ] {
            let outcome = Outcome {
                throughput,
                reads: None,
                writes: None,
                errors,
                sample_error: None,
                leader_moved: false,
            };
            report.add(Workload::A, store, outcome);
        }
        let text = report.to_string();
        assert!(
            text.contains("| A | Ratchet | 200 | 100 to 900 | 4.00 | - | - | - | - | 3 |"),
            "{text}"
        );
    }
}
