//! XREAD and XREADGROUP.

use std::cell::Cell;
use std::time::Duration;

use bytes::Bytes;

use super::{id, listed, now_millis, open_group, range, save_group};
use crate::data::collections::stream::{Delivery, Entry, Id};
use crate::data::collections::{End, Stream, Walk, stop_if};
use crate::data::commands::arguments::{integer, lowercase};
use crate::data::commands::blocking::{Wait, Wants, timeout_in_millis};
use crate::data::commands::{Error, Outcome};
use crate::data::{Kind, Reply, View, refuse};

/// `XREADGROUP` delivers no more at once, whatever its count, unless that is a single entry. A larger
/// reply might not fit between nodes, and a consumer with a long backlog would be refused for ever.
pub const MAX_DELIVERY_WEIGHT: usize = 4 << 20;

#[derive(Default)]
struct Request<'a> {
    /// The group's name and the consumer's.
    member: Option<(&'a Bytes, &'a Bytes)>,
    count: u64,
    blocks: bool,
    timeout: Option<Duration>,
    needs_no_ack: bool,
    keys: &'a [Bytes],
    ids: &'a [Bytes],
}

impl<'a> Request<'a> {
    fn parse(mut arguments: &'a [Bytes], is_group: bool) -> Result<Self, Reply> {
        let only_for_groups = |option| {
            Reply::error(format_args!(
                "ERR The {option} option is only supported by XREADGROUP. You called XREAD instead."
            ))
        };
        let mut request = Self { count: u64::MAX, ..Self::default() };
        let streams = loop {
            let (option, rest) = arguments.split_first().ok_or_else(Reply::syntax_error)?;
            arguments = match (&*lowercase(option), rest) {
                ("streams", [_, ..]) => break rest,
                ("block", [timeout, rest @ ..]) => {
                    (request.blocks, request.timeout) = (true, timeout_in_millis(timeout)?);
                    rest
                }
                ("count", [count, rest @ ..]) => {
                    request.count =
                        Some(integer(count)?).filter(|&it| it > 0).map_or(u64::MAX, |it| it as u64);
                    rest
                }
                ("group", [_, _, ..]) if !is_group => return Err(only_for_groups("GROUP")),
                ("noack", _) if !is_group => return Err(only_for_groups("NOACK")),
                ("group", [group, consumer, rest @ ..]) => {
                    request.member = Some((group, consumer));
                    rest
                }
                ("noack", _) => {
                    request.needs_no_ack = true;
                    rest
                }
                _ => return Err(Reply::syntax_error()),
            };
        };
        if streams.len() % 2 == 1 {
            return Err(Reply::error(
                "ERR Unbalanced XREAD list of streams: for each stream key an ID or '$' must be specified.",
            ));
        }
        (request.keys, request.ids) = streams.split_at(streams.len() / 2);
        Ok(request)
    }

    fn wait(self) -> Option<Wait> {
        let wants = self.member.map_or(Wants::Look, |(group, _)| Wants::Delivery(group.clone()));
        self.blocks.then(|| Wait { keys: self.keys.into(), timeout: self.timeout, wants })
    }
}

pub fn keys_of<const IS_GROUP: bool>(arguments: &[Bytes]) -> &[Bytes] {
    Request::parse(arguments, IS_GROUP).map_or(&[], |request| request.keys)
}

pub fn wait_of_xread(arguments: &[Bytes]) -> Option<Wait> {
    Request::parse(arguments, false).ok()?.wait()
}

pub fn wait_of_xreadgroup(arguments: &[Bytes]) -> Option<Wait> {
    Request::parse(arguments, true).ok()?.wait()
}

pub fn xread(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let request = Request::parse(arguments, false)?;
    view.each(request.keys, |view, key| view.find(key).map(drop))?;
    let (mut found, mut again) =
        (Vec::new(), arguments[..arguments.len() - request.ids.len()].to_vec());
    for (key, text) in request.keys.iter().zip(request.ids) {
        let mut stream = match Stream::open(view, key) {
            // A client that is already waiting goes on, since the key may yet hold a stream.
            Err(Error::Refused(_)) if view.is_retry => Stream::new(key),
            opened => opened?,
        };
        let after = match &text[..] {
            b"$" => stream.history().last_id,
            b">" => {
                return refuse(
                    "ERR The > ID can be specified only when calling XREADGROUP using the GROUP <group> \
                     <consumer> option.",
                );
            }
            text => id(text)?,
        };
        // A later attempt must not take `$` to mean a later entry.
        again.push(after.to_string().into());
        let Some(first) = after.next() else { continue };
        let entries = range(view, &mut stream, (first, Id::MAX), End::Left, request.count)?;
        found.extend((!entries.is_empty()).then(|| (Reply::Bulk(key.clone()), listed(entries))));
    }
    Ok(if found.is_empty() { Reply::NotYet(again) } else { Reply::Keyed(found) })
}

pub fn xreadgroup(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let request = Request::parse(arguments, true)?;
    let Some((group, consumer)) = request.member else {
        return refuse("ERR Missing GROUP option for XREADGROUP");
    };
    view.each(request.keys, |view, key| view.find(key).map(drop))?;
    let mut afters = Vec::new();
    for (key, text) in request.keys.iter().zip(request.ids) {
        check_group(view, key, group)?;
        afters.push(match &text[..] {
            b">" => None,
            b"$" => {
                return refuse(
                    "ERR The $ ID is meaningless in the context of XREADGROUP: you want to read the \
                     history of this consumer by specifying a proper ID, or use the > ID to get new \
                     messages. The $ ID would just return an empty result set.",
                );
            }
            text => Some(id(text)?).filter(|&id| id != Id::MAX),
        });
    }
    let (reader, mut found) =
        (Reader { group, consumer, request: &request, weight: Cell::new(0) }, Vec::new());
    for (key, after) in request.keys.iter().zip(afters) {
        let entries = match after {
            None => reader.new_entries(view, key)?,
            Some(after) => Some(reader.pending_entries(view, key, after)?),
        };
        found.extend(entries.map(|entries| (Reply::Bulk(key.clone()), entries)));
    }
    Ok(if found.is_empty() { Reply::NullArray } else { Reply::Keyed(found) })
}

fn check_group(view: &mut View, key: &Bytes, group: &[u8]) -> Result<(), Error> {
    match open_group(view, key, group, " in XREADGROUP with GROUP option") {
        Err(Error::Refused(_)) if view.is_retry => match view.find(key)? {
            Some((_, stored)) if Kind::of(stored.kind) == Kind::Stream => {
                refuse("NOGROUP the consumer group this client was blocked on no longer exists")
            }
            _ => refuse("UNBLOCKED the stream key no longer exists"),
        },
        opened => opened.map(drop),
    }
}

struct Reader<'a> {
    group: &'a Bytes,
    consumer: &'a Bytes,
    request: &'a Request<'a>,
    /// Of the entries that have been offered so far.
    weight: Cell<usize>,
}

impl Reader<'_> {
    /// Once an entry has not fitted into the reply, no other does.
    fn make_room_for(&self, entry: Option<&Entry>) -> bool {
        let weight = entry.map_or(3 * size_of::<Reply>(), |it| Reply::from(it.clone()).weight());
        self.weight.replace(self.weight.get() + weight) == 0
            || self.weight.get() <= MAX_DELIVERY_WEIGHT
    }

    /// Delivers what no consumer of the group has had. `None`, and no write, if there is nothing.
    fn new_entries(&self, view: &mut View, key: &Bytes) -> Result<Option<Reply>, Error> {
        let (mut stream, mut group) = open_group(view, key, self.group, "")?;
        let Some(first) = group.last_delivered_id.next() else { return Ok(None) };
        let (start, mut entries) = (stream.ranks(view, first, Id::MAX)?.start, Vec::new());
        stream.visit(
            view,
            Walk::over(start..start.saturating_add(self.request.count)),
            |entry| {
                let fits = self.make_room_for(Some(&entry));
                entries.extend(fits.then_some(entry));
                stop_if(!fits)
            },
        )?;
        if entries.is_empty() {
            return Ok(None);
        }
        let (extent, at_millis) = (stream.extent(view)?, now_millis(view)?);
        let delivery = Delivery { consumer: self.consumer.clone(), at_millis, count: 1 };
        let pager = &mut stream.pager(view);
        group.see(pager, self.consumer, at_millis)?;
        for entry in &entries {
            group.advance(&extent, entry.id);
            if !self.request.needs_no_ack {
                group.deliver(pager, entry.id, &delivery)?;
            }
        }
        save_group(view, &mut stream, self.group, &group)?;
        Ok(Some(listed(entries)))
    }

    /// Delivers again what the consumer has not acknowledged.
    fn pending_entries(&self, view: &mut View, key: &Bytes, after: Id) -> Outcome {
        let (mut stream, mut group) = open_group(view, key, self.group, "")?;
        let (at_millis, ids) = (now_millis(view)?, (after.next().unwrap_or(after), Id::MAX));
        let pager = &mut stream.pager(view);
        group.see(pager, self.consumer, at_millis)?;
        let consumer = group.consumer(pager, self.consumer)?.unwrap_or_default();
        let count = self.request.count.min((MAX_DELIVERY_WEIGHT / size_of::<[Reply; 5]>()) as u64);
        let (pending, mut entries) =
            (group.pending(pager, Some(&consumer), ids, count)?, Vec::new());
        view.each(pending, |view, (id, earlier)| {
            if self.weight.get() > MAX_DELIVERY_WEIGHT {
                return Ok(());
            }
            match stream.entry(view, id)? {
                entry if !self.make_room_for(entry.as_ref()) => {}
                None => entries.push(Reply::array([id.into(), Reply::NullArray])),
                Some(entry) => {
                    let delivery = Delivery { at_millis, count: earlier.count + 1, ..earlier };
                    group.deliver(&mut stream.pager(view), id, &delivery)?;
                    entries.push(entry.into());
                }
            }
            Ok(())
        })?;
        save_group(view, &mut stream, self.group, &group)?;
        Ok(Reply::Array(entries))
    }
}
