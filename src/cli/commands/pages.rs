//! Reads a long scan one page at a time, so that memory does not grow with the number of keys.

use crate::client::{Error, Page, Scan};

const PAGE_ITEMS: usize = 5000;

pub struct Pages {
    /// The request for the next page, or `None` after the last.
    scan: Option<Scan>,
    items_left: usize,
    page_items: usize,
}

impl Pages {
    /// The pages end after `limit` keys in all.
    pub fn new(scan: Scan, limit: usize) -> Self {
        Self { scan: Some(scan), items_left: limit, page_items: PAGE_ITEMS }
    }

    pub fn with_collections_if(mut self, is_wanted: bool) -> Self {
        self.scan.iter_mut().for_each(|scan| scan.shows_collections = is_wanted);
        self
    }

    pub fn of_at_most(self, page_items: usize) -> Self {
        Self { page_items, ..self }
    }

    pub async fn next(&mut self) -> Result<Option<Page>, Error> {
        let Some(mut scan) = self.scan.take().filter(|_| self.items_left > 0) else {
            return Ok(None);
        };
        let limit = self.items_left.min(self.page_items);
        let page = match scan.clone().limit(limit).await {
            // A node of release 0.1.0 has no collections, and refuses to be asked for them.
            Err(Error::Rejected { code, detail, .. })
                if code == "invalid_parameter" && detail.starts_with("`types`") =>
            {
                scan.shows_collections = false;
                scan.clone().limit(limit).await?
            }
            outcome => outcome?,
        };
        self.items_left = self.items_left.saturating_sub(page.items.len());
        self.scan = page.cursor.clone().map(|cursor| scan.cursor(cursor));
        Ok(Some(page))
    }
}
