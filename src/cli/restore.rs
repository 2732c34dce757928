//! `ratchet restore`: founds a new cluster on a backup, or on what a surviving node has.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use clap::Args;
use tracing::level_filters::LevelFilter;

use super::commands::is_dash;
use super::{Error, logging};
use crate::cad::NodeId;
use crate::causal::PARTITIONS;
use crate::store::backup::{Origin, Reader, Summary};
use crate::store::{self, Findings, Holdings, Restore, Survivor};

const READ_BYTES: usize = 1 << 20;

#[derive(Args)]
pub struct Flags {
    /// A backup, `-` for standard input, or the data directory of a node that is not running
    source: PathBuf,

    /// Where the new cluster's first node will keep its data; it must be empty or missing
    #[arg(long, value_name = "DIR", required_unless_present = "check")]
    data_dir: Option<PathBuf>,

    /// That node's number
    #[arg(long, default_value_t = 1)]
    id: NodeId,

    /// Only say what the source holds, and whether it is whole
    #[arg(long, conflicts_with_all = ["data_dir", "id"])]
    check: bool,

    /// Take what is whole from a damaged data directory, and say what is missing
    #[arg(long)]
    salvage: bool,
}

pub fn run(flags: Flags) -> Result<(), Error> {
    // A fault of the disk ends the process by way of the log.
    logging::start(flags.id, LevelFilter::WARN, logging::Format::Text);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let report = runtime.block_on(flags.restore())?;
    let _ = writeln!(io::stdout(), "{report}");
    Ok(())
}

impl Flags {
    async fn restore(&self) -> Result<String, Error> {
        let source = &self.source;
        if self.salvage && !source.is_dir() {
            return Err(format!("--salvage needs a data directory, and {source:?} is none").into());
        }
        let target = self.data_dir.as_ref().and_then(|path| path.canonicalize().ok());
        if target.is_some() && target == source.canonicalize().ok() {
            return Err(
                "a restore never changes its source; give --data-dir a new directory".into()
            );
        }
        if !source.is_dir() {
            let (summary, epoch) = self.restore_backup().await?;
            return Ok(self.report(&summary.to_string(), &describe_origin(summary.origin), epoch));
        }
        let findings = if self.salvage { Findings::salvaging() } else { Findings::strict() };
        let survivor = Survivor::open(source, findings).map_err(|error| match error {
            // The usual advice is about --data-dir, which is not at fault here.
            store::Error::Foreign(_) => format!("{source:?} is not the data directory of a node; `ratchet dev` keeps those in node-1 and so on"),
            store::Error::InUse(_) => format!("{source:?} is in use; stop its node, or take a backup"),
            error => error.to_string(),
        })?;
        let (holdings, epoch) = match &self.data_dir {
            Some(path) => {
                let (holdings, epoch) = Restore::begin(path, self.id).await?.copy(survivor).await?;
                (holdings, Some(epoch))
            }
            None => (survivor.check().await?, None),
        };
        let Holdings { cluster_id, last_index, keys, missing_partitions, findings } = holdings;
        let mut held = format!("{keys} key{}", if keys == 1 { "" } else { "s" });
        if let Some(id) = cluster_id {
            held += &format!(" of cluster {id}");
        }
        held += &format!(", with the writes up to {last_index}");
        if !findings.missing.is_empty() {
            held += " except as listed below";
        }
        if missing_partitions > 0 {
            held += &format!(
                ", but not {missing_partitions} of the causal keyspace's {PARTITIONS} partitions"
            );
        }
        let losses = if self.salvage { describe(&findings) } else { String::new() };
        Ok(self.report(&held, &losses, epoch))
    }

    /// There is no `epoch` if the source was only checked.
    fn report(&self, held: &str, details: &str, epoch: Option<u64>) -> String {
        let (Some(epoch), Some(path)) = (epoch, &self.data_dir) else {
            return match is_dash(&self.source) {
                true => format!("the input holds {held}{details}"),
                false => format!("{} holds {held}{details}", self.source.display()),
            };
        };
        format!(
            "restored {held}; the new cluster starts at epoch {epoch}{details}\n\
             Give the directory to the user that runs the node. Start the node with --id {} \
             --data-dir {}, and with --advertise in place of --peers or --join. Then start the others with --join.",
            self.id,
            path.display()
        )
    }

    async fn restore_backup(&self) -> Result<(Summary, Option<u64>), Error> {
        let source = &self.source;
        let failed = |cause: Error| format!("cannot use {source:?}: {cause}");
        let input = open(source).map_err(|error| failed(error.into()))?;
        let Some(path) = &self.data_dir else {
            return Ok((read(input, None).await.map_err(failed)?, None));
        };
        let mut restore = Restore::begin(path, self.id).await?;
        match read(input, Some(&mut restore)).await {
            Ok(summary) => {
                let epoch = restore.finish(summary.history.clone()).await?;
                Ok((summary, Some(epoch)))
            }
            Err(cause) => {
                restore.abandon()?;
                Err(failed(cause).into())
            }
        }
    }
}

/// One line, after a line break.
fn describe_origin(Origin { cluster_id, taken_at_ms }: Origin) -> String {
    /// The start of the year 10,000, which RFC 3339 cannot spell.
    const LATEST_MS: u64 = 253_402_300_800_000;
    let time = taken_at_ms.filter(|&it| it < LATEST_MS).map(Duration::from_millis);
    let time = time.map(|it| humantime::format_rfc3339_seconds(UNIX_EPOCH + it));
    match (cluster_id, time) {
        (Some(id), Some(time)) => format!("\nIt was taken at {time}, of cluster {id}."),
        (Some(id), None) => format!("\nIt was taken of cluster {id}, and does not say when."),
        (None, Some(time)) => format!("\nIt was taken at {time}, of a cluster that had no id yet."),
        (None, None) => "\nIt has format 1, which says neither its cluster nor its time.".into(),
    }
}

/// One line for each finding, each after a line break.
fn describe(Findings { damage, missing, .. }: &Findings) -> String {
    let damaged = damage.iter().map(|line| format!("\ndamaged: {line}"));
    let lines: String =
        damaged.chain(missing.iter().map(|it| format!("\nmissing: {it}"))).collect();
    match (damage.is_empty(), missing.is_empty()) {
        (true, true) => "\nNothing is damaged.".into(),
        (false, true) => lines + "\nNo data is missing.",
        (_, false) => lines,
    }
}

fn open(path: &Path) -> io::Result<Box<dyn Read>> {
    Ok(if is_dash(path) { Box::new(io::stdin()) } else { Box::new(File::open(path)?) })
}

async fn read(mut input: impl Read, mut into: Option<&mut Restore>) -> Result<Summary, Error> {
    let (mut reader, mut bytes) = (Reader::default(), Vec::new());
    while input.by_ref().take(READ_BYTES as u64).read_to_end(&mut bytes)? > 0 {
        let contents = reader.feed(&bytes)?;
        bytes.clear();
        if let Some(restore) = &mut into {
            restore.add(contents).await;
        }
    }
    Ok(reader.finish()?)
}
