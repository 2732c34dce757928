//! A collection as a sequence of elements, from which it can be made again. This is how HTTP shows
//! collections, and how `export` and `import` carry them.

mod page;
mod put;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub use self::page::{Cursor, Page, read_page};
pub use self::put::put;
use super::collections::stream::{Delivery, History, Id};
use super::{Double, Kind};

/// A stream has its entries first, then its history, and then each group with what belongs to it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Element {
    /// Of a list or a set.
    Value(Bytes),
    Field {
        name: Bytes,
        value: Bytes,
    },
    Member {
        name: Bytes,
        score: Double,
    },
    /// Its fields are names and values, by turns.
    Entry {
        id: Id,
        fields: Vec<Bytes>,
    },
    History(History),
    Group {
        name: Bytes,
        last_delivered_id: Id,
        entries_read: Option<u64>,
    },
    Consumer {
        group: Bytes,
        name: Bytes,
        seen_at_millis: u64,
    },
    Pending {
        group: Bytes,
        id: Id,
        delivery: Delivery,
    },
}

impl Element {
    pub fn belongs_in(&self, kind: Kind) -> bool {
        match self {
            Self::Value(_) => matches!(kind, Kind::List | Kind::Set),
            Self::Field { .. } => kind == Kind::Hash,
            Self::Member { .. } => kind == Kind::SortedSet,
            _ => kind == Kind::Stream,
        }
    }

    /// The lengths of its names and values.
    pub fn lengths(&self) -> impl Iterator<Item = usize> {
        let texts = match self {
            Self::Value(name) | Self::Member { name, .. } | Self::Group { name, .. } => {
                [Some(name), None]
            }
            Self::Field { name, value: other } | Self::Consumer { name, group: other, .. } => {
                [Some(name), Some(other)]
            }
            Self::Pending { group, delivery, .. } => [Some(group), Some(&delivery.consumer)],
            Self::Entry { .. } | Self::History(_) => [None, None],
        };
        let fields = if let Self::Entry { fields, .. } = self { &fields[..] } else { &[] };
        texts.into_iter().flatten().chain(fields).map(Bytes::len)
    }

    /// More than it takes in a message between nodes.
    pub fn weight(&self) -> usize {
        const NUMBERS_BYTES: usize = 48;
        const LENGTH_BYTES: usize = 5;
        NUMBERS_BYTES + self.lengths().map(|length| LENGTH_BYTES + length).sum::<usize>()
    }
}
