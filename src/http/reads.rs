//! Reading a key, a page of keys, or the fate of a write.

use std::time::Duration;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use bytes::Bytes;
use hyper::header::{CONTENT_LENGTH, ETAG, HeaderName};

use super::arguments::excerpt;
use super::parameters::{
    AFTER, CURSOR, DEFAULT_PAGE_ITEMS, END, INDEX, LIMIT, PREFIX, START, WAIT,
};
use super::{Api, Arguments, Problem, Response, guarded, header, json, whole};
use crate::cad::{KeyRange, Page, Scan, Stored, Timestamp};
use crate::data::rights::Rights;
use crate::data::{Kind, Output, Program, is_string};
use crate::node::Answer;
use crate::types::{Database, Key, MAX_PAGE_ITEMS};
use crate::wire::{self, Ttl};

pub(super) const RATCHET_NODE: HeaderName = HeaderName::from_static("ratchet-node");
const RATCHET_TTL: HeaderName = HeaderName::from_static("ratchet-ttl");
/// Lets the format change, and tells a cursor from a key that was given in its place.
const CURSOR_VERSION: u8 = 1;
pub(super) const CURSOR_REMEDY: &str = "pass on the `cursor` of the page before, unchanged";

impl Api {
    pub(super) async fn get(&self, arguments: &Arguments<'_>) -> Result<Response, Problem> {
        let program = Program::Get(arguments.database()?, arguments.key()?);
        let (consistency, after) = (arguments.consistency()?, arguments.get(&AFTER)?);
        let Answer { found, node, time } = self.node.read(&program, consistency, after).await?;
        let Output::Got(found) = found.output else { return Err(Problem::Unavailable) };
        let mut response = match found {
            Some(stored) if !is_string(&stored) => {
                Problem::WrongType(excerpt(arguments.key()?.as_bytes())).into_response()
            }
            Some(stored) => self.value(stored, time)?,
            None => Problem::NotFound.into_response(),
        };
        response.headers_mut().insert(RATCHET_NODE, node.into());
        Ok(response)
    }

    fn value(&self, stored: Stored, time: Timestamp) -> Result<Response, Problem> {
        let (ttl, empty) = (ttl(&stored, time), stored.value.is_empty());
        let body = whole(self.gate.budget.send(stored.value)?);
        let mut response = guarded("application/octet-stream", body);
        let headers = response.headers_mut();
        headers.insert(ETAG, header(format!("\"{}\"", stored.index)));
        if let Some(ttl) = ttl {
            headers.insert(RATCHET_TTL, header(ttl.into()));
        }
        if empty {
            // hyper leaves it out of the reply to a HEAD.
            headers.insert(CONTENT_LENGTH, 0.into());
        }
        Ok(response)
    }

    pub(super) async fn scan(
        &self,
        arguments: &Arguments<'_>,
        rights: &Rights,
    ) -> Result<Response, Problem> {
        let limit = arguments.parse_with(&LIMIT, limit)?.unwrap_or(DEFAULT_PAGE_ITEMS);
        let (consistency, after) = (arguments.consistency()?, arguments.get(&AFTER)?);
        let (database, only_bytes) = (arguments.database()?, !arguments.shows_collections()?);
        let scan = |part| {
            self.node.scan(
                database,
                Scan::new(part, limit, consistency, after).only_bytes_if(only_bytes),
            )
        };
        let range = range(arguments)?;
        let parts = readable_parts(rights, database, range.clone())?;
        let (filtered, mut parts) = (parts != [range], parts.into_iter());
        let first = parts.next().expect("there is a part, or else a refusal");
        let Answer { found: mut page, node, time } = scan(first).await?;
        // A page may be joined from several scans. It keeps the index of the first, so that a watch
        // from that index misses nothing.
        while !page.more
            && let Some(part) = parts.next()
        {
            let next = scan(part).await?.found;
            page = Page::fill(page.index, limit, page.items.into_iter().chain(next.items));
            page.more |= next.more;
        }
        let cursor = page.items.last().filter(|_| page.more).map(|(key, _)| cursor(key));
        let weight = page.items.iter().map(|(key, stored)| weigh(key, Some(stored))).sum();
        let reply = move || {
            let items = page.items.iter().map(|(key, stored)| item(key, Some(stored), time));
            wire::Page { items: items.collect(), index: page.index, cursor, filtered }
        };
        let mut response = self.large_json(weight, reply).await?;
        response.headers_mut().insert(RATCHET_NODE, node.into());
        Ok(response)
    }

    pub(super) async fn write_state(&self, arguments: &Arguments<'_>) -> Result<Response, Problem> {
        let index = arguments.get(&INDEX)?.expect("the path holds it");
        let wait = arguments.parse_with(&WAIT, wait)?.unwrap_or_default();
        // Any longer, and the connection would count as stalled.
        let state =
            self.node.write_state(index, wait.min(self.gate.limits.stall_timeout / 2)).await?;
        Ok(json(&wire::Fate { state }))
    }
}

pub(super) fn weigh(key: &Key, stored: Option<&Stored>) -> usize {
    const BOOKKEEPING_BYTES: usize = 128;
    BOOKKEEPING_BYTES + key.as_bytes().len() + stored.map_or(0, |stored| stored.value.len())
}

pub(super) fn item(key: &Key, stored: Option<&Stored>, time: Timestamp) -> wire::Item {
    match stored {
        Some(it) => wire::Item::of_kind(
            key.as_bytes(),
            Kind::of(it.kind),
            &it.value,
            it.index,
            ttl(it, time),
        ),
        None => wire::Item::new(key.as_bytes(), None, None, None),
    }
}

fn ttl(stored: &Stored, time: Timestamp) -> Option<Ttl> {
    stored.deadline.map(|deadline| Ttl::remaining(deadline.since(time)))
}

/// The parts of a range that the user may read. There is at least one.
pub(super) fn readable_parts(
    rights: &Rights,
    database: Database,
    range: KeyRange,
) -> Result<Vec<KeyRange>, Problem> {
    if rights.may_read(database, b"") {
        return Ok(vec![range]);
    }
    let parts = Some(rights.readable_parts(database, &range)).filter(|parts| !parts.is_empty());
    parts
        .ok_or_else(|| Problem::Forbidden(format!("read any of these keys in database {database}")))
}

fn range(arguments: &Arguments) -> Result<KeyRange, Problem> {
    let mut range =
        KeyRange::prefix(arguments.bound(&PREFIX)?).starting_at(arguments.bound(&START)?);
    if let Some(end) = Some(arguments.bound(&END)?).filter(|end| !end.is_empty()) {
        range = range.ending_before(end);
    }
    Ok(match arguments.parse_with(&CURSOR, last_key)?.flatten() {
        Some(key) => range.starting_after(&key),
        None => range,
    })
}

fn cursor(last: &Key) -> String {
    BASE64_URL_SAFE_NO_PAD.encode([&[CURSOR_VERSION], last.as_bytes()].concat())
}

/// An empty cursor is that of the first page.
fn last_key(cursor: &str) -> Result<Option<Key>, &'static str> {
    match &BASE64_URL_SAFE_NO_PAD.decode(cursor).map_err(|_| CURSOR_REMEDY)?[..] {
        [] => Ok(None),
        [CURSOR_VERSION, key @ ..] => {
            Bytes::copy_from_slice(key).try_into().map(Some).or(Err(CURSOR_REMEDY))
        }
        _ => Err(CURSOR_REMEDY),
    }
}

pub(super) fn limit(text: &str) -> Result<usize, String> {
    let limit = text.parse().ok().filter(|limit| (1..=MAX_PAGE_ITEMS).contains(limit));
    limit.ok_or_else(|| {
        format!("a page has 1 to {MAX_PAGE_ITEMS} items, and `cursor` gives the next")
    })
}

fn wait(text: &str) -> Result<Duration, &'static str> {
    wire::parse_duration(text).ok_or("a duration has a unit, as in 250ms or 2s")
}
