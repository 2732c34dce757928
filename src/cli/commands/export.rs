//! `export`

use std::fs::{self, File};
use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};

use clap::Args;
use indicatif::ProgressDrawTarget;

use super::failure::Code;
use super::list::each_page;
use super::output::{count_of_keys, json_lines, note, progress, to_wire};
use super::{Context, Failure, Outcome, Raw, ReadOptions, is_dash};
use crate::cli::signals::stop_signal;
use crate::client::Page;

#[derive(Args)]
pub struct Export {
    /// Only keys that start with this
    #[arg(long)]
    prefix: Option<Raw>,

    /// Write to this file, which is replaced only by a whole export [default: standard output]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,

    #[command(flatten)]
    read: ReadOptions,
}

impl Export {
    pub(super) async fn run(self, context: &Context) -> Outcome {
        let count = match self.output.as_ref().filter(|path| !is_dash(path)) {
            // Caught, so that the draft is removed.
            Some(path) => tokio::select! {
                biased;
                () = stop_signal().map_err(Failure::input)? => {
                    return Err(Failure::Explained(Code::NotDone, "the export was stopped".into()));
                }
                count = self.save(context, path) => count?,
            },
            None => self.write(context, io::stdout()).await?,
        };
        note(format_args!("exported {}", count_of_keys(count)));
        Ok(())
    }

    async fn save(&self, context: &Context, path: &Path) -> Outcome<u64> {
        let failed = |error| Failure::input(format!("cannot write {path:?}: {error}"));
        // A device or a pipe is written to, never replaced.
        if fs::metadata(path).is_ok_and(|it| !it.is_file()) {
            return self.write(context, File::create(path).map_err(failed)?).await;
        }
        let path = path.canonicalize().or_else(|_| std::path::absolute(path)).map_err(failed)?;
        let folder = File::open(path.with_file_name(".")).map_err(failed)?;
        let draft = tempfile::Builder::new()
            .prefix(".ratchet-export")
            .tempfile_in(path.with_file_name("."));
        let draft = draft.map_err(failed)?;
        let count = self.write(context, draft.as_file().try_clone().map_err(failed)?).await?;
        draft.as_file().sync_all().map_err(failed)?;
        draft.persist(&path).map_err(|it| failed(it.error))?;
        folder.sync_all().map_err(failed)?;
        Ok(count)
    }

    async fn write(&self, context: &Context, mut output: impl Write + IsTerminal) -> Outcome<u64> {
        let bar = progress("exporting {spinner} {human_pos} keys, {elapsed}", None);
        if output.is_terminal() {
            bar.set_draw_target(ProgressDrawTarget::hidden());
        }
        let scan = context.client.scan(self.prefix.clone().unwrap_or_default());
        let (mut first_index, mut mixed) = (None, false);
        each_page(
            scan.consistency(self.read.consistency),
            usize::MAX,
            |Page { items, index, .. }| {
                mixed |= *first_index.get_or_insert(*index) != *index;
                bar.inc(items.len() as u64);
                let lines = json_lines(items.iter().map(to_wire));
                output.write_all(&lines).and_then(|()| output.flush()).map_err(Failure::output)
            },
        )
        .await?;
        bar.finish_and_clear();
        if mixed {
            note("warning: the cluster took writes meanwhile, so the export is not of one instant");
        }
        Ok(bar.position())
    }
}
