//! `export`

use std::fs::File;
use std::io::{IsTerminal, Write};
use std::path::PathBuf;

use clap::Args;
use indicatif::ProgressDrawTarget;

use super::destination::write_to;
use super::list::each_page;
use super::output::{count_of_keys, json_lines, note, progress, to_wire};
use super::{Context, Failure, Outcome, Raw, ReadOptions};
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
        let count = write_to(self.output.as_deref(), |file| self.write(context, file)).await?;
        note(format_args!("exported {}", count_of_keys(count)));
        Ok(())
    }

    async fn write(&self, context: &Context, mut output: File) -> Outcome<u64> {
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
