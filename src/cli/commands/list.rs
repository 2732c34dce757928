//! `list`

use std::num::NonZeroUsize;

use clap::Args;

use super::output::{json_lines, preview, print, table, text, to_wire, whole_seconds};
use super::pages::Pages;
use super::{Context, Outcome, Raw, ReadOptions};
use crate::client::{Item, Scan};
use crate::types::Kind;
use crate::wire;

#[derive(Args)]
pub struct List {
    /// Only keys that start with this
    prefix: Option<Raw>,

    /// As in etcdctl and `export`. It is implied.
    #[arg(long = "prefix", hide = true)]
    _is_prefix: bool,

    /// Only keys from this one on
    #[arg(long, value_name = "KEY")]
    start: Option<Raw>,

    /// Only keys before this one
    #[arg(long, value_name = "KEY")]
    end: Option<Raw>,

    /// At most this many keys
    #[arg(long, value_name = "COUNT")]
    limit: Option<NonZeroUsize>,

    /// Leave out all but the keys
    #[arg(long)]
    keys: bool,

    /// With --keys or --json, also list the keys that hold collections, as the table always does
    #[arg(long)]
    all_types: bool,

    #[command(flatten)]
    read: ReadOptions,
}

impl List {
    pub(super) async fn run(self, context: &Context) -> Outcome {
        let mut scan = context.client.scan(self.prefix.unwrap_or_default());
        scan = self.start.into_iter().fold(scan, Scan::start);
        scan = self.end.into_iter().fold(scan, Scan::end).consistency(self.read.consistency);

        let mut heading = Some(["KEY", "VALUE", "INDEX", "TTL"].map(String::from).into());
        // A script may pass each key to `get`, or take each line's `value`.
        let shows_collections = self.all_types || !(context.json || self.keys);
        let pages = Pages::new(scan, self.limit.map_or(usize::MAX, usize::from));
        let mut pages = pages.with_collections_if(shows_collections);
        while let Some(page) = pages.next().await? {
            let items = page.items.iter();
            match (context.json, self.keys) {
                (true, true) => print(json_lines(items.map(key_alone))),
                (true, false) => print(json_lines(items.map(to_wire))),
                (false, true) => print(items.map(|it| text(&it.key) + "\n").collect::<String>()),
                (false, false) => print(table(heading.take().into_iter().chain(items.map(row)))),
            }?;
        }
        Ok(())
    }
}

fn row(item: &Item) -> Vec<String> {
    let ttl = item.ttl.map(whole_seconds).unwrap_or_default();
    let value = match item.kind {
        Kind::String => preview(&item.value),
        kind => format!("({})", kind.name()),
    };
    vec![text(&item.key), value, item.index.to_string(), ttl]
}

fn key_alone(item: &Item) -> wire::Item {
    let (key, key_base64) = wire::split(&item.key);
    wire::Item { key, key_base64, index: Some(item.index), ..Default::default() }
}
