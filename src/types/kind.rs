//! The types of value that a key can hold.

use serde::{Deserialize, Serialize};

/// The numbers are those of the records' types, on disk. The names are those of Redis's `TYPE`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    String = 0,
    List = 1,
    Set = 2,
    Hash = 3,
    #[serde(rename = "zset")]
    SortedSet = 4,
    Stream = 5,
}

impl Kind {
    pub const ALL: [Self; 6] =
        [Self::String, Self::List, Self::Set, Self::Hash, Self::SortedSet, Self::Stream];

    pub fn name(self) -> &'static str {
        ["string", "list", "set", "hash", "zset", "stream"][self as usize]
    }
}
