//! The reading of one key: which command fetches its next page, and what the reply means.
//!
//! There is no I/O here, so that the pages of many keys can share a pipeline.

use bytes::Bytes;
use redis::{Cmd, Value, cmd};

use super::pace::Pace;
use super::reply::{self, Fault};
use super::report::Problem;
use super::stream::StreamReading;
use crate::data::Double;
use crate::data::elements::Element;
use crate::http::elements::to_wire;
use crate::types::limits::MAX_RECORD_BYTES;
use crate::types::{Kind, MAX_KEY_BYTES, MAX_VALUE_BYTES};
use crate::wire::MAX_JSON_BYTES;

/// JSON spells no byte as more than this many.
const MAX_ESCAPE_BYTES: usize = 6;
/// What is left of a request for its one element, beside a key in base64 and the other fields.
const MAX_ELEMENT_JSON_BYTES: usize = MAX_JSON_BYTES - 2 * MAX_KEY_BYTES;

pub struct Reading {
    pub key: Bytes,
    kind: Kind,
    /// When the reading began: a string's bytes, or a collection's elements.
    length: u64,
    /// How many elements earlier pages had.
    offset: u64,
    place: Place,
    pub pace: Pace,
    /// How often the reading has begun again, because the key was replaced.
    pub restarts: u8,
    /// Whether a page so far had a hash's field with a deadline of its own.
    pub has_field_deadlines: bool,
}

/// Where the next page starts.
enum Place {
    /// A string has only one page.
    Value,
    /// In a list, at the offset.
    Rank,
    /// The cursor of `SSCAN`, `HSCAN` or `ZSCAN`.
    Cursor(u64),
    Stream(Box<StreamReading>),
}

/// What one reply had of a key.
pub enum Page {
    Value(Bytes),
    /// There may be none, even on a page that is not the last.
    Elements {
        kind: Kind,
        offset: u64,
        elements: Vec<Element>,
        is_last: bool,
    },
}

/// Why a reply gave no page.
pub enum Setback {
    /// The key is no longer what it was when the reading began.
    Replaced,
    Fault(Fault),
    Unfit(Problem),
}

impl From<Fault> for Setback {
    fn from(fault: Fault) -> Self {
        let is_replaced =
            ["WRONGTYPE", "NOGROUP", "ERR no such key"].iter().any(|it| fault.says(it));
        if is_replaced { Self::Replaced } else { Self::Fault(fault) }
    }
}

impl Reading {
    /// The command whose reply is the `length` for [`Self::new`].
    pub fn length_command(key: &[u8], kind: Kind) -> Cmd {
        let name = match kind {
            Kind::String => "STRLEN",
            Kind::List => "LLEN",
            Kind::Set => "SCARD",
            Kind::Hash => "HLEN",
            Kind::SortedSet => "ZCARD",
            Kind::Stream => "XLEN",
        };
        cmd(name).arg(key).take()
    }

    pub fn new(key: Bytes, kind: Kind, length: u64, restarts: u8) -> Result<Self, Setback> {
        let place = match kind {
            Kind::String => check_value(length as usize).map(|()| Place::Value)?,
            Kind::List => Place::Rank,
            Kind::Set | Kind::Hash | Kind::SortedSet => Place::Cursor(0),
            Kind::Stream => Place::Stream(Box::default()),
        };
        Ok(Self {
            key,
            kind,
            length,
            offset: 0,
            place,
            pace: Pace::FIRST,
            restarts,
            has_field_deadlines: false,
        })
    }

    /// About how many items the next page has, and how many bytes it is known to have.
    pub fn expected_size(&self) -> (usize, usize) {
        match self.place {
            Place::Value => (1, self.length as usize),
            Place::Stream(_) => (self.pace.items, 0),
            _ => (self.pace.items.min(self.length as usize).max(1), 0),
        }
    }

    pub fn command(&self) -> Cmd {
        let (key, count) = (&self.key[..], self.pace.items as u64);
        match &self.place {
            Place::Value => cmd("GET").arg(key).take(),
            Place::Rank => {
                cmd("LRANGE").arg(key).arg(self.offset).arg(self.offset + count - 1).take()
            }
            Place::Cursor(cursor) => {
                let name = match self.kind {
                    Kind::Set => "SSCAN",
                    Kind::Hash => "HSCAN",
                    _ => "ZSCAN",
                };
                cmd(name).arg(key).arg(cursor).arg("COUNT").arg(count).take()
            }
            Place::Stream(stream) => stream.command(key, count),
        }
    }

    /// Takes the reply to [`Self::command`], and moves on to the next page.
    pub fn advance(&mut self, value: Value) -> Result<Page, Setback> {
        let (elements, is_last) = match &mut self.place {
            Place::Value if value == Value::Nil => return Err(Setback::Replaced),
            Place::Value => {
                let value = reply::bytes(value)?;
                return check_value(value.len()).map(|()| Page::Value(value));
            }
            Place::Rank => {
                let elements = values(value)?;
                // Without the first length as a limit, a list that grows fast enough would never end.
                let is_last = elements.len() < self.pace.items
                    || self.offset + elements.len() as u64 >= self.length;
                (elements, is_last)
            }
            Place::Cursor(cursor) => {
                let [next, items] = reply::tuple(value)?;
                *cursor = reply::number(next)?;
                (scanned(self.kind, items)?, *cursor == 0)
            }
            Place::Stream(stream) => stream.advance(value, self.pace.items)?,
        };
        // Redis keeps no empty collection, so the key was missing when the command ran.
        if is_last && self.offset == 0 && elements.is_empty() {
            return Err(Setback::Replaced);
        }
        elements.iter().try_for_each(check_element)?;
        self.pace.learn(elements.len(), elements.iter().map(Element::weight).sum());
        let offset = self.offset;
        self.offset += elements.len() as u64;
        Ok(Page::Elements { kind: self.kind, offset, elements, is_last })
    }
}

impl Page {
    pub fn is_last(&self) -> bool {
        !matches!(self, Self::Elements { is_last: false, .. })
    }
}

fn values(items: Value) -> Result<Vec<Element>, Fault> {
    reply::each(items, |item| reply::bytes(item).map(Element::Value))
}

/// The elements in a reply to `SSCAN`, `HSCAN` or `ZSCAN`.
fn scanned(kind: Kind, items: Value) -> Result<Vec<Element>, Fault> {
    if kind == Kind::Set {
        return values(items);
    }
    let element = |(name, value)| match (kind, reply::bytes(value)?) {
        (Kind::Hash, value) => Ok(Element::Field { name, value }),
        (_, score) => {
            let score = Double::parse_loosely(&score).ok_or(Fault::Garbled)?;
            Ok(Element::Member { name, score: Double(score) })
        }
    };
    reply::pairs(items)?.into_iter().map(element).collect()
}

fn check_value(length: usize) -> Result<(), Setback> {
    match length {
        ..=MAX_VALUE_BYTES => Ok(()),
        _ => Err(Setback::Unfit(Problem::ValueTooLarge(length))),
    }
}

/// Fails for an element that a node would refuse even alone, and with it the whole batch.
fn check_element(element: &Element) -> Result<(), Setback> {
    let weight = element.weight();
    let fits_in_json = || {
        weight * MAX_ESCAPE_BYTES <= MAX_ELEMENT_JSON_BYTES
            || serde_json::to_vec(&to_wire(element))
                .is_ok_and(|json| json.len() <= MAX_ELEMENT_JSON_BYTES)
    };
    let fits = element.lengths().all(|length| length <= MAX_VALUE_BYTES)
        && weight + MAX_KEY_BYTES <= MAX_RECORD_BYTES
        && fits_in_json();
    if fits { Ok(()) } else { Err(Setback::Unfit(Problem::ElementTooLarge)) }
}
