//! The steps in which a stream is read: its history, its groups, its entries, and then each group's
//! consumers and pending entries. `XINFO STREAM FULL` has all that, but cannot be read in pages.
//!
//! The history and the groups are read before the entries, and reading stops at the last id of that
//! moment. So a busy stream has an end, and no group is ahead of entries that it has yet to deliver.

use std::time::{SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use redis::{Cmd, Value, cmd};

use super::reply::{self, Fault, Record};
use crate::data::collections::stream::{Delivery, History, Id};
use crate::data::elements::Element;

#[derive(Default)]
pub struct StreamReading {
    step: Step,
    history: History,
    /// The groups that have not been begun, each by name and as an element.
    groups: Vec<(Bytes, Element)>,
}

#[derive(Clone, Default)]
enum Step {
    #[default]
    History,
    Groups,
    Entries {
        from: Id,
    },
    Consumers {
        group: Bytes,
    },
    Pending {
        group: Bytes,
        from: Id,
    },
}

impl StreamReading {
    pub fn command(&self, key: &[u8], count: u64) -> Cmd {
        let range = |from: &Id| [from.to_string(), self.history.last_id.to_string()];
        match &self.step {
            Step::History => cmd("XINFO").arg("STREAM").arg(key).take(),
            Step::Groups => cmd("XINFO").arg("GROUPS").arg(key).take(),
            Step::Entries { from } => {
                cmd("XRANGE").arg(key).arg(&range(from)).arg("COUNT").arg(count).take()
            }
            Step::Consumers { group } => {
                cmd("XINFO").arg("CONSUMERS").arg(key).arg(&group[..]).take()
            }
            Step::Pending { group, from } => {
                cmd("XPENDING").arg(key).arg(&group[..]).arg(&range(from)).arg(count).take()
            }
        }
    }

    /// Takes the reply to [`Self::command`], which asked for `count` items. Returns elements in the
    /// order in which Ratchet takes them, and whether they are the last.
    pub fn advance(&mut self, value: Value, count: usize) -> Result<(Vec<Element>, bool), Fault> {
        let (mut elements, next) = match self.step.clone() {
            Step::History => {
                self.history = history(value)?;
                (Vec::new(), Some(Step::Groups))
            }
            Step::Groups => {
                self.groups = reply::each(value, group)?;
                (Vec::new(), Some(Step::Entries { from: Id::MIN }))
            }
            Step::Entries { .. } => {
                let mut elements = reply::each(value, entry)?;
                let next = self.resume_after(&elements, count).map(|from| Step::Entries { from });
                elements.extend(next.is_none().then_some(Element::History(self.history)));
                (elements, next)
            }
            Step::Consumers { group } => {
                let elements = reply::each(value, |it| consumer(&group, it))?;
                (elements, Some(Step::Pending { group, from: Id::MIN }))
            }
            Step::Pending { group, .. } => {
                let elements = reply::each(value, |it| pending(&group, it))?;
                let from = self.resume_after(&elements, count);
                (elements, from.map(|from| Step::Pending { group, from }))
            }
        };
        let next = next.or_else(|| {
            let (group, element) = self.groups.pop()?;
            elements.push(element);
            Some(Step::Consumers { group })
        });
        let is_last = next.is_none();
        self.step = next.unwrap_or_default();
        Ok((elements, is_last))
    }

    /// Where the next page of entries or pending entries starts, if there can be one.
    fn resume_after(&self, page: &[Element], count: usize) -> Option<Id> {
        let (Element::Entry { id, .. } | Element::Pending { id, .. }) = page.last()? else {
            return None;
        };
        id.next().filter(|&next| page.len() >= count && next <= self.history.last_id)
    }
}

/// Before Redis 7, a stream did not remember its deletions, or how many entries it ever had.
fn history(value: Value) -> Result<History, Fault> {
    let mut info = Record::parse(value)?;
    let added = info.optional("entries-added").map_or_else(|| info.required("length"), Ok)?;
    Ok(History {
        last_id: id(info.required("last-generated-id")?)?,
        max_deleted_id: info.optional("max-deleted-entry-id").map_or(Ok(Id::MIN), id)?,
        entries_added: reply::number(added)?,
    })
}

fn group(value: Value) -> Result<(Bytes, Element), Fault> {
    let mut info = Record::parse(value)?;
    let name = reply::bytes(info.required("name")?)?;
    let last_delivered_id = id(info.required("last-delivered-id")?)?;
    let entries_read = info.optional("entries-read").map(reply::number).transpose()?;
    Ok((name.clone(), Element::Group { name, last_delivered_id, entries_read }))
}

fn entry(value: Value) -> Result<Element, Fault> {
    let [entry_id, fields] = reply::tuple(value)?;
    Ok(Element::Entry { id: id(entry_id)?, fields: reply::each(fields, reply::bytes)? })
}

fn consumer(group: &Bytes, value: Value) -> Result<Element, Fault> {
    let mut info = Record::parse(value)?;
    let name = reply::bytes(info.required("name")?)?;
    let seen_at_millis = idle_since(info.required("idle")?)?;
    Ok(Element::Consumer { group: group.clone(), name, seen_at_millis })
}

fn pending(group: &Bytes, value: Value) -> Result<Element, Fault> {
    let [entry_id, consumer, idle, count] = reply::tuple(value)?;
    let delivery = Delivery {
        consumer: reply::bytes(consumer)?,
        at_millis: idle_since(idle)?,
        count: reply::number(count)?,
    };
    Ok(Element::Pending { group: group.clone(), id: id(entry_id)?, delivery })
}

fn id(value: Value) -> Result<Id, Fault> {
    Id::parse(&reply::bytes(value)?, 0).ok_or(Fault::Garbled)
}

/// Turns an idle time into milliseconds since 1970, by this machine's clock. An idle time is negative
/// if the source's clock was set back.
fn idle_since(idle_millis: Value) -> Result<u64, Fault> {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64;
    Ok(now.saturating_sub_signed(reply::number::<i64>(idle_millis)?.max(0)))
}
