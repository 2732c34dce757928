//! Prints a collection, for `get`.

use bytes::Bytes;

use super::output::{json_lines, print, table, text};
use super::{Context, Outcome};
use crate::client::Consistency;
use crate::wire::{Element, Text};

/// One element to a line. `None` if the key is missing.
pub async fn show(context: &Context, key: &[u8], consistency: Consistency) -> Outcome<Option<()>> {
    let mut cursor = None;
    loop {
        let Some(page) = context.client.elements(key, cursor.as_deref(), consistency).await? else {
            return Ok(None);
        };
        match context.json {
            true => print(json_lines(&page.elements)),
            false => print(table(page.elements.into_iter().filter_map(row))),
        }?;
        cursor = page.cursor;
        if cursor.is_none() {
            return Ok(Some(()));
        }
    }
}

/// A stream's history and its groups are only in the JSON.
fn row(element: Element) -> Option<Vec<String>> {
    let spell = |it: Text| text(&Bytes::try_from(it).unwrap_or_default());
    Some(match element {
        Element::Value(value) => vec![spell(value)],
        Element::Field { field, value } => vec![spell(field), spell(value)],
        Element::Member { member, score } => vec![spell(member), score],
        Element::Entry { id, fields } => {
            let fields =
                fields.into_iter().map(|(name, value)| format!("{}={}", spell(name), spell(value)));
            vec![id, fields.collect::<Vec<_>>().join(" ")]
        }
        _ => return None,
    })
}
