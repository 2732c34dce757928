//! Ratchet beside asynchronous Valkey, under valkey-benchmark.
//!
//! The machine's speed drifts within seconds. So both clusters stay up, their trials are short and
//! alternate, and each ratio is of two trials that ran one after the other.
//!
//! Even so, a ratio can stay high or low through all the rounds of a row. So the rows can be measured in
//! several *passes*, minutes apart and on new clusters, and the interval then comes from the passes.

mod rows;
mod side;

use std::slice;

use anyhow::{Context, Result, ensure};

use self::rows::{ROWS, Row};
use self::side::{Side, Trial};
use crate::machine;
use crate::options::Options;
use crate::plot::{self, Bar};
use crate::report::{cell, table};
use crate::statistics::{Ratio, median};
use crate::stores::{Mode, Ratchet, RatchetResp, Redis, Store};
use crate::trial::Testbed;

const PILOT_REQUESTS: u64 = 4000;
const HEADING: [&str; 7] = [
    "Work",
    "Share of Valkey's throughput",
    "95% interval",
    "Operations/s",
    "p99 (ms)",
    "Leader (µs/op)",
    "Follower (µs/op)",
];

/// The trials of one row, by round: Ratchet's, and then Valkey's.
type Rounds = Vec<[Trial; 2]>;
type Passes = Vec<Rounds>;

pub async fn run(options: &Options, only: &[String], passes: usize) -> Result<()> {
    let is_wanted = |row: &&Row| only.is_empty() || only.iter().any(|text| row.name.contains(text));
    let rows: Vec<_> = ROWS.iter().filter(is_wanted).collect();
    ensure!(!rows.is_empty(), "no row has such a name");
    let conditions = format!(
        "- Machine: {}.\n- Disk: {}.\n- {}\n- {}\n- Passes: {passes}. Rounds in each: {}. Each pair of figures is Ratchet's, and then Valkey's.\n",
        machine::hardware()?,
        machine::disk(&options.data_dir)?,
        RatchetResp(Ratchet(options, Mode::Default)).describe()?,
        Redis(options, Mode::Default).describe()?,
        options.rounds,
    );
    let mut results: Vec<Passes> = rows.iter().map(|_| Passes::new()).collect();
    for _ in 0..passes {
        for (of_row, rounds) in results.iter_mut().zip(run_pass(options, &rows).await?) {
            of_row.push(rounds);
        }
    }
    let results = || rows.iter().zip(&results);
    print!("{conditions}{}", table(1, &HEADING, results().map(|(row, it)| describe(row, it))));
    let bars: Vec<_> =
        results().map(|(row, it)| Bar { label: row.name, ratio: ratio(it) }).collect();
    plot::bars(
        &options.plots.join("valkey.svg"),
        "Share of asynchronous Valkey's throughput",
        &bars,
    )
}

/// Measures each row once, on new clusters.
async fn run_pass(options: &Options, rows: &[&Row]) -> Result<Vec<Rounds>> {
    let mut results = Vec::new();
    for rows in rows.chunk_by(|one, next| (one.data, one.replies) == (next.data, next.replies)) {
        let options = &options.with_flags(&format!("--redis-replies {}", rows[0].replies));
        let options = &Options { keys: 1, ..options.clone() };
        let stores = (RatchetResp(Ratchet(options, Mode::Default)), Redis(options, Mode::Default));
        let (mut ours, mut theirs) =
            (start(&stores.0, options, true).await?, start(&stores.1, options, false).await?);
        ours.fill(rows[0].data).await?;
        theirs.fill(rows[0].data).await?;
        for &row in rows {
            let rounds = compare(options, row, &mut ours, &mut theirs).await.context(row.name)?;
            eprintln!("{}", describe(row, slice::from_ref(&rounds)).join(" | "));
            results.push(rounds);
        }
    }
    Ok(results)
}

async fn start<'a, S: Store>(
    store: &'a S,
    options: &'a Options,
    takes_writes_anywhere: bool,
) -> Result<Side<'a, S>> {
    let name = options.redis_binary.file_name().unwrap_or_default().to_string_lossy();
    let generator = options.redis_binary.with_file_name(name.replace("server", "benchmark"));
    Ok(Side { testbed: Testbed::start(store, options, 1).await?, generator, takes_writes_anywhere })
}

async fn compare(
    options: &Options,
    row: &Row,
    ours: &mut Side<'_, impl Store>,
    theirs: &mut Side<'_, impl Store>,
) -> Result<Rounds> {
    let requests = [calibrate(options, row, ours).await?, calibrate(options, row, theirs).await?];
    let mut rounds = Rounds::new();
    for round in 0..options.rounds {
        rounds.push(if round % 2 == 0 {
            [ours.measure(row, requests[0]).await?, theirs.measure(row, requests[1]).await?]
        } else {
            let first = theirs.measure(row, requests[1]).await?;
            [ours.measure(row, requests[0]).await?, first]
        });
    }
    Ok(rounds)
}

/// How many requests take about `--duration`. Finding out also warms the cluster up.
async fn calibrate(options: &Options, row: &Row, side: &mut Side<'_, impl Store>) -> Result<u64> {
    let mut requests = PILOT_REQUESTS;
    for time in [options.warm_up, options.duration] {
        requests = (side.measure(row, requests).await?.throughput * time.as_secs_f64()) as u64;
        requests = requests.max(1).next_multiple_of((row.clients * row.pipeline) as u64);
    }
    Ok(requests)
}

fn ratio(passes: &[Rounds]) -> Ratio {
    let share = |[ours, theirs]: &[Trial; 2]| ours.throughput / theirs.throughput;
    let shares: Vec<_> = passes.iter().map(|rounds| rounds.iter().map(share).collect()).collect();
    Ratio::of_groups(&shares)
}

fn describe(row: &Row, passes: &[Rounds]) -> Vec<String> {
    let both = |pick: fn(&Trial) -> f64, decimals| {
        [0, 1]
            .map(|side| cell(median(passes.iter().flatten().map(|it| pick(&it[side]))), decimals))
            .join("; ")
    };
    vec![
        row.name.into(),
        cell(ratio(passes).mean, 2),
        ratio(passes).spell_interval(),
        both(|trial| trial.throughput, 0),
        both(|trial| trial.p99_milliseconds, 1),
        both(|trial| trial.microseconds[0], 1),
        both(|trial| trial.microseconds[1], 1),
    ]
}
