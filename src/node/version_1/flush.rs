//! `FLUSHDB` without spaces: it deletes the keys page by page, and so is not of one instant.

use std::sync::Arc;

use crate::cad::{KeyRange, Scan};
use crate::data::{Operation, Program, Transaction};
use crate::node::{Failure, Node};
use crate::types::{Consistency, Database, Durability, MAX_TRANSACTION_PARTS};

impl Node {
    /// After a failure, some keys may be left.
    pub async fn flush_v1(self: &Arc<Self>, database: Database) -> Result<(), Failure> {
        let mut range = Some(KeyRange::default());
        while let Some(rest) = range {
            let scan =
                Scan::new(rest.clone(), MAX_TRANSACTION_PARTS, Consistency::Linearizable, None);
            let page = self.scan(database, scan).await?.found;
            range =
                page.items.last().filter(|_| page.more).map(|(key, _)| rest.starting_after(key));
            let then = page.items.into_iter().map(|(key, _)| (key, Operation::Delete)).collect();
            let deletes = Transaction { database, then, ..Transaction::default() };
            self.write(&Program::Transaction(deletes), Durability::Memory).await?;
        }
        // So that no node goes on showing the keys.
        self.sync(None).await.map(drop)
    }
}
