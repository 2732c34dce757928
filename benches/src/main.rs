//! A YCSB load generator that compares Ratchet with its peers in one run.
//!
//! A *trial* measures one store under one load. In each *round*, each store gets a fresh cluster for
//! its trials, which is gone before the next one starts: no store inherits data, or competes with
//! another's background work. Reports give the medians over the rounds.
//!
//! The `experiments` have `trial` start a `cluster` of one of the `stores`, and `driver` send it a
//! `workload`, to the nodes that `routing` picks and perhaps over a slow `wire`. `statistics`,
//! `machine`, `report` and `plot` describe what happened.

mod cluster;
mod driver;
mod experiments;
mod machine;
mod null_server;
mod options;
mod plot;
mod report;
mod routing;
mod statistics;
mod stores;
mod trial;
mod wire;
mod workload;

use std::process::ExitCode;

use anyhow::{Result, bail};
use clap::Parser;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::runtime::Builder;
use tokio::signal::unix::{SignalKind, signal};

use crate::experiments::{cost, failover, geo, overload, sweep, valkey, ycsb};
use crate::options::{Experiment, Options};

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
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum })?;
    match &options.experiment {
        None => ycsb::run(options).await,
        Some(Experiment::Valkey { only, passes }) => valkey::run(options, only, *passes).await,
        Some(Experiment::Sweep) => sweep::run(options).await,
        Some(Experiment::Geo { profile }) => geo::run(options, profile).await,
        Some(Experiment::Failover { kills }) => failover::run(options, *kills).await,
        Some(Experiment::Cost { millions }) => cost::run(options, millions).await,
        Some(Experiment::Overload) => overload::run(options).await,
    }
}
