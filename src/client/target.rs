//! A request's path and query.

use std::fmt::{Display, Write};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};

use super::Database;

/// Slashes and dots are escaped too, so that nothing on the way normalises a key.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');

#[derive(Clone, Debug)]
pub struct Target(pub String);

impl Target {
    pub fn new(path: &str, rest: impl AsRef<[u8]>) -> Self {
        Self(format!("{path}{}", percent_encode(rest.as_ref(), ESCAPED)))
    }

    pub fn bytes(mut self, name: &str, value: Option<impl AsRef<[u8]>>) -> Self {
        if let Some(value) = value {
            let joint = if self.0.contains('?') { '&' } else { '?' };
            let _ = write!(self.0, "{joint}{name}={}", percent_encode(value.as_ref(), ESCAPED));
        }
        self
    }

    pub fn text(self, name: &str, value: Option<impl Display>) -> Self {
        self.bytes(name, value.map(|value| value.to_string()))
    }

    /// Database 0 is never named, because a node of release 0.1.0 refuses any `db` parameter.
    pub fn database(self, database: Database) -> Self {
        self.text("db", Some(database).filter(|&it| it != Database::FIRST))
    }

    pub fn choice<T: PartialEq>(self, name: &str, choices: &[(&str, T)], value: Option<T>) -> Self {
        self.bytes(name, choices.iter().find(|it| Some(&it.1) == value.as_ref()).map(|it| it.0))
    }
}
