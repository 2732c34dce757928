//! A YCSB load generator that compares Ratchet with its peers in one run.
//!
//! A *trial* measures one store under one workload on a fresh cluster, which is gone before the
//! next one starts: no store inherits data, or competes with another's background work. A *round*
//! is one trial of every pair, and the report gives the medians over the rounds.
//!
//! `trial` starts a `cluster` of one of the `stores` and has `driver` send it a `workload`, to the
//! nodes that `routing` picks. `statistics`, `machine` and `report` describe what happened.

mod cluster;
mod driver;
mod machine;
mod null_server;
mod options;
mod report;
mod routing;
mod statistics;
mod stores;
mod trial;
mod workload;

use std::process::ExitCode;

use anyhow::{Context, Result, bail, ensure};
use clap::Parser;
use tokio::runtime::Builder;
use tokio::signal::unix::{SignalKind, signal};

use crate::options::Options;
use crate::report::Report;

// The generator shares its cores with the servers, so what it spends is taken from them.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    match start(&Options::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn start(options: &Options) -> Result<()> {
    if let Some(address) = options.null_server {
        return null_server::run(address, options.value_size);
    }
    let runtime = match options.threads {
        1 => Builder::new_current_thread().enable_all().build()?,
        threads => Builder::new_multi_thread().worker_threads(threads).enable_all().build()?,
    };
    runtime.block_on(async {
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut terminate = signal(SignalKind::terminate())?;
        let mut hangup = signal(SignalKind::hangup())?;
        // Dropping the run drops its cluster, which stops the servers and removes their data.
        tokio::select! {
            result = run(options) => result,
            _ = interrupt.recv() => bail!("interrupted"),
            _ = terminate.recv() => bail!("terminated"),
            _ = hangup.recv() => bail!("the terminal closed"),
        }
    })
}

async fn run(options: &Options) -> Result<()> {
    options.validate()?;
    let mut report = Report::new(options)?;
    let mut errors = 0;
    let mut order = options.stores.clone();
    for round in 1..=options.rounds {
        for &workload in &options.workloads {
            for &store in &order {
                let label = format!("round {round}/{}, {workload}, {store}", options.rounds);
                let outcome = store
                    .run_trial(options, workload, round)
                    .await
                    .with_context(|| label.clone())?;
                eprintln!(
                    "{label}: {:.0} operations/s, {} errors",
                    outcome.throughput, outcome.errors
                );
                errors += outcome.errors;
                report.add(workload, store, outcome);
            }
        }
        // A machine that drifts during the run then favours no store.
        order.reverse();
    }
    print!("{report}");
    ensure!(errors == 0, "{errors} requests failed");
    Ok(())
}
