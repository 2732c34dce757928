//! The commands that add, remove and range over a stream's entries.

pub mod claims;
pub mod groups;
pub mod info;
pub mod reads;

use bytes::Bytes;

use super::arguments::{integer, lowercase};
use super::{Error, Outcome};
use crate::data::collections::stream::{Entry, Group, Id};
use crate::data::collections::{End, Stream};
use crate::data::{Miss, OK, Reply, View, excerpt, refuse};

/// With `~`, entries go in blocks of this many, as they do from Redis at its default settings.
const TRIM_BLOCK: u64 = 100;
const DEFAULT_TRIM_LIMIT: u64 = 100 * TRIM_BLOCK;

fn invalid_id() -> Reply {
    Reply::error("ERR Invalid stream ID specified as stream command argument")
}

fn id(text: &[u8]) -> Result<Id, Reply> {
    Id::parse(text, 0).ok_or_else(invalid_id)
}

/// One end of a range of ids, which includes it. `(` before an id leaves that one out.
fn bound(text: &[u8], end: End) -> Result<Id, Reply> {
    let parse =
        |text| Id::parse(text, if end == End::Left { 0 } else { u64::MAX }).ok_or_else(invalid_id);
    let none_left = |which| Reply::error(format_args!("ERR invalid {which} ID for the interval"));
    match (text, end) {
        (b"-", _) => Ok(Id::MIN),
        (b"+", _) => Ok(Id::MAX),
        ([b'(', id @ ..], End::Left) => parse(id)?.next().ok_or_else(|| none_left("start")),
        ([b'(', id @ ..], End::Right) => parse(id)?.previous().ok_or_else(|| none_left("end")),
        _ => parse(text),
    }
}

fn now_millis(view: &mut View) -> Result<u64, Miss> {
    Ok(view.time()?.0 / 1000)
}

/// A stream, and one of its groups. The error ends with `context`.
fn open_group(
    view: &mut View,
    key: &Bytes,
    name: &[u8],
    context: &str,
) -> Result<(Stream, Group), Error> {
    let mut stream = Stream::open(view, key)?;
    let Some(group) = stream.group(view, name)? else {
        let (key, name) = (excerpt(key), excerpt(name));
        return refuse(format_args!(
            "NOGROUP No such key '{key}' or consumer group '{name}'{context}"
        ));
    };
    Ok((stream, group))
}

fn save_group(
    view: &mut View,
    stream: &mut Stream,
    name: &[u8],
    group: &Group,
) -> Result<(), Error> {
    let consumers = stream.group(view, name)?.map_or(0, |old| old.consumer_count());
    stream.put_group(view, name, group)?;
    match group.consumer_count() > consumers {
        true => stream.save(view, "xgroup-createconsumer"),
        false => stream.save_quietly(view),
    }
}

impl From<Id> for Reply {
    fn from(id: Id) -> Self {
        Self::bulk(id.to_string())
    }
}

impl From<Entry> for Reply {
    fn from(Entry { id, fields }: Entry) -> Self {
        Self::array([id.into(), Self::bulks(fields)])
    }
}

fn listed(entries: Vec<Entry>) -> Reply {
    Reply::array(entries.into_iter().map(Reply::from))
}

#[derive(Clone, Copy)]
enum Threshold {
    MaxLen(u64),
    MinId(Id),
}

/// The options of XADD and XTRIM.
#[derive(Default)]
struct Trimming {
    threshold: Option<Threshold>,
    is_approximate: bool,
    limit: Option<u64>,
    needs_stream: bool,
}

impl Trimming {
    /// Returns the arguments from the first that is no option.
    fn parse(mut arguments: &[Bytes], is_xadd: bool) -> Result<(Self, &[Bytes]), Reply> {
        let count = |text: &[u8], option| {
            let negative =
                |_| Reply::error(format_args!("ERR The {option} argument must be >= 0."));
            u64::try_from(integer(text)?).map_err(negative)
        };
        let mut parsed = Self::default();
        while let [option, rest @ ..] = arguments {
            arguments = match (&*lowercase(option), rest) {
                (option @ ("maxlen" | "minid"), [first, more @ ..]) => {
                    if parsed.threshold.is_some() {
                        return Err(Reply::error(
                            "ERR syntax error, MAXLEN and MINID options at the same time are not compatible",
                        ));
                    }
                    let has_sign = matches!(&first[..], b"~" | b"=") && !more.is_empty();
                    let text = &rest[usize::from(has_sign)];
                    parsed.is_approximate = has_sign && first[0] == b'~';
                    parsed.threshold = Some(match option {
                        "maxlen" => Threshold::MaxLen(count(text, "MAXLEN")?),
                        _ => Threshold::MinId(id(text)?),
                    });
                    &more[usize::from(has_sign)..]
                }
                ("limit", [limit, rest @ ..]) => {
                    parsed.limit.replace(count(limit, "LIMIT")?);
                    rest
                }
                ("nomkstream", _) if is_xadd => {
                    parsed.needs_stream = true;
                    rest
                }
                _ if is_xadd => break,
                _ => return Err(Reply::syntax_error()),
            };
        }
        Ok((parsed, arguments))
    }

    fn check(&self, is_xadd: bool) -> Result<(), Reply> {
        let fault = match (self.threshold, self.limit) {
            (None, Some(1..)) => "LIMIT cannot be used without specifying a trimming strategy",
            (None, _) if !is_xadd => "XTRIM must be called with a trimming strategy",
            (_, Some(_)) if !self.is_approximate => {
                "LIMIT cannot be used without the special ~ option"
            }
            _ => return Ok(()),
        };
        Err(Reply::error(format_args!("ERR syntax error, {fault}")))
    }

    /// Returns how many entries went.
    fn trim(&self, view: &mut View, stream: &mut Stream) -> Result<u64, Miss> {
        let mut excess = match self.threshold {
            None => 0,
            Some(Threshold::MaxLen(len)) => stream.len().saturating_sub(len),
            Some(Threshold::MinId(id)) => stream.ranks(view, id, Id::MAX)?.start,
        };
        if self.is_approximate {
            let limit = Some(self.limit.unwrap_or(DEFAULT_TRIM_LIMIT)).filter(|&limit| limit > 0);
            excess = excess.min(limit.unwrap_or(u64::MAX));
            if excess < stream.len() {
                let gone = stream.history().entries_added.saturating_sub(stream.len());
                excess = excess.saturating_sub((gone % TRIM_BLOCK + excess) % TRIM_BLOCK);
            }
        }
        stream.trim(view, excess).map(|()| excess)
    }
}

/// The id that XADD is asked to give.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Wanted {
    Any,
    Millis(u64),
    Exactly(Id),
}

impl Wanted {
    fn parse(text: &[u8]) -> Result<Self, Reply> {
        Ok(match text {
            b"*" => Self::Any,
            [millis @ .., b'-', b'*'] if !millis.contains(&b'-') => {
                Self::Millis(id(millis)?.millis)
            }
            _ => Self::Exactly(id(text)?),
        })
    }

    fn after(self, last: Id, now_millis: u64) -> Result<Id, Error> {
        let Some(next) = last.next() else {
            return refuse(
                "ERR The stream has exhausted the last possible ID, unable to add more items",
            );
        };
        match self {
            Self::Any => Ok(next.max(Id { millis: now_millis, sequence: 0 })),
            Self::Millis(millis) if millis > last.millis => Ok(Id { millis, sequence: 0 }),
            Self::Millis(millis) if millis == next.millis => Ok(next),
            Self::Exactly(id) if id > last => Ok(id),
            _ => refuse(
                "ERR The ID specified in XADD is equal or smaller than the target stream top item",
            ),
        }
    }
}

pub fn xadd(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let (trimming, rest) = Trimming::parse(&arguments[1..], true)?;
    let wanted = rest.first().map(|text| Wanted::parse(text)).transpose()?;
    trimming.check(true)?;
    let Some(wanted) = wanted.filter(|_| rest.len() >= 3 && rest.len() % 2 == 1) else {
        return Err(Reply::wrong_arity("xadd").into());
    };
    if wanted == Wanted::Exactly(Id::MIN) {
        return refuse("ERR The ID specified in XADD must be greater than 0-0");
    }
    let mut stream = Stream::open(view, &arguments[0])?;
    if trimming.needs_stream && !stream.exists() {
        return Ok(Reply::Null);
    }
    let id = wanted.after(stream.history().last_id, now_millis(view)?)?;
    stream.append(view, id, &rest[1..])?;
    let trimmed = trimming.trim(view, &mut stream)?;
    stream.save(view, "xadd")?;
    if trimmed > 0 {
        stream.notify(view, "xtrim")?;
    }
    Ok(id.into())
}

pub fn xtrim(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let (trimming, _) = Trimming::parse(&arguments[1..], false)?;
    trimming.check(false)?;
    let mut stream = Stream::open(view, &arguments[0])?;
    let trimmed = trimming.trim(view, &mut stream)?;
    if trimmed > 0 {
        stream.save(view, "xtrim")?;
    }
    Ok(Reply::count(trimmed))
}

pub fn xdel(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let mut stream = Stream::open(view, &arguments[0])?;
    if !stream.exists() {
        return Ok(Reply::count(0));
    }
    let ids = arguments[1..].iter().map(|text| id(text)).collect::<Result<Vec<_>, _>>()?;
    let deleted = view.count(ids, |view, id| stream.delete(view, id))?;
    if deleted > 0 {
        stream.save(view, "xdel")?;
    }
    Ok(Reply::count(deleted))
}

pub fn xlen(view: &mut View, arguments: &[Bytes]) -> Outcome {
    Ok(Reply::count(Stream::open(view, &arguments[0])?.len()))
}

/// Up to `count` entries from `first` to `last`, starting at one end of them.
fn range(
    view: &mut View,
    stream: &mut Stream,
    (first, last): (Id, Id),
    from: End,
    count: u64,
) -> Result<Vec<Entry>, Miss> {
    let ranks = stream.ranks(view, first, last)?;
    let within = from.ranks(count, ranks.end - ranks.start);
    stream.entries(view, from.walk(ranks.start + within.start..ranks.start + within.end))
}

/// XRANGE and XREVRANGE.
pub fn xrange(view: &mut View, arguments: &[Bytes], from: End) -> Outcome {
    let (first, last) = if from == End::Left { (1, 2) } else { (2, 1) };
    let ids = (bound(&arguments[first], End::Left)?, bound(&arguments[last], End::Right)?);
    let mut count = u64::MAX;
    for option in arguments[3..].chunks(2) {
        match (&*lowercase(&option[0]), option.get(1)) {
            ("count", Some(text)) => count = integer(text)?.max(0) as u64,
            _ => return Err(Reply::syntax_error().into()),
        }
    }
    let mut stream = Stream::open(view, &arguments[0])?;
    if count == 0 && stream.exists() {
        return Ok(Reply::NullArray);
    }
    Ok(listed(range(view, &mut stream, ids, from, count)?))
}

pub fn xsetid(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let (last_id, mut entries_added, mut max_deleted_id) = (id(&arguments[1])?, None, Id::MIN);
    for option in arguments[2..].chunks(2) {
        match (&*lowercase(&option[0]), option.get(1)) {
            ("entriesadded", Some(text)) => match u64::try_from(integer(text)?) {
                Ok(count) => entries_added = Some(count),
                Err(_) => return refuse("ERR entries_added must be positive"),
            },
            ("maxdeletedid", Some(text)) if id(text)? <= last_id => max_deleted_id = id(text)?,
            ("maxdeletedid", Some(_)) => {
                return refuse(
                    "ERR The ID specified in XSETID is smaller than the provided max_deleted_entry_id",
                );
            }
            _ => return Err(Reply::syntax_error().into()),
        }
    }
    let mut stream = Stream::open(view, &arguments[0])?;
    if !stream.exists() {
        return refuse("ERR no such key");
    } else if last_id < stream.id_at(view, stream.len().saturating_sub(1))? {
        return refuse("ERR The ID specified in XSETID is smaller than the target stream top item");
    } else if entries_added.is_some_and(|added| added < stream.len()) {
        return refuse(
            "ERR The entries_added specified in XSETID is smaller than the target stream length",
        );
    }
    let history = stream.history();
    history.last_id = last_id;
    history.entries_added = entries_added.unwrap_or(history.entries_added);
    if max_deleted_id != Id::MIN {
        history.max_deleted_id = max_deleted_id;
    }
    stream.save(view, "xsetid").map(|()| OK)
}
