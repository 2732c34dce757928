//! The update-index, which orders all writes.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// A write's place in the one order of all writes, written `EPOCH-COUNTER`.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Index {
    /// The Raft term of the leader that took the write.
    pub epoch: u64,
    /// Counts that leader's writes from 1.
    pub counter: u64,
}

impl Index {
    /// Before every write.
    pub const ZERO: Self = Self::opening(0);

    /// The index `epoch-counter`.
    pub const fn new(epoch: u64, counter: u64) -> Self {
        Self { epoch, counter }
    }

    /// The empty entry that opens an epoch. Every write of an earlier epoch is either before it in
    /// the log, or lost.
    pub const fn opening(epoch: u64) -> Self {
        Self::new(epoch, 0)
    }

    /// The index this many writes later, in the same epoch.
    pub(crate) const fn plus(self, writes: usize) -> Self {
        Self::new(self.epoch, self.counter.saturating_add(writes as u64))
    }

    /// Whether a log that ends at `self` is known to contain `write`. A later epoch says nothing:
    /// the write may have been lost on the way there.
    pub fn covers(self, write: Self) -> bool {
        self.epoch == write.epoch && self.counter >= write.counter
    }
}

impl fmt::Display for Index {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.epoch, self.counter)
    }
}

impl fmt::Debug for Index {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// As text in JSON, and as two numbers in binary formats.
impl Serialize for Index {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match serializer.is_human_readable() {
            true => serializer.collect_str(self),
            false => (self.epoch, self.counter).serialize(serializer),
        }
    }
}

impl<'de> Deserialize<'de> for Index {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match deserializer.is_human_readable() {
            true => String::deserialize(deserializer)?.parse().map_err(de::Error::custom),
            false => Deserialize::deserialize(deserializer).map(|(e, c)| Self::new(e, c)),
        }
    }
}

/// Text that is not an [`Index`].
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("an index is EPOCH-COUNTER, such as 3-1042")]
pub struct InvalidIndex;

impl FromStr for Index {
    type Err = InvalidIndex;

    fn from_str(text: &str) -> Result<Self, InvalidIndex> {
        // `u64::from_str` alone would take a leading plus sign.
        let number = |digits: &str| match digits.bytes().all(|byte| byte.is_ascii_digit()) {
            true => digits.parse().map_err(|_| InvalidIndex),
            false => Err(InvalidIndex),
        };
        let (epoch, counter) = text.split_once('-').ok_or(InvalidIndex)?;
        Ok(Self::new(number(epoch)?, number(counter)?))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn index() -> impl Strategy<Value = Index> {
        let number = || prop_oneof![0..12_u64, any::<u64>()];
        (number(), number()).prop_map(|(epoch, counter)| Index::new(epoch, counter))
    }

    proptest! {
        #![proptest_config(crate::types::seeded())]

        #[test]
        fn indexes_are_ordered_as_pairs_of_numbers_and_survive_as_text(a in index(), b in index()) {
            assert_eq!(a.cmp(&b), (a.epoch, a.counter).cmp(&(b.epoch, b.counter)));
            assert_eq!(a.covers(b), (Index::opening(a.epoch)..=a).contains(&b));
            assert_eq!(a.to_string().parse(), Ok(a));
        }
    }

    #[test]
    fn parses_only_two_plain_numbers() {
        assert_eq!("3-1042".parse(), Ok(Index::new(3, 1042)));
        for text in ["", "3", "3-", "-3", "3-+1", "3-1-1", " 3-1", "1-18446744073709551616"] {
            assert_eq!(text.parse::<Index>(), Err(InvalidIndex), "{text:?}");
        }
    }

    #[test]
    fn a_later_epoch_is_greater_but_covers_nothing() {
        assert!(Index::opening(10) > Index::new(9, 500));
        assert!(!Index::new(10, 600).covers(Index::new(9, 500)));
        assert!(Index::new(9, 500).covers(Index::new(9, 500)));
    }
}
