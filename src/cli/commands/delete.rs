//! `delete`

use clap::Args;
use serde_json::json;

use super::keys::print_index;
use super::output::{count_of_keys, print, print_json, progress};
use super::pages::Pages;
use super::{Context, Failure, Outcome, Raw, WriteOptions};
use crate::client::{self, Commit, Consistency, Index, Op, Txn};
use crate::types::MAX_TRANSACTION_PARTS;

#[derive(Args)]
pub struct Delete {
    /// 1 to 4,096 bytes
    key: Raw,

    /// Delete every key that starts with KEY, a thousand at a time
    #[arg(long, conflicts_with = "if_index")]
    prefix: bool,

    /// Only if the key was last written at this index
    #[arg(long, value_name = "INDEX")]
    if_index: Option<Index>,

    #[command(flatten)]
    write: WriteOptions,
}

impl Delete {
    pub(super) async fn run(self, context: &Context) -> Outcome {
        if self.prefix {
            return self.delete_all(context).await;
        }
        let mut delete = context.client.delete(&self.key);
        delete = self.if_index.into_iter().fold(delete, client::Delete::if_index);
        delete = self.write.durability.into_iter().fold(delete, client::Delete::durability);
        print_index(context, delete.await?)
    }

    async fn delete_all(self, context: &Context) -> Outcome {
        // More likely a variable that is not set than a wish.
        if self.key.0.is_empty() {
            return Err(Failure::input("the prefix is empty, which would delete every key"));
        }
        let scan = context.client.scan(&self.key).consistency(Consistency::Linearizable);
        let mut pages = Pages::new(scan, usize::MAX)
            .with_collections_if(true)
            .of_at_most(MAX_TRANSACTION_PARTS);
        let bar = progress("deleting {spinner} {human_pos} keys, {elapsed}", None);
        while let Some(page) = pages.next().await? {
            let deletes = page.items.iter().map(|item| Op::delete(&item.key));
            let commit = context.client.txn(deletes.fold(Txn::new(), Txn::then));
            self.write.durability.into_iter().fold(commit, Commit::durability).await?;
            bar.inc(page.items.len() as u64);
        }
        bar.finish_and_clear();
        match context.json {
            true => print_json(json!({ "keys": bar.position() })),
            false => print(format!("deleted {}\n", count_of_keys(bar.position()))),
        }
    }
}
