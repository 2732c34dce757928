//! XINFO.

use bytes::Bytes;

use super::groups::no_such_group;
use super::{listed, now_millis};
use crate::data::collections::stream::{Extent, Group, Id};
use crate::data::collections::{End, Pager, Stream, Walk};
use crate::data::commands::arguments::{integer, lowercase};
use crate::data::commands::{Error, Outcome};
use crate::data::{Miss, Reply, View, refuse};

const FORMS: &[&str] =
    &["CONSUMERS <key> <group>", "GROUPS <key>", "STREAM <key> [FULL [COUNT <count>]]"];
const DEFAULT_COUNT: u64 = 10;
const ALL_IDS: (Id, Id) = (Id::MIN, Id::MAX);

type Fields = Vec<(&'static str, Reply)>;

pub fn xinfo(view: &mut View, arguments: &[Bytes]) -> Outcome {
    match (&*lowercase(&arguments[0]), &arguments[1..]) {
        ("help", []) => Ok(Reply::help("XINFO", FORMS)),
        ("consumers", [key, group]) => consumers(view, key, group),
        ("groups", [key]) => groups(view, key),
        ("stream", [key, options @ ..]) => {
            let mut stream = open(view, key)?;
            let count = match options {
                [] => return summary(view, &mut stream),
                [full] if lowercase(full) == "full" => -1,
                [full, option, count]
                    if lowercase(full) == "full" && lowercase(option) == "count" =>
                {
                    integer(count)?
                }
                _ => return Err(Reply::subcommand_syntax_error(&arguments[0], "XINFO").into()),
            };
            let count =
                if count == 0 { u64::MAX } else { count.try_into().unwrap_or(DEFAULT_COUNT) };
            in_full(view, &mut stream, count)
        }
        (known @ ("help" | "consumers" | "groups" | "stream"), _) => {
            Err(Reply::wrong_arity(&format!("xinfo|{known}")).into())
        }
        _ => Err(Reply::unknown_subcommand(&arguments[0], "XINFO").into()),
    }
}

fn open(view: &mut View, key: &Bytes) -> Result<Stream, Error> {
    let stream = Stream::open(view, key)?;
    if stream.exists() { Ok(stream) } else { refuse("ERR no such key") }
}

fn consumers(view: &mut View, key: &Bytes, name: &[u8]) -> Outcome {
    let (mut stream, now_millis) = (open(view, key)?, now_millis(view)?);
    let Some(group) = stream.group(view, name)? else { return no_such_group(key, name) };
    Ok(Reply::array(group.consumers(&mut stream.pager(view))?.into_iter().map(
        |(name, consumer)| {
            Reply::fields([
                ("name", Reply::Bulk(name)),
                ("pending", Reply::count(consumer.pending_count())),
                ("idle", Reply::count(now_millis.saturating_sub(consumer.seen_at_millis))),
            ])
        },
    )))
}

fn progress(group: &Group, extent: &Extent) -> Fields {
    vec![
        ("last-delivered-id", group.last_delivered_id.into()),
        ("entries-read", group.entries_read.map_or(Reply::Null, Reply::count)),
        ("lag", group.lag(extent).map_or(Reply::Null, Reply::Integer)),
    ]
}

fn groups(view: &mut View, key: &Bytes) -> Outcome {
    let mut stream = open(view, key)?;
    let extent = stream.extent(view)?;
    Ok(Reply::array(stream.groups(view)?.into_iter().map(|(name, group)| {
        let counts = [
            ("name", Reply::Bulk(name)),
            ("consumers", Reply::count(group.consumer_count())),
            ("pending", Reply::count(group.pending_count())),
        ];
        Reply::fields(counts.into_iter().chain(progress(&group, &extent)))
    })))
}

/// There is no radix tree, but clients expect those two fields. They give the size and the height of our tree.
fn heading(view: &mut View, stream: &mut Stream) -> Result<Fields, Miss> {
    let history = *stream.history();
    Ok(vec![
        ("length", Reply::count(stream.len())),
        ("radix-tree-keys", Reply::count(stream.len())),
        ("radix-tree-nodes", Reply::count(stream.levels())),
        ("last-generated-id", history.last_id.into()),
        ("max-deleted-entry-id", history.max_deleted_id.into()),
        ("entries-added", Reply::count(history.entries_added)),
        ("recorded-first-entry-id", stream.id_at(view, 0)?.into()),
    ])
}

fn summary(view: &mut View, stream: &mut Stream) -> Outcome {
    let mut fields = heading(view, stream)?;
    fields.push(("groups", Reply::count(stream.group_count())));
    for (name, end) in [("first-entry", End::Left), ("last-entry", End::Right)] {
        let entry = stream.entries(view, Walk::over(end.ranks(1, stream.len())))?.pop();
        fields.push((name, entry.map_or(Reply::Null, Reply::from)));
    }
    Ok(Reply::fields(fields))
}

/// Each list of entries has up to `count`.
fn in_full(view: &mut View, stream: &mut Stream, count: u64) -> Outcome {
    let (mut fields, extent) = (heading(view, stream)?, stream.extent(view)?);
    fields.push(("entries", listed(stream.entries(view, Walk::over(0..count))?)));
    let groups = stream.groups(view)?;
    let groups = view.map(groups, |view, (name, group)| {
        let mut fields = vec![("name", Reply::Bulk(name))];
        fields.extend(progress(&group, &extent));
        fields.extend(deliveries(&mut stream.pager(view), &group, count)?);
        Ok(Reply::fields(fields))
    })?;
    fields.push(("groups", Reply::Array(groups)));
    Ok(Reply::fields(fields))
}

fn deliveries(pager: &mut Pager, group: &Group, count: u64) -> Result<Fields, Miss> {
    let pending = group.pending(pager, None, ALL_IDS, count)?.into_iter().map(|(id, it)| {
        Reply::array([
            id.into(),
            Reply::Bulk(it.consumer),
            Reply::count(it.at_millis),
            Reply::count(it.count),
        ])
    });
    let mut consumers = Vec::new();
    for (name, consumer) in group.consumers(pager)? {
        let pending = group.pending(pager, Some(&consumer), ALL_IDS, count)?.into_iter();
        let pending = pending.map(|(id, it)| {
            Reply::array([id.into(), Reply::count(it.at_millis), Reply::count(it.count)])
        });
        consumers.push(Reply::fields([
            ("name", Reply::Bulk(name)),
            ("seen-time", Reply::count(consumer.seen_at_millis)),
            ("pel-count", Reply::count(consumer.pending_count())),
            ("pending", Reply::array(pending)),
        ]));
    }
    Ok(vec![
        ("pel-count", Reply::count(group.pending_count())),
        ("pending", Reply::array(pending)),
        ("consumers", Reply::Array(consumers)),
    ])
}
