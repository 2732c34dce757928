//! `/v1/elements`, and the JSON of an element in both directions.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use bytes::Bytes;

use super::parameters::{AFTER, CURSOR, DEFAULT_PAGE_ITEMS, LIMIT};
use super::reads::{CURSOR_REMEDY, RATCHET_NODE, limit};
use super::{Api, Arguments, Problem, Response};
use crate::data::collections::stream::{Delivery, History, Id};
use crate::data::elements::{Cursor, Element, Page};
use crate::data::{Abort, Double, Kind, Output, Program};
use crate::node::{Answer, Failure};
use crate::support::codec;
use crate::types::Consistency;
use crate::wire::{self, Text, Ttl};

impl Api {
    pub(super) async fn elements(&self, arguments: &Arguments<'_>) -> Result<Response, Problem> {
        let (database, key) = (arguments.database()?, arguments.key()?);
        let limit = arguments.parse_with(&LIMIT, limit)?.unwrap_or(DEFAULT_PAGE_ITEMS);
        let (cursor_kind, cursor) = arguments.parse_with(&CURSOR, parse_cursor)?.flatten().unzip();
        // A collection is several records, and only a checked read shows them at one instant.
        let consistency = match arguments.consistency()? {
            Consistency::Eventual => Consistency::Monotonic,
            checked => checked,
        };
        let program = Program::Elements { database, key, cursor, limit };
        let Answer { found, node, time } =
            match self.node.read(&program, consistency, arguments.get(&AFTER)?).await {
                Err(Failure::Aborted(Abort::WrongType(_))) => Err(Problem::NotACollection),
                outcome => outcome.map_err(Problem::from),
            }?;
        let Output::Elements(page) = found.output else { return Err(Problem::Unavailable) };
        let Page { kind, length, index, deadline, elements, next } =
            page.ok_or(Problem::NotFound)?;
        if let Some(other) = cursor_kind.filter(|&it| it != kind) {
            return Err(Problem::InvalidParameter(format!(
                "`cursor` is from a {}, and this key holds a {}; start again without it",
                other.name(),
                kind.name()
            )));
        }
        let weight = elements.iter().map(Element::weight).sum();
        let reply = move || wire::Elements {
            kind,
            length,
            index,
            ttl: deadline.map(|deadline| Ttl::remaining(deadline.since(time))),
            elements: elements.iter().map(to_wire).collect(),
            cursor: next.map(|next| BASE64_URL_SAFE_NO_PAD.encode(codec::encode(&(kind, next)))),
        };
        let mut response = self.large_json(weight, reply).await?;
        response.headers_mut().insert(RATCHET_NODE, node.into());
        Ok(response)
    }
}

/// A cursor carries the type of its collection, since a place in one type means nothing in another.
/// An empty cursor is that of the first page.
fn parse_cursor(text: &str) -> Result<Option<(Kind, Cursor)>, &'static str> {
    let bytes = BASE64_URL_SAFE_NO_PAD.decode(text).or(Err(CURSOR_REMEDY))?;
    (!bytes.is_empty()).then(|| codec::decode(&bytes).or(Err(CURSOR_REMEDY))).transpose()
}

pub fn to_wire(element: &Element) -> wire::Element {
    use wire::Element as Json;
    match element {
        Element::Value(value) => Json::Value(value.into()),
        Element::Field { name, value } => Json::Field { field: name.into(), value: value.into() },
        Element::Member { name, score } => {
            Json::Member { member: name.into(), score: shortest(score.0) }
        }
        Element::Entry { id, fields } => {
            let fields =
                fields.as_chunks().0.iter().map(|[name, value]| (name.into(), value.into()));
            Json::Entry { id: id.to_string(), fields: fields.collect() }
        }
        Element::History(History { last_id, max_deleted_id, entries_added }) => Json::History {
            last_id: last_id.to_string(),
            max_deleted_id: max_deleted_id.to_string(),
            entries_added: *entries_added,
        },
        Element::Group { name, last_delivered_id, entries_read } => Json::Group {
            group: name.into(),
            last_delivered_id: last_delivered_id.to_string(),
            entries_read: *entries_read,
        },
        Element::Consumer { group, name, seen_at_millis } => Json::Consumer {
            group: group.into(),
            consumer: name.into(),
            seen_at_ms: *seen_at_millis,
        },
        Element::Pending { group, id, delivery: Delivery { consumer, at_millis, count } } => {
            Json::Pending {
                group: group.into(),
                consumer: consumer.into(),
                id: id.to_string(),
                delivered_at_ms: *at_millis,
                deliveries: *count,
            }
        }
    }
}

/// The fewest digits that read back as the same score.
fn shortest(score: f64) -> String {
    let text = format!("{score:?}");
    text.strip_suffix(".0").map_or(text.clone(), str::to_owned)
}

/// The error says what is wrong with the first element that does not suit a collection of this kind.
pub fn from_wire(kind: Kind, elements: Vec<wire::Element>) -> Result<Vec<Element>, String> {
    if kind == Kind::String {
        return Err("a string has a `value`, and no `type` or `elements`".into());
    }
    let convert = |(at, json)| match element(json) {
        Ok(element) if element.belongs_in(kind) => Ok(element),
        Ok(_) => Err(format!("element {at} does not belong in a {}", kind.name())),
        Err(cause) => Err(format!("element {at}: {cause}")),
    };
    elements.into_iter().enumerate().map(convert).collect()
}

fn element(json: wire::Element) -> Result<Element, &'static str> {
    use wire::Element as Json;
    let id = |text: String| {
        Id::parse(text.as_bytes(), 0).ok_or("an id is two numbers, as in 1700000000000-0")
    };
    let bytes = |text: Text| Bytes::try_from(text);
    Ok(match json {
        Json::Value(value) => Element::Value(bytes(value)?),
        Json::Field { field, value } => {
            Element::Field { name: bytes(field)?, value: bytes(value)? }
        }
        Json::Member { member, score } => {
            let score = Double::parse(score.as_bytes())
                .ok_or("a score is a number in a string, or `inf` or `-inf`")?;
            Element::Member { name: bytes(member)?, score: Double(score) }
        }
        Json::Entry { fields, .. } if fields.is_empty() => {
            return Err("an entry has at least one field");
        }
        Json::Entry { id: text, fields } => {
            let fields = fields.into_iter().flat_map(<[_; 2]>::from).map(bytes);
            Element::Entry { id: id(text)?, fields: fields.collect::<Result<_, _>>()? }
        }
        Json::History { last_id, max_deleted_id, entries_added } => Element::History(History {
            last_id: id(last_id)?,
            max_deleted_id: id(max_deleted_id)?,
            entries_added,
        }),
        Json::Group { group, last_delivered_id, entries_read } => Element::Group {
            name: bytes(group)?,
            last_delivered_id: id(last_delivered_id)?,
            entries_read,
        },
        Json::Consumer { group, consumer, seen_at_ms } => Element::Consumer {
            group: bytes(group)?,
            name: bytes(consumer)?,
            seen_at_millis: seen_at_ms,
        },
        Json::Pending { group, consumer, id: text, delivered_at_ms, deliveries } => {
            let delivery = Delivery {
                consumer: bytes(consumer)?,
                at_millis: delivered_at_ms,
                count: deliveries,
            };
            Element::Pending { group: bytes(group)?, id: id(text)?, delivery }
        }
    })
}
