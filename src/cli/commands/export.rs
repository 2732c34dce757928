//! `export`

use std::fs::File;
use std::io::{IsTerminal, Write};
use std::path::PathBuf;

use clap::Args;
use indicatif::{ProgressBar, ProgressDrawTarget};
use serde::Serialize;

use super::destination::write_to;
use super::failure::Code;
use super::output::{count_of_keys, json_lines, note, progress, to_wire};
use super::pages::Pages;
use super::{Context, Failure, Outcome, Raw, ReadOptions};
use crate::client::{Client, Database, Error, Index, Page};
use crate::wire;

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

/// One key of an export.
#[derive(Serialize)]
struct Line {
    #[serde(flatten)]
    item: wire::Item,
    /// Left out for database 0, so that release 0.1.0 can import those lines. That release refuses a
    /// file with this field, rather than put the key in the wrong database.
    #[serde(skip_serializing_if = "Option::is_none")]
    db: Option<Database>,
}

impl Export {
    pub(super) async fn run(self, context: &Context) -> Outcome {
        let count = write_to(self.output.as_deref(), |file| self.write(context, file)).await?;
        // RATCHET_DB can narrow an export without a trace on the command line.
        let scope = context.database.map(|it| format!(" of database {it}")).unwrap_or_default();
        note(format_args!("exported {}{scope}", count_of_keys(count)));
        Ok(())
    }

    async fn write(&self, context: &Context, output: File) -> Outcome<u64> {
        let mut writer = Writer::new(output);
        let is_wanted = |database: &Database| context.database.is_none_or(|it| it == *database);
        for database in Database::all().filter(is_wanted) {
            let client = context.client.clone().with_database(database);
            let scan = client.scan(self.prefix.clone().unwrap_or_default());
            let mut pages = Pages::new(scan.consistency(self.read.consistency), usize::MAX);
            loop {
                match pages.next().await {
                    Ok(Some(page)) => writer.write(database, &page)?,
                    Ok(None) => break,
                    // A cluster that has not been upgraded has only database 0, which is done.
                    Err(error) if needs_upgrade(&error) && context.database.is_none() => {
                        if writer.has_keys_outside_database_0 || is_upgraded(&client).await {
                            let cause = "a node of release 0.1.0 answered for a cluster that has \
                                         been upgraded; leave that node out of --endpoints";
                            return Err(Failure::Explained(Code::NotDone, cause.into()));
                        }
                        return Ok(writer.finish());
                    }
                    Err(error) => return Err(error.into()),
                }
            }
        }
        Ok(writer.finish())
    }
}

fn needs_upgrade(error: &Error) -> bool {
    matches!(error, Error::Rejected { code, .. } if code == "needs_upgrade")
}

/// Whether any endpoint says that the cluster has more databases than one.
async fn is_upgraded(client: &Client) -> bool {
    let mut statuses = client.status().await.into_iter().filter_map(|(_, status)| status.ok());
    statuses.any(|status| status.cluster_version > Some(1))
}

/// Writes pages out as lines, and counts their keys.
struct Writer {
    output: File,
    bar: ProgressBar,
    first_index: Option<Index>,
    /// Whether some page was read at another index than the first.
    is_mixed: bool,
    has_keys_outside_database_0: bool,
}

impl Writer {
    fn new(output: File) -> Self {
        let bar = progress("exporting {spinner} {human_pos} keys, {elapsed}", None);
        if output.is_terminal() {
            bar.set_draw_target(ProgressDrawTarget::hidden());
        }
        Self { output, bar, first_index: None, is_mixed: false, has_keys_outside_database_0: false }
    }

    fn write(&mut self, database: Database, Page { items, index, .. }: &Page) -> Outcome {
        let db = Some(database).filter(|&it| it != Database::FIRST);
        self.is_mixed |= *self.first_index.get_or_insert(*index) != *index;
        self.has_keys_outside_database_0 |= db.is_some() && !items.is_empty();
        self.bar.inc(items.len() as u64);
        let lines = json_lines(items.iter().map(|item| Line { item: to_wire(item), db }));
        self.output.write_all(&lines).and_then(|()| self.output.flush()).map_err(Failure::output)
    }

    /// Returns the number of keys.
    fn finish(self) -> u64 {
        self.bar.finish_and_clear();
        if self.is_mixed {
            note("warning: the cluster took writes meanwhile, so the export is not of one instant");
        }
        self.bar.position()
    }
}
