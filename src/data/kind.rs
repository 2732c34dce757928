//! Converts between a record's type byte and the [`Kind`] of value that its key holds.

use crate::cad::{RecordType, Stored, Write};
use crate::types::Kind;

/// Set in the type of a write that puts a collection where a string was.
const REPLACES_STRING: u8 = 0x80;

impl Kind {
    /// A later release adds types only under a cluster version that this one cannot join.
    pub fn of(kind: RecordType) -> Self {
        Self::ALL.get(usize::from(kind.0 & !REPLACES_STRING)).copied().unwrap_or(Self::String)
    }

    pub fn record_type(self, replaces_string: bool) -> RecordType {
        let flag = if replaces_string && self != Self::String { REPLACES_STRING } else { 0 };
        RecordType(self as u8 | flag)
    }
}

pub fn is_string(stored: &Stored) -> bool {
    stored.kind == RecordType::BYTES
}

/// What a write is to a watcher for whom collections are absent. The log does not say what a write
/// replaced, so the view notes that in the write's type.
pub fn without_collections(write: &Write) -> Option<Write> {
    match write.kind {
        RecordType::BYTES => Some(write.clone()),
        kind => (kind.0 & REPLACES_STRING != 0).then(|| Write::delete(write.address.clone())),
    }
}
