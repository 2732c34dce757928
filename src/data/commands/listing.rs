//! SCAN and its relatives, KEYS and RANDOMKEY. Keys come in order, so a pattern with a fixed start reads
//! only that range.

use bytes::Bytes;

use super::arguments::{integer, lowercase};
use super::{Error, Outcome};
use crate::cad::KeyRange;
use crate::data::collections::{Body, Collection};
use crate::data::glob::Glob;
use crate::data::{Kind, Miss, Reply, View, refuse};
use crate::types::{Key, MAX_KEY_BYTES, MAX_PAGE_ITEMS};

/// Matching a pattern against a name can take the product of their lengths.
const COMPARISONS_PER_STEP: usize = 256;
const MAX_KEYS_WEIGHT: usize = 64 << 20;
/// RANDOMKEY picks evenly among this many keys.
const RANDOM_PAGE: usize = 256;
const DEFAULT_COUNT: u64 = 10;

fn glob(pattern: &[u8]) -> Result<Glob, Reply> {
    match pattern.len() {
        ..=MAX_KEY_BYTES => Ok(Glob::new(pattern)),
        _ => Err(Reply::error(format_args!("ERR a pattern has at most {MAX_KEY_BYTES} bytes"))),
    }
}

fn cursor(text: &[u8]) -> Result<u64, Reply> {
    let cursor = str::from_utf8(text).ok().and_then(|it| it.parse().ok());
    cursor.ok_or_else(|| Reply::error("ERR invalid cursor"))
}

/// A cursor that nobody remembers starts over. A scan may repeat names, and must miss none.
fn place_of(view: &mut View, cursor: u64) -> Result<Option<Key>, Miss> {
    if cursor == 0 { Ok(None) } else { view.source.find_cursor(cursor) }
}

fn page_reply(view: &mut View, next: Option<Key>, found: impl Iterator<Item = Bytes>) -> Reply {
    let cursor = next.map_or(0, |place| view.source.issue_cursor(place));
    Reply::array([Reply::bulk(cursor.to_string()), Reply::bulks(found)])
}

pub struct ScanOptions {
    glob: Glob,
    count: u64,
    wanted_type: Option<String>,
}

/// Names, each with its value if it has one, and where the next page starts.
pub type Scanned = (Vec<(Bytes, Option<Bytes>)>, Option<Key>);

impl ScanOptions {
    fn parse(options: &[Bytes], takes_type: bool) -> Result<Self, Reply> {
        let (mut pattern, mut count, mut wanted_type) = (&b"*"[..], DEFAULT_COUNT, None);
        for option in options.chunks(2) {
            match (&*lowercase(&option[0]), option.get(1)) {
                ("match", Some(text)) => pattern = text,
                ("count", Some(text)) if integer(text)? > 0 => count = integer(text)? as u64,
                ("type", Some(text)) if takes_type => wanted_type = Some(lowercase(text)),
                _ => return Err(Reply::syntax_error()),
            }
        }
        Ok(Self { glob: glob(pattern)?, count: count.min(MAX_PAGE_ITEMS as u64), wanted_type })
    }

    /// HSCAN, SSCAN or ZSCAN. `page` reads about so many elements from a place on.
    pub fn scan_collection<T: Body>(
        view: &mut View,
        arguments: &[Bytes],
        page: impl FnOnce(&mut View, &mut Collection<T>, Option<&Key>, u64) -> Result<Scanned, Miss>,
    ) -> Outcome {
        let (cursor, mut collection) =
            (cursor(&arguments[1])?, Collection::open(view, &arguments[0])?);
        if !collection.exists() {
            return Ok(page_reply(view, None, [].into_iter()));
        }
        let (options, start) = (Self::parse(&arguments[2..], false)?, place_of(view, cursor)?);
        let ((items, next), mut found) =
            (page(view, &mut collection, start.as_ref(), options.count)?, Vec::new());
        for (name, value) in items {
            view.spend(options.glob.cost(name.len()) / COMPARISONS_PER_STEP)?;
            if options.glob.matches(&name) {
                found.extend([name].into_iter().chain(value));
            }
        }
        Ok(page_reply(view, next, found.into_iter()))
    }
}

pub fn scan(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let cursor = cursor(&arguments[0])?;
    let ScanOptions { glob, count, wanted_type } = ScanOptions::parse(&arguments[1..], true)?;
    let mut range = KeyRange::prefix(glob.prefix());
    if let Some(last_key) = place_of(view, cursor)? {
        range = range.starting_after(&last_key);
    }
    let mut listing = view.list(range, count as usize)?;
    listing.keys.retain(|key, kind| {
        wanted_type.as_ref().is_none_or(|name| name == Kind::of(*kind).name())
            && glob.matches(key.as_bytes())
    });
    Ok(page_reply(view, listing.more_after, listing.keys.into_keys().map(Key::into_bytes)))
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
        if weight > MAX_KEYS_WEIGHT {
            return refuse("ERR too many keys match to hold at once; use SCAN");
        }
        rest = listing.more_after.map(|last_key| range.starting_after(&last_key));
    }
    Ok(Reply::Array(found))
}

/// Keys have no ranks. So this lengthens a prefix by one random byte after another, of those that lead
/// to a key, until few keys are left. Any key can come up, but not all equally often.
pub fn randomkey(view: &mut View, _: &[Bytes]) -> Outcome {
    let mut prefix = Bytes::new();
    loop {
        let listing = view.list(KeyRange::prefix(prefix.clone()), RANDOM_PAGE)?;
        if listing.more_after.is_none() {
            return Ok(Reply::optional(
                view.random.choice(listing.keys.into_keys()).map(Key::into_bytes),
            ));
        }
        let branches = branches(view, &prefix)?;
        match view.random.choice(branches) {
            Some(longer) if longer != prefix => prefix = longer,
            key => return Ok(Reply::optional(key)),
        }
    }
}

/// The prefixes of keys that are one byte longer than `prefix`, and `prefix` itself if it is a key.
fn branches(view: &mut View, prefix: &Bytes) -> Result<Vec<Bytes>, Error> {
    let (mut rest, mut branches) = (Some(KeyRange::prefix(prefix.clone())), Vec::new());
    while let Some(range) = rest {
        let listing = view.list(range.clone(), 1)?;
        rest = match listing.keys.into_keys().next() {
            None => listing.more_after.map(|last_key| range.starting_after(&last_key)),
            Some(key) if key.as_bytes() == prefix => {
                branches.push(prefix.clone());
                Some(range.starting_after(&key))
            }
            Some(key) => {
                let longer = key.into_bytes().slice(..=prefix.len());
                branches.push(longer.clone());
                KeyRange::prefix(longer)
                    .end()
                    .map(|end| range.starting_at(Bytes::copy_from_slice(end)))
            }
        };
    }
    Ok(branches)
}
