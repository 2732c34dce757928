//! XGROUP, and the commands that list and acknowledge pending entries.

use bytes::Bytes;

use super::{bound, id, now_millis, open_group, save_group};
use crate::data::collections::stream::{Group, Id};
use crate::data::collections::{End, Stream};
use crate::data::commands::arguments::{integer, lowercase};
use crate::data::commands::{Error, Outcome};
use crate::data::{OK, Reply, View, excerpt, refuse};

const FORMS: &[&str] = &[
    "CREATE <key> <group> <id|$> [MKSTREAM] [ENTRIESREAD <count>]",
    "CREATECONSUMER <key> <group> <consumer>",
    "DELCONSUMER <key> <group> <consumer>",
    "DESTROY <key> <group>",
    "SETID <key> <group> <id|$> [ENTRIESREAD <count>]",
];
/// `XPENDING ... IDLE` looks at this many entries at a time.
const PENDING_PAGE: u64 = 128;

pub(super) fn no_such_group<T>(key: &[u8], group: &[u8]) -> Result<T, Error> {
    let (key, group) = (excerpt(key), excerpt(group));
    refuse(format_args!("NOGROUP No such consumer group '{group}' for key name '{key}'"))
}

pub fn xgroup(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let subcommand = lowercase(&arguments[0]);
    let (key, name, rest) = match (&*subcommand, &arguments[1..]) {
        ("help", []) => return Ok(Reply::help("XGROUP", FORMS)),
        ("create" | "setid", [key, name, rest @ ..]) if !rest.is_empty() => (key, name, rest),
        ("createconsumer" | "delconsumer", [key, name, _]) => (key, name, &arguments[3..]),
        ("destroy", [key, name]) => (key, name, &[][..]),
        ("help" | "create" | "setid" | "createconsumer" | "delconsumer" | "destroy", _) => {
            return Err(Reply::wrong_arity(&format!("xgroup|{subcommand}")).into());
        }
        _ => return Err(Reply::unknown_subcommand(&arguments[0], "XGROUP").into()),
    };
    let (makes_stream, entries_read) = options(&arguments[0], rest.get(1..).unwrap_or_default())?;
    let mut stream = Stream::open(view, key)?;
    if !stream.exists() && !makes_stream {
        return refuse(
            "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to \
             use the MKSTREAM option to create an empty stream automatically.",
        );
    }
    let last_id = stream.history().last_id;
    let start = |parse: fn(&[u8]) -> _| if rest[0] == "$" { Ok(last_id) } else { parse(&rest[0]) };

    let (group, reply) = match (&*subcommand, stream.group(view, name)?) {
        ("create", None) => (Group::new(start(id)?, entries_read), OK),
        ("create", Some(_)) => {
            return start(id)
                .map_err(Error::from)
                .and(refuse("BUSYGROUP Consumer Group name already exists"));
        }
        ("destroy", None) => return Ok(Reply::flag(false)),
        ("destroy", Some(group)) => {
            stream.remove_group(view, name, group)?;
            return stream.save(view, "xgroup-destroy").map(|()| Reply::flag(true));
        }
        (_, None) => return no_such_group(key, name),
        ("setid", Some(mut group)) => {
            let id = start(
                |text| if text.starts_with(b"(") { id(text) } else { bound(text, End::Left) },
            )?;
            (group.last_delivered_id, group.entries_read) = (id, entries_read);
            (group, OK)
        }
        ("createconsumer", Some(mut group)) => {
            let now_millis = now_millis(view)?;
            let pager = &mut stream.pager(view);
            if group.consumer(pager, &rest[0])?.is_some() {
                return Ok(Reply::flag(false));
            }
            group.see(pager, &rest[0], now_millis)?;
            (group, Reply::flag(true))
        }
        (_, Some(mut group)) => {
            let pager = &mut stream.pager(view);
            if group.consumer(pager, &rest[0])?.is_none() {
                return Ok(Reply::count(0));
            }
            let pending = group.remove_consumer(pager, &rest[0])?;
            (group, Reply::count(pending))
        }
    };
    stream.put_group(view, name, &group)?;
    stream.save(view, &format!("xgroup-{subcommand}")).map(|()| reply)
}

/// Whether MKSTREAM is given, and the count after ENTRIESREAD.
fn options(subcommand: &[u8], mut options: &[Bytes]) -> Result<(bool, Option<u64>), Error> {
    let (mut makes_stream, mut entries_read) = (false, None);
    while let [option, rest @ ..] = options {
        options = match (&*lowercase(option), rest) {
            ("mkstream", _) if lowercase(subcommand) == "create" => {
                makes_stream = true;
                rest
            }
            ("entriesread", [count, rest @ ..]) => match integer(count)? {
                ..-1 => return refuse("ERR value for ENTRIESREAD must be positive or -1"),
                count => {
                    entries_read = count.try_into().ok();
                    rest
                }
            },
            _ => return Err(Reply::subcommand_syntax_error(subcommand, "XGROUP").into()),
        };
    }
    Ok((makes_stream, entries_read))
}

pub fn xack(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let mut stream = Stream::open(view, &arguments[0])?;
    let Some(mut group) = stream.group(view, &arguments[1])? else { return Ok(Reply::count(0)) };
    let ids = arguments[2..].iter().map(|text| id(text)).collect::<Result<Vec<_>, _>>()?;
    let acknowledged =
        view.count(ids, |view, id| group.acknowledge(&mut stream.pager(view), id))?;
    if acknowledged > 0 {
        save_group(view, &mut stream, &arguments[1], &group)?;
    }
    Ok(Reply::count(acknowledged))
}

pub fn xpending(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let (min_idle, rest) = match &arguments[2..] {
        [] => return summary(view, arguments),
        [option, idle, rest @ ..]
            if lowercase(option) == "idle" && (1..=4).contains(&rest.len()) =>
        {
            (integer(idle)?.max(0) as u64, rest)
        }
        rest => (0, rest),
    };
    let [first, last, count, name @ ..] = rest else { return Err(Reply::syntax_error().into()) };
    if arguments.len() > 8 {
        return Err(Reply::syntax_error().into());
    }
    let count = integer(count)?.max(0) as usize;
    let (mut next, last) = (Some(bound(first, End::Left)?), bound(last, End::Right)?);

    let (mut stream, group) = open_group(view, &arguments[0], &arguments[1], "")?;
    let (now_millis, mut rows) = (now_millis(view)?, Vec::new());
    let pager = &mut stream.pager(view);
    let consumer = name.first().map(|name| group.consumer(pager, name)).transpose()?;
    let consumer = consumer.map(Option::unwrap_or_default);
    while let Some(first) = next.filter(|_| rows.len() < count) {
        let wanted = if min_idle > 0 { PENDING_PAGE } else { count as u64 };
        let page = group.pending(pager, consumer.as_ref(), (first, last), wanted)?;
        next = page.last().and_then(|(id, _)| id.next());
        for (id, delivery) in page {
            let idle = now_millis.saturating_sub(delivery.at_millis);
            let row = [
                id.into(),
                Reply::Bulk(delivery.consumer),
                Reply::count(idle),
                Reply::count(delivery.count),
            ];
            rows.extend((idle >= min_idle && rows.len() < count).then(|| Reply::array(row)));
        }
    }
    Ok(Reply::Array(rows))
}

fn summary(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let (mut stream, group) = open_group(view, &arguments[0], &arguments[1], "")?;
    let (pager, count) = (&mut stream.pager(view), group.pending_count());
    if count == 0 {
        return Ok(Reply::array([Reply::count(0), Reply::Null, Reply::Null, Reply::NullArray]));
    }
    let mut id_at = |rank| group.pending_id(pager, rank).map(|id| id.unwrap_or(Id::MIN).into());
    let (first, last) = (id_at(0)?, id_at(count - 1)?);
    let owners = group.consumers(pager)?.into_iter().filter(|(_, it)| it.pending_count() > 0);
    let owners =
        owners.map(|(name, it)| Reply::bulks([name, it.pending_count().to_string().into()]));
    Ok(Reply::array([Reply::count(count), first, last, Reply::array(owners)]))
}
