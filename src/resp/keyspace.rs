//! The commands on all keys. They go page by page, and so are not of one instant.

use bytes::Bytes;

use super::glob::Glob;
use super::plan::{integer, lowercase};
use super::reply::{OK, Reply};
use super::session::Session;
use crate::cad::{Action, KeyRange, Scan};
use crate::types::{Consistency, Key, MAX_KEY_BYTES, MAX_PAGE_ITEMS};

const DEFAULT_COUNT: i64 = 10;
const DELETES_AT_ONCE: usize = 1000;
/// With the bookkeeping for each key.
const MAX_KEYS_WEIGHT: usize = 64 << 20;

struct Pages {
    glob: Glob,
    limit: usize,
    consistency: Consistency,
    /// `None` after the last page.
    rest: Option<KeyRange>,
    last_key: Option<Key>,
}

impl Pages {
    fn new(pattern: &[u8], limit: usize) -> Result<Self, Reply> {
        if pattern.len() > MAX_KEY_BYTES {
            return Err(Reply::error(format_args!(
                "ERR a pattern has at most {MAX_KEY_BYTES} bytes"
            )));
        }
        let glob = Glob::new(pattern);
        let rest = Some(KeyRange::prefix(glob.prefix()));
        Ok(Self { glob, limit, consistency: Consistency::Monotonic, rest, last_key: None })
    }

    /// The keys of the next page that match, which may be none.
    async fn next(&mut self, session: &Session<'_>) -> Result<Option<Vec<Key>>, Reply> {
        let Some(mut range) = self.rest.take() else { return Ok(None) };
        if let Some(key) = &self.last_key {
            range = range.starting_after(key);
        }
        let page = session
            .server
            .node
            .read(Scan::new(range.clone(), self.limit, self.consistency, None))
            .await?
            .found;
        session.connection.activity.note();
        (self.rest, self.last_key) =
            (page.more.then_some(range), page.items.last().map(|it| it.0.clone()));
        let mut keys = Vec::new();
        for (key, _) in page.items {
            keys.extend(Some(key).filter(|key| self.glob.matches(key.as_bytes())));
            tokio::task::consume_budget().await;
        }
        Ok(Some(keys))
    }
}

fn name(key: Key) -> Reply {
    Reply::bulk(key.as_bytes().to_vec())
}

pub async fn scan(session: &Session<'_>, arguments: &[Bytes]) -> Result<Reply, Reply> {
    let cursor = str::from_utf8(&arguments[0]).ok().and_then(|it| it.parse().ok());
    let cursor: u64 = cursor.ok_or_else(|| Reply::error("ERR invalid cursor"))?;
    let (mut pattern, mut count, mut strings) = (&b"*"[..], DEFAULT_COUNT, true);
    for option in arguments[1..].chunks(2) {
        match (&*lowercase(&option[0]), option.get(1)) {
            ("match", Some(text)) => pattern = text,
            ("count", Some(text)) if integer(text)? > 0 => count = integer(text)?,
            ("type", Some(text)) => strings = lowercase(text) == "string",
            _ => return Err(Reply::syntax_error()),
        }
    }
    let (mut pages, cursors) =
        (Pages::new(pattern, MAX_PAGE_ITEMS.min(count as usize))?, &session.server.cursors);
    if cursor != 0 {
        let unknown = || Reply::error("ERR invalid cursor: it is too old, or another node's");
        pages.last_key = Some(cursors.last_key(cursor).ok_or_else(unknown)?);
    }
    pages.rest.take_if(|_| !strings);
    let keys = pages.next(session).await?.unwrap_or_default();
    let next = pages.rest.and(pages.last_key).map_or(0, |key| cursors.issue(key));
    Ok(Reply::Array(vec![
        Reply::bulk(next.to_string()),
        Reply::Array(keys.into_iter().map(name).collect()),
    ]))
}

pub async fn keys(session: &Session<'_>, pattern: &[u8]) -> Result<Reply, Reply> {
    let (mut pages, mut all, mut weight) = (Pages::new(pattern, MAX_PAGE_ITEMS)?, Vec::new(), 0);
    let (budget, mut share) = (&session.server.gate.budget, Default::default());
    while let Some(keys) = pages.next(session).await? {
        weight += keys.iter().map(|key| 64 + key.as_bytes().len()).sum::<usize>();
        if weight > MAX_KEYS_WEIGHT || budget.cover(&mut share, weight).is_err() {
            return Err(Reply::error("ERR too many keys match to hold at once; use SCAN"));
        }
        all.extend(keys.into_iter().map(name));
    }
    Ok(Reply::Array(all))
}

pub async fn size(session: &Session<'_>) -> Result<Reply, Reply> {
    let (mut pages, mut count) = (Pages::new(b"*", MAX_PAGE_ITEMS)?, 0);
    while let Some(keys) = pages.next(session).await? {
        count += keys.len();
    }
    Ok(Reply::count(count))
}

pub async fn flush(session: &mut Session<'_>, options: &[Bytes]) -> Result<Reply, Reply> {
    if options.len() > 1 || options.iter().any(|it| !matches!(&*lowercase(it), "sync" | "async")) {
        return Err(Reply::syntax_error());
    }
    let mut pages =
        Pages { consistency: Consistency::Linearizable, ..Pages::new(b"*", DELETES_AT_ONCE)? };
    let deleting = async {
        while let Some(keys) = pages.next(session).await? {
            let deletes: Vec<_> = keys.into_iter().map(|key| (key, Action::Delete)).collect();
            session.run(Vec::new(), &deletes).await?;
        }
        // So that no node goes on showing the keys.
        session.server.node.sync(None).await?;
        Ok(OK)
    };
    deleting.await.map_err(|_: Reply| {
        Reply::error("INDOUBT the leader was lost, and some keys may be left; send it again")
    })
}
