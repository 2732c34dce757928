//! Far more load than a cluster can take.

use anyhow::Result;

use crate::machine::Usage;
use crate::options::Options;
use crate::report::{cell, conditions, table};
use crate::routing::Target;
use crate::stores::{Mode, Ratchet, Store, StoreName, status};
use crate::trial::{Load, Testbed};
use crate::workload::Workload;

/// A workload, its clients, and the bytes in its values.
const LOADS: [(Workload, usize, usize); 4] = [
    (Workload::A, 4000, 100),
    (Workload::E, 2000, 100),
    (Workload::WriteOnly, 2000, 16 << 10),
    (Workload::A, 200, 1 << 20),
];

pub async fn run(options: &Options) -> Result<()> {
    // Through every node, so that forwarding is overloaded too.
    let options = &Options { writes: Target::Spread, ..options.reading_at(Target::Spread) };
    let (conditions, mut rows) = (conditions(options, &[StoreName::Ratchet])?, Vec::new());
    for (workload, clients, value_size) in LOADS {
        eprintln!("{workload}, {clients} clients, {value_size} bytes");
        let keys = options.keys.min((100 << 20) / value_size as u64);
        let options = &Options { value_size, keys, ..options.clone() };
        let store = Ratchet(options, Mode::Default);
        let mut testbed = Testbed::start(&store, options, 1).await?;
        let before = status(&testbed.cluster.nodes[testbed.leader]).await?.epoch;
        let outcome = testbed.measure(Load { clients, workload }).await?;
        let elections = status(&testbed.cluster.nodes[testbed.leader]).await?.epoch - before;
        let usages =
            (0..store.size()).map(|at| Ok(Usage::of(testbed.cluster.pid(at))?.peak_megabytes));
        let peak = usages.collect::<Result<Vec<_>>>()?.into_iter().fold(0.0, f64::max);
        let slowest =
            outcome.reads.into_iter().chain(outcome.writes).map(|it| it.p99_microseconds / 1000.0);
        outcome
            .sample_error
            .inspect(|error| eprintln!("{} errors, such as {error}", outcome.errors));
        rows.push(vec![
            format!("{workload}, {clients} clients, {value_size}-byte values"),
            cell(outcome.throughput, 0),
            cell(slowest.reduce(f64::max), 0),
            outcome.errors.to_string(),
            cell(peak, 0),
            elections.to_string(),
        ]);
    }
    let heading =
        ["Load", "Operations/s", "p99 (ms)", "Refused or failed", "Largest node (MB)", "Elections"];
    print!("{conditions}{}", table(1, &heading, rows));
    Ok(())
}
