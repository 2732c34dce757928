//! A digest of a key's contents, by which collections of any size are compared in constant memory.

use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;

use crate::types::Kind;
use crate::wire::Element;

/// Its keys are random, so no stored data can have been made to collide.
static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);

/// Holds the sum of the elements' hashes. Redis and Ratchet give the elements of a set, a hash or a
/// sorted set in different orders, and a sum does not depend on the order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fingerprint {
    pub kind: Kind,
    elements: u64,
    sum: u64,
}

impl Fingerprint {
    pub fn of_string(value: &[u8]) -> Self {
        Self { kind: Kind::String, elements: 0, sum: HASHER.hash_one(value) }
    }

    pub fn of_empty(kind: Kind) -> Self {
        Self { kind, elements: 0, sum: 0 }
    }

    pub fn add(&mut self, mut element: Element) {
        match &mut element {
            // The source gives only idle times, from which these are never worked out the same twice.
            Element::Consumer { seen_at_ms: time, .. }
            | Element::Pending { delivered_at_ms: time, .. } => *time = 0,
            // Redis keeps the sign of a zero in some encodings, and not in others.
            Element::Member { score, .. } if score == "-0" => *score = "0".into(),
            _ => {}
        }
        let rank = (self.kind == Kind::List).then_some(self.elements);
        self.sum = self.sum.wrapping_add(HASHER.hash_one((rank, element)));
        self.elements += 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::Text;

    fn of(kind: Kind, values: &str) -> Fingerprint {
        let mut fingerprint = Fingerprint::of_empty(kind);
        values.split(' ').for_each(|it| fingerprint.add(Element::Value(Text::Plain(it.into()))));
        fingerprint
    }

    #[test]
    fn order_counts_only_in_a_list() {
        assert_eq!(of(Kind::Set, "a b"), of(Kind::Set, "b a"));
        assert_ne!(of(Kind::Set, "a bc"), of(Kind::Set, "ab c"));
        assert_ne!(of(Kind::List, "a b"), of(Kind::List, "b a"));
    }
}
