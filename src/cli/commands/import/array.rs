//! An export that is one JSON array: Consul's, or our own as `jq --slurp` gathers it.
//!
//! Both have objects with a `key` and a `value`, but Consul's values are in base64 and ours are
//! plain. Taking one for the other would store wrong values in silence, so it is never guessed.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde::de::IgnoredAny;

use super::db_field;
use super::formats::{Entry, Line, base64};
use crate::client::Database;
use crate::types::Kind;
use crate::wire::{self, Ttl};

#[derive(Deserialize)]
#[serde(expecting = "an object with a `key` and a `value`")]
pub struct Element {
    key: Option<String>,
    value: Option<String>,
    /// Consul writes this for every key.
    flags: Option<u64>,
    // Only Ratchet writes these.
    key_base64: Option<String>,
    value_base64: Option<String>,
    ttl: Option<Ttl>,
    #[serde(default, deserialize_with = "db_field::deserialize")]
    db: Option<Database>,
    index: Option<IgnoredAny>,
    #[serde(rename = "type")]
    kind: Option<Kind>,
    offset: Option<u64>,
    #[serde(default)]
    more: bool,
    elements: Option<Vec<wire::Element>>,
    #[serde(flatten)]
    others: BTreeMap<String, IgnoredAny>,
}

/// What the elements so far have shown about who wrote an array.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Dialect {
    #[default]
    NoElements,
    Consul,
    Ratchet,
    /// There are no `flags`, yet every value could be base64, as in a file written for Consul by
    /// hand. The values are read as plain, and the check of the file fails unless that is borne out.
    Doubtful,
}

impl Dialect {
    pub fn read(&mut self, element: Element) -> Result<Entry, String> {
        let Element {
            key,
            value,
            flags,
            key_base64,
            value_base64,
            ttl,
            db,
            index,
            kind,
            offset,
            more,
            elements,
            others,
        } = element;
        if *self != Self::NoElements && flags.is_some() != (*self == Self::Consul) {
            return Err(
                "only some of the keys have Consul's `flags`; give it to all or none".into()
            );
        }
        if let Some(flags) = flags {
            *self = Self::Consul;
            let key = key.ok_or("there is no `key`")?.into();
            let value = base64("value", value.ok_or("there is no `value`")?)?;
            return Ok(Entry { key, value, database: db, flagged: flags != 0, ..Entry::default() });
        }
        if let Some(name) = others.keys().next() {
            let name = name.escape_debug().to_string();
            return Err(format!(
                "unknown field `{name:.100}`, expected `key`, `value`, `ttl` or `db`"
            ));
        }
        if *self != Self::Ratchet {
            let has_our_fields =
                index.is_some() || ttl.is_some() || db.is_some() || key_base64.is_some();
            let could_be_base64 = value.clone().is_some_and(|it| base64("value", it).is_ok());
            *self = if could_be_base64 && !has_our_fields { Self::Doubtful } else { Self::Ratchet };
        }
        Line {
            key,
            key_base64,
            value,
            value_base64,
            ttl,
            db,
            kind,
            offset,
            more,
            elements,
            _index: index,
        }
        .into_entry()
    }

    /// To be called at the end of the array.
    pub fn check_is_known(self) -> Result<(), &'static str> {
        match self {
            Self::Doubtful => Err(
                "cannot tell whether this array's values are plain or base64; if they are plain, \
                 import the output of `jq -c '.[]'`, and if not, give each key Consul's `flags`",
            ),
            _ => Ok(()),
        }
    }
}
