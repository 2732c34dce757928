//! The keys of the commands that say how many they have, or put some after an option.

use bytes::Bytes;

use super::arguments::lowercase;
use crate::data::canonical_integer;

/// Finds the keys that are in no fixed place. It gives none if the command is malformed.
pub type FindKeys = fn(&[Bytes]) -> &[Bytes];

/// The argument at `AT` is the number of keys, and they follow it.
pub fn counted<const AT: usize>(arguments: &[Bytes]) -> &[Bytes] {
    let count = canonical_integer(&arguments[AT]).and_then(|count| usize::try_from(count).ok());
    count.and_then(|count| arguments[AT + 1..].get(..count)).unwrap_or_default()
}

/// The key after the last `STORE` or `STOREDIST` among the options, which start at `FROM`.
pub fn stored<const FROM: usize>(arguments: &[Bytes]) -> &[Bytes] {
    let (mut options, mut target) = (&arguments[FROM..], &[][..]);
    while let [option, rest @ ..] = options {
        let operands = match &*lowercase(option) {
            "store" | "storedist" => {
                target = rest.get(..1).unwrap_or_default();
                1
            }
            "by" | "get" | "count" => 1,
            "limit" => 2,
            _ => 0,
        };
        options = rest.get(operands..).unwrap_or_default();
    }
    target
}
