//! XCLAIM and XAUTOCLAIM, which pass pending entries from one consumer to another.

use bytes::Bytes;

use super::reads::MAX_DELIVERY_WEIGHT;
use super::{bound, id, now_millis, open_group, save_group};
use crate::data::collections::stream::{Delivery, Group, Id};
use crate::data::collections::{End, Stream};
use crate::data::commands::arguments::{at_least, lowercase};
use crate::data::commands::{Error, Outcome};
use crate::data::{Miss, Reply, View, canonical_integer, excerpt, refuse};

const DEFAULT_COUNT: u64 = 100;
/// XAUTOCLAIM looks at up to this many pending entries for each that it may claim.
const LOOKS_PER_CLAIM: u64 = 10;
const MAX_COUNT: u64 = i64::MAX as u64 / 16;

#[derive(Default)]
struct Terms {
    consumer: Bytes,
    min_idle: u64,
    now_millis: u64,
    /// When the entries count as delivered.
    at_millis: u64,
    delivery_count: Option<u64>,
    /// An entry that is not pending is claimed too.
    is_forced: bool,
    gives_only_ids: bool,
}

/// A claim in progress.
struct Claim {
    stream: Stream,
    group: Group,
    terms: Terms,
    claimed: Vec<Reply>,
    /// Entries that were pending, and are no longer in the stream.
    deleted: Vec<Id>,
}

fn number(text: &[u8], what: &str, command: &str) -> Result<i64, Reply> {
    let invalid = || Reply::error(format_args!("ERR Invalid {what} argument for {command}"));
    canonical_integer(text).ok_or_else(invalid)
}

impl Terms {
    fn new(view: &mut View, arguments: &[Bytes], command: &str) -> Result<Self, Error> {
        let min_idle = number(&arguments[3], "min-idle-time", command)?.max(0) as u64;
        let (consumer, now_millis) = (arguments[2].clone(), now_millis(view)?);
        Ok(Self { consumer, min_idle, now_millis, at_millis: now_millis, ..Self::default() })
    }

    /// A time that is still to come, or is before 1970, means now.
    fn deliver_at(&mut self, millis: i64) {
        self.at_millis = (millis as u64).min(self.now_millis);
    }
}

impl Claim {
    fn new((stream, group): (Stream, Group), terms: Terms) -> Self {
        Self { stream, group, terms, claimed: Vec::new(), deleted: Vec::new() }
    }

    fn try_for(&mut self, view: &mut View, id: Id) -> Result<(), Miss> {
        let Self { stream, group, terms, .. } = self;
        if !stream.contains(view, id)? {
            self.deleted.extend(group.acknowledge(&mut stream.pager(view), id)?.then_some(id));
            return Ok(());
        }
        let pager = &mut stream.pager(view);
        let count = match group.delivery(pager, id)? {
            Some(it) if terms.now_millis.saturating_sub(it.at_millis) >= terms.min_idle => it.count,
            None if terms.is_forced => 1,
            _ => return Ok(()),
        };
        let count = terms.delivery_count.unwrap_or(count + u64::from(!terms.gives_only_ids));
        let delivery =
            Delivery { consumer: terms.consumer.clone(), at_millis: terms.at_millis, count };
        group.deliver(pager, id, &delivery)?;
        self.claimed.extend(match terms.gives_only_ids {
            true => Some(id.into()),
            false => stream.entry(view, id)?.map(Reply::from),
        });
        Ok(())
    }

    /// Writes nothing if nothing has changed.
    fn save(&mut self, view: &mut View, group: &[u8], has_moved_on: bool) -> Result<(), Error> {
        if !self.claimed.is_empty() {
            let Terms { consumer, now_millis, .. } = &self.terms;
            self.group.see(&mut self.stream.pager(view), consumer, *now_millis)?;
        } else if self.deleted.is_empty() && !has_moved_on {
            return Ok(());
        }
        save_group(view, &mut self.stream, group, &self.group)
    }
}

pub fn xclaim(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let opened = open_group(view, &arguments[0], &arguments[1], "")?;
    let mut terms = Terms::new(view, arguments, "XCLAIM")?;
    let ids: Vec<_> = arguments[4..].iter().map_while(|text| id(text).ok()).collect();
    let (mut options, mut last_id) = (&arguments[4 + ids.len()..], Id::MIN);
    while let [option, rest @ ..] = options {
        options = match (&*lowercase(option), rest) {
            ("force", _) => {
                terms.is_forced = true;
                rest
            }
            ("justid", _) => {
                terms.gives_only_ids = true;
                rest
            }
            ("idle", [idle, rest @ ..]) => {
                let idle = number(idle, "IDLE option", "XCLAIM")?;
                terms.deliver_at((terms.now_millis as i64).saturating_sub(idle));
                rest
            }
            ("time", [time, rest @ ..]) => {
                terms.deliver_at(number(time, "TIME option", "XCLAIM")?);
                rest
            }
            ("retrycount", [count, rest @ ..]) => {
                terms.delivery_count =
                    number(count, "RETRYCOUNT option", "XCLAIM")?.try_into().ok();
                rest
            }
            ("lastid", [text, rest @ ..]) => {
                last_id = id(text)?;
                rest
            }
            _ => {
                return refuse(format_args!(
                    "ERR Unrecognized XCLAIM option '{}'",
                    excerpt(option)
                ));
            }
        };
    }
    let mut claim = Claim::new(opened, terms);
    let has_moved_on = last_id > claim.group.last_delivered_id;
    claim.group.last_delivered_id = claim.group.last_delivered_id.max(last_id);
    view.each(ids, |view, id| claim.try_for(view, id))?;
    claim.save(view, &arguments[1], has_moved_on)?;
    Ok(Reply::Array(claim.claimed))
}

pub fn xautoclaim(view: &mut View, arguments: &[Bytes]) -> Outcome {
    let mut terms = Terms::new(view, arguments, "XAUTOCLAIM")?;
    let mut next = Some(bound(&arguments[4], End::Left)?);
    let (mut options, mut count) = (&arguments[5..], DEFAULT_COUNT);
    while let [option, rest @ ..] = options {
        options = match (&*lowercase(option), rest) {
            ("justid", _) => {
                terms.gives_only_ids = true;
                rest
            }
            ("count", [text, rest @ ..]) => {
                count = at_least(1, text, "COUNT must be > 0")?;
                rest
            }
            _ => return Err(Reply::syntax_error().into()),
        };
        if count > MAX_COUNT {
            return refuse("ERR COUNT must be > 0");
        }
    }
    let mut claim = Claim::new(open_group(view, &arguments[0], &arguments[1], "")?, terms);
    let (mut looks, mut weight) = (count * LOOKS_PER_CLAIM, 0);
    let cursor = loop {
        let Some(first) = next else { break Id::MIN };
        let pending =
            claim.group.pending(&mut claim.stream.pager(view), None, (first, Id::MAX), 1)?;
        let Some(&(id, _)) = pending.first() else { break Id::MIN };
        if looks == 0 || (claim.claimed.len() + claim.deleted.len()) as u64 == count {
            break id;
        }
        // A reply that is refused would be refused again, so the cursor stops short of one.
        let entry = if claim.terms.gives_only_ids { None } else { claim.stream.entry(view, id)? };
        let (added, claimed) = (entry.map_or(id.into(), Reply::from).weight(), claim.claimed.len());
        if weight > 0 && weight + added > MAX_DELIVERY_WEIGHT {
            break id;
        }
        claim.try_for(view, id)?;
        weight += if claim.claimed.len() > claimed { added } else { 0 };
        (next, looks) = (id.next(), looks - 1);
    };
    claim.save(view, &arguments[1], false)?;
    let deleted = Reply::array(claim.deleted.into_iter().map(Reply::from));
    Ok(Reply::array([cursor.into(), Reply::Array(claim.claimed), deleted]))
}
