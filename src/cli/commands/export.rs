//! `export`

use std::fs::File;
use std::io::{IsTerminal, Write};
use std::mem;
use std::path::PathBuf;

use clap::Args;
use futures_util::{FutureExt, StreamExt, stream};
use indicatif::{ProgressBar, ProgressDrawTarget};
use serde::Serialize;

use super::destination::write_to;
use super::failure::Code;
use super::output::{count_of_keys, json_lines, note, progress, text, to_wire};
use super::pages::Pages;
use super::{Context, Failure, Outcome, Raw, ReadOptions};
use crate::client::{Client, Consistency, Database, Error, Index, Item, Page};
use crate::types::Kind;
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

/// How many collections are being read at a time, since most are small.
const READ_AHEAD: usize = 16;

/// One key of an export.
#[derive(Serialize)]
struct Line {
    #[serde(flatten)]
    item: wire::Item,
    /// Left out for database 0, so that release 0.1.0 can import those lines. That release refuses a
    /// file with this field, rather than put the key in the wrong database.
    #[serde(skip_serializing_if = "Option::is_none")]
    db: Option<Database>,
    /// A large collection takes several lines. This counts the elements on those before.
    #[serde(skip_serializing_if = "Option::is_none")]
    offset: Option<u64>,
    /// The next line goes on with this collection, so that a file that is cut short here can be told.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    more: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    elements: Option<Vec<wire::Element>>,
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
        let mut forbidden = Vec::new();
        for database in Database::all().filter(is_wanted) {
            let client = context.client.clone().with_database(database);
            let scan = client.scan(self.prefix.clone().unwrap_or_default());
            let pages = Pages::new(scan.consistency(self.read.consistency), usize::MAX);
            let (mut pages, mut is_first_page) = (pages.with_collections_if(true), true);
            loop {
                match pages.next().await {
                    Ok(Some(page)) => writer.write(&client, &page, self.read.consistency).await?,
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
                    // A database that the user may not read is skipped. A refusal of a later page means
                    // that a right has just been taken away, and fails the export.
                    Err(Error::Rejected { code, .. })
                        if code == "forbidden" && context.database.is_none() && is_first_page =>
                    {
                        forbidden.push(database);
                        break;
                    }
                    Err(error) => return Err(error.into()),
                }
                is_first_page = false;
            }
        }
        if forbidden.len() == usize::from(Database::COUNT) {
            return Err(Failure::input("this user may read none of these keys"));
        } else if !forbidden.is_empty() || writer.is_filtered {
            note("warning: the export has only the keys that this user may read");
        }
        Ok(writer.finish())
    }
}

pub fn needs_upgrade(error: &Error) -> bool {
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
    /// Whether the user's rights left keys out of some page.
    is_filtered: bool,
    has_torn_a_collection: bool,
    has_keys_outside_database_0: bool,
}

impl Writer {
    fn new(output: File) -> Self {
        let bar = progress("exporting {spinner} {human_pos} keys, {elapsed}", None);
        if output.is_terminal() {
            bar.set_draw_target(ProgressDrawTarget::hidden());
        }
        Self {
            output,
            bar,
            first_index: None,
            is_mixed: false,
            is_filtered: false,
            has_torn_a_collection: false,
            has_keys_outside_database_0: false,
        }
    }

    async fn write(&mut self, client: &Client, page: &Page, consistency: Consistency) -> Outcome {
        let db = Some(client.database()).filter(|&it| it != Database::FIRST);
        self.is_mixed |= *self.first_index.get_or_insert(page.index) != page.index;
        self.is_filtered |= page.filtered;
        self.has_keys_outside_database_0 |= db.is_some() && !page.items.is_empty();
        let (strings, collections): (Vec<_>, Vec<_>) =
            page.items.iter().partition(|it| it.kind == Kind::String);
        self.bar.inc(strings.len() as u64);
        self.emit(strings.into_iter().map(|item| Line {
            item: to_wire(item),
            db,
            offset: None,
            more: false,
            elements: None,
        }))?;

        let read = async |item: &Item, cursor: Option<String>| match client
            .elements(&item.key, cursor.as_deref(), consistency)
            .await
        {
            // A string has taken its place.
            Err(Error::Rejected { code, .. }) if code == "wrong_type" => Ok(None),
            // A collection of another type has taken its place, so the cursor is refused.
            Err(Error::Rejected { code, .. })
                if code == "invalid_parameter" && cursor.is_some() =>
            {
                Ok(None)
            }
            outcome => outcome,
        };
        let firsts =
            collections.into_iter().map(|item| read(item, None).map(move |first| (item, first)));
        let mut firsts = stream::iter(firsts).buffered(READ_AHEAD);
        while let Some((item, first)) = firsts.next().await {
            let (mut next, mut offset) = (first?, 0);
            self.bar.inc(next.is_some().into());
            self.is_mixed |= next.is_none();
            while let Some(wire::Elements { kind, index, ttl, elements, cursor, .. }) = next.take()
            {
                if cursor.is_some() {
                    next = read(item, cursor).await?;
                    self.is_mixed |= next.is_none();
                }
                self.is_mixed |= index != item.index;
                if next.as_ref().is_some_and(|next| next.index != index)
                    && !mem::replace(&mut self.has_torn_a_collection, true)
                {
                    note(format_args!(
                        "warning: `{}`, and perhaps other collections, changed while they were read, and may \
                         lack or repeat elements; `ratchet backup` is of one instant",
                        text(&item.key)
                    ));
                }
                // Only the last line has the time to live, or the key could expire while it is imported.
                let item = wire::Item::of_kind(
                    &item.key,
                    kind,
                    &[],
                    index,
                    ttl.filter(|_| next.is_none()),
                );
                let before = Some(offset).filter(|&it| it > 0);
                offset += elements.len() as u64;
                self.emit([Line {
                    item,
                    db,
                    offset: before,
                    more: next.is_some(),
                    elements: Some(elements),
                }])?;
            }
        }
        self.output.flush().map_err(Failure::output)
    }

    fn emit(&mut self, lines: impl IntoIterator<Item = Line>) -> Outcome {
        self.output.write_all(&json_lines(lines)).map_err(Failure::output)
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
