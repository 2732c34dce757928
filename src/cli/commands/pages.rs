//! Reads a long scan one page at a time, so that memory does not grow with the number of keys.

use crate::client::{Error, Page, Scan};

const PAGE_ITEMS: usize = 5000;

pub struct Pages {
    /// The request for the next page, or `None` after the last.
    scan: Option<Scan>,
    items_left: usize,
}

impl Pages {
    /// The pages end after `limit` keys in all.
    pub fn new(scan: Scan, limit: usize) -> Self {
        Self { scan: Some(scan), items_left: limit }
    }

    pub async fn next(&mut self) -> Result<Option<Page>, Error> {
        let Some(scan) = self.scan.take().filter(|_| self.items_left > 0) else { return Ok(None) };
        let page = scan.clone().limit(self.items_left.min(PAGE_ITEMS)).await?;
        self.items_left = self.items_left.saturating_sub(page.items.len());
        self.scan = page.cursor.clone().map(|cursor| scan.cursor(cursor));
        Ok(Some(page))
    }
}
