//! The Markdown that a run prints: its conditions, then its figures.

use anyhow::Result;
use humantime::format_duration;

use crate::machine;
use crate::options::Options;
use crate::stores::StoreName;
use crate::workload::ZIPFIAN_CONSTANT;

/// Asks for versions, so call it first: a missing server then fails the run before any trial.
pub fn conditions(options: &Options, stores: &[StoreName]) -> Result<String> {
    let Options { nodes, keys, value_size, rounds, seed, threads, writes, .. } = options;
    let reads = match &options.reads[..] {
        [only] => only.to_string(),
        _ => "whichever nodes a pilot run finds fastest".to_owned(),
    };
    let disk = match options.fsync {
        Some(time) => format!("each fsync is replaced by a sleep of {}", format_duration(time)),
        None => machine::disk(&options.data_dir)?,
    };
    let mut text = format!(
        "- Machine: {}; shared by the servers and the generator, over loopback.\n\
         - Disk: {disk}.\n\
         - Load: {nodes} nodes, {keys} keys (scrambled zipfian, {ZIPFIAN_CONSTANT}), {value_size}-byte \
         values, seed {seed}, generator threads: {threads}.\n\
         - Writes go to {writes}. Reads go to {reads}, where the store allows it.\n\
         - Trials: {} after {} of warm-up; rounds: {rounds}.\n",
        machine::hardware()?,
        format_duration(options.duration),
        format_duration(options.warm_up),
    );
    for store in stores {
        text += &format!("- {store}: {}\n", store.describe(options)?);
    }
    Ok(text)
}

/// The first `labels` columns are text, and the rest are figures.
pub fn table(
    labels: usize,
    heading: &[impl AsRef<str>],
    rows: impl IntoIterator<Item = Vec<String>>,
) -> String {
    let line = |cells: Vec<&str>| format!("| {} |\n", cells.join(" | "));
    let rule: String =
        (0..heading.len()).map(|at| if at < labels { "---|" } else { "--:|" }).collect();
    let body: String =
        rows.into_iter().map(|row| line(row.iter().map(String::as_str).collect())).collect();
    format!("\n{}|{rule}\n{body}", line(heading.iter().map(AsRef::as_ref).collect()))
}

pub fn cell(value: impl Into<Option<f64>>, decimals: usize) -> String {
    value.into().map_or_else(|| "-".to_owned(), |value| format!("{value:.decimals$}"))
}
