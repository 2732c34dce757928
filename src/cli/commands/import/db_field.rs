//! The `db` field of an exported key. Whatever is wrong with it, the error names the field and the
//! values that it may have.

use std::fmt;

use serde::Deserializer;
use serde::de::{Error, Unexpected, Visitor};

use crate::client::Database;

/// A null names no database, since `jq '{key, value, db}'` writes one for a missing field.
pub fn deserialize<'de, D: Deserializer<'de>>(json: D) -> Result<Option<Database>, D::Error> {
    json.deserialize_any(DbField)
}

struct DbField;

impl Visitor<'_> for DbField {
    type Value = Option<Database>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "`db` to be a number from 0 to {}", Database::COUNT - 1)
    }

    fn visit_unit<E: Error>(self) -> Result<Self::Value, E> {
        Ok(None)
    }

    fn visit_u64<E: Error>(self, number: u64) -> Result<Self::Value, E> {
        let database = Database::all().find(|it| u64::from(it.number()) == number);
        database.map(Some).ok_or_else(|| E::invalid_value(Unexpected::Unsigned(number), &self))
    }

    /// Some languages write 2 as 2.0.
    fn visit_f64<E: Error>(self, number: f64) -> Result<Self::Value, E> {
        let database = Database::all().find(|it| f64::from(it.number()) == number);
        database.map(Some).ok_or_else(|| E::invalid_value(Unexpected::Float(number), &self))
    }
}
