//! SCAN and KEYS. Keys come in order, so a pattern with a fixed start reads only that range.

use bytes::Bytes;

use super::Outcome;
use super::arguments::{integer, lowercase};
use super::keys::type_name;
use crate::cad::KeyRange;
use crate::data::glob::Glob;
use crate::data::pipeline::MAX_LOCAL_REPLY_WEIGHT;
use crate::data::{Reply, View};
use crate::types::{MAX_KEY_BYTES, MAX_PAGE_ITEMS};

const DEFAULT_COUNT: i64 = 10;

fn glob(pattern: &[u8]) -> Result<Glob, Reply> {
    match pattern.len() {
        ..=MAX_KEY_BYTES => Ok(Glob::new(pattern)),
        _ => Err(Reply::error(format_args!("ERR a pattern has at most {MAX_KEY_BYTES} bytes"))),
    }
}

pub fn scan(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let cursor = str::from_utf8(&arguments[0]).ok().and_then(|it| it.parse().ok());
    let cursor: u64 = cursor.ok_or_else(|| Reply::error("ERR invalid cursor"))?;
    let (mut pattern, mut count, mut wanted_type) = (&b"*"[..], DEFAULT_COUNT, None);
    for option in arguments[1..].chunks(2) {
        match (&*lowercase(&option[0]), option.get(1)) {
            ("match", Some(text)) => pattern = text,
            ("count", Some(text)) if integer(text)? > 0 => count = integer(text)?,
            ("type", Some(text)) => wanted_type = Some(lowercase(text)),
            _ => return Err(Reply::syntax_error().into()),
        }
    }
    let glob = glob(pattern)?;
    let mut range = KeyRange::prefix(glob.prefix());
    // A cursor that nobody remembers starts over. SCAN may repeat keys, and must miss none.
    if cursor != 0
        && let Some(last_key) = view.snapshot()?.find_cursor(cursor)
    {
        range = range.starting_after(&last_key);
    }

    let mut listing = view.list(range, MAX_PAGE_ITEMS.min(count as usize))?;
    listing.keys.retain(|key, kind| {
        wanted_type.as_ref().is_none_or(|name| name == type_name(*kind))
            && glob.matches(key.as_bytes())
    });
    let snapshot = view.snapshot()?;
    let next = listing.more_after.map_or(0, |last_key| snapshot.issue_cursor(last_key));
    let keys = listing.keys.into_keys().map(|key| Reply::Bulk(key.into_bytes()));
    Ok(Reply::Array(vec![Reply::bulk(next.to_string()), Reply::Array(keys.collect())]))
}

pub fn keys(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let glob = glob(&arguments[0])?;
    let (mut rest, mut found, mut weight) = (Some(KeyRange::prefix(glob.prefix())), Vec::new(), 0);
    while let Some(range) = rest {
        let listing = view.list(range.clone(), MAX_PAGE_ITEMS)?;
        for key in listing.keys.into_keys().filter(|key| glob.matches(key.as_bytes())) {
            let name = Reply::Bulk(key.into_bytes());
            weight += name.weight();
            found.push(name);
        }
        if weight > MAX_LOCAL_REPLY_WEIGHT - (1 << 10) {
            return Err(Reply::error("ERR too many keys match to hold at once; use SCAN").into());
        }
        rest = listing.more_after.map(|last_key| range.starting_after(&last_key));
    }
    Ok(Reply::Array(found))
}
