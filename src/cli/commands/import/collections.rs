//! Checks the lines of a collection as a node would, so that a bad file is refused before anything is stored.

use bytes::Bytes;

use crate::data::collections::stream::Id;
use crate::data::elements::Element;
use crate::data::{Operation, Transaction};
use crate::http::elements::from_wire;
use crate::types::{Database, Key, Kind};
use crate::wire;

/// Some elements of a collection.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Part {
    pub kind: Kind,
    /// How many came on earlier lines.
    pub offset: u64,
    /// Whether the next line must go on with the collection.
    pub more: bool,
    pub elements: Vec<wire::Element>,
}

/// The collection of the last line, which the next may continue.
pub struct Open {
    name: (Option<Database>, Key, Kind),
    length: u64,
    more: bool,
    /// Of a stream.
    last_id: Id,
    groups: Vec<Bytes>,
}

impl Open {
    /// Checks one line, given what the line before left open.
    pub fn after(
        before: Option<Self>,
        database: Option<Database>,
        key: Key,
        part: Part,
    ) -> Result<Self, String> {
        let Part { kind, offset, more, elements } = part;
        let (name, elements) = ((database, key.clone(), kind), from_wire(kind, elements)?);
        let mut open = match before {
            Some(open) if offset > 0 && open.name == name && open.length == offset => open,
            _ if offset > 0 => {
                return Err(format!(
                    "`offset` is {offset}, so the line before must have the elements up to there"
                ));
            }
            _ if elements.is_empty() && kind != Kind::Stream => {
                return Err("`elements` is empty, which only a stream can be".into());
            }
            before => {
                before.as_ref().map(Self::check_is_whole).transpose()?;
                Self { name, length: 0, more, last_id: Id::MIN, groups: Vec::new() }
            }
        };
        for (at, element) in elements.iter().enumerate() {
            open.follow(element).map_err(|cause| format!("element {at}: {cause}"))?;
        }
        (open.length, open.more) = (open.length + elements.len() as u64, more);
        let put =
            Transaction::of(key, Operation::PutElements { kind, offset, elements, ttl: None });
        put.check_size().or(Err("the elements are too large for one line"))?;
        Ok(open)
    }

    pub fn check_is_whole(&self) -> Result<(), String> {
        match self.more {
            true => Err(format!(
                "the collection on the line before is cut short after {} elements",
                self.length
            )),
            false => Ok(()),
        }
    }

    fn follow(&mut self, element: &Element) -> Result<(), &'static str> {
        match element {
            Element::Entry { id, .. } if *id <= self.last_id => {
                return Err("the ids of a stream must rise");
            }
            Element::History(history) if history.last_id < self.last_id => {
                return Err("`last_id` is below an entry's id");
            }
            Element::Consumer { group, .. } | Element::Pending { group, .. }
                if !self.groups.iter().rev().any(|it| it == group) =>
            {
                return Err("its group must come first");
            }
            Element::Entry { id, .. } => self.last_id = *id,
            Element::History(history) => self.last_id = history.last_id,
            Element::Group { name, .. } => self.groups.push(name.clone()),
            _ => {}
        }
        Ok(())
    }
}
