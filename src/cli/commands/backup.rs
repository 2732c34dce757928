//! `backup`

use std::fs::File;
use std::io::{IsTerminal, Write};
use std::path::PathBuf;

use clap::Args;
use serde_json::json;

use super::destination::write_to;
use super::failure::Code;
use super::output::{note, print_json, progress};
use super::{Context, Failure, Outcome, is_dash};
use crate::store::backup::{Reader, Summary};

#[derive(Args)]
pub struct Backup {
    /// It is replaced only by a whole backup. `-` is standard output
    file: PathBuf,
}

impl Backup {
    pub(super) async fn run(self, context: &Context) -> Outcome {
        let summary = write_to(Some(&self.file), |file| save(context, file)).await?;
        if context.json && !is_dash(&self.file) {
            let Summary { history, keys, siblings } = summary;
            return print_json(
                json!({ "keys": keys, "index": history.last_index(), "causal_values": siblings }),
            );
        }
        note(format_args!("backed up {summary}"));
        Ok(())
    }
}

/// Checks the backup on its way, so that one that is kept is known to restore.
async fn save(context: &Context, mut output: File) -> Outcome<Summary> {
    if output.is_terminal() {
        return Err(Failure::input("a backup is not text; name a file, or redirect the output"));
    }
    let unusable = |cause| {
        Failure::Explained(Code::NotDone, format!("the node's backup is of no use: {cause}"))
    };
    let bar = progress("backing up {spinner} {bytes}, {elapsed}", None);
    let (mut backup, mut reader) = (context.client.backup().await?, Reader::default());
    while let Some(bytes) = backup.next().await? {
        reader.feed(&bytes).map_err(unusable)?;
        // A closed pipe is a failure too: a part of a backup is worth nothing.
        output
            .write_all(&bytes)
            .map_err(|it| Failure::input(format!("cannot write the backup: {it}")))?;
        bar.inc(bytes.len() as u64);
    }
    reader.finish().map_err(unusable)
}
