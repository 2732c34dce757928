//! SCAN's cursors. Clients take one for a number, which cannot hold a key, so the node that
//! gives one out remembers where it stands. Any other node asks that one.

use std::collections::VecDeque;

use parking_lot::Mutex;

use crate::types::Key;

const MAX_WEIGHT: usize = 8 << 20;

struct Recent {
    /// That of the oldest. The others count on from it.
    first: u64,
    last_keys: VecDeque<Key>,
    weight: usize,
}

/// Shared by all connections, since a pool may go on with a scan on another.
pub struct Cursors(Mutex<Recent>);

impl Default for Cursors {
    fn default() -> Self {
        // Random, so that no two nodes or runs give out the same; and small enough for JavaScript's numbers.
        let first = fastrand::u64(1..1 << 52);
        Self(Mutex::new(Recent { first, last_keys: VecDeque::new(), weight: 0 }))
    }
}

impl Cursors {
    pub fn issue(&self, last_key: Key) -> u64 {
        let weigh = |key: &Key| 64 + key.as_bytes().len();
        let mut recent = self.0.lock();
        recent.weight += weigh(&last_key);
        recent.last_keys.push_back(last_key);
        while recent.weight > MAX_WEIGHT
            && let Some(oldest) = recent.last_keys.pop_front()
        {
            (recent.first, recent.weight) = (recent.first + 1, recent.weight - weigh(&oldest));
        }
        recent.first + recent.last_keys.len() as u64 - 1
    }

    pub fn last_key(&self, cursor: u64) -> Option<Key> {
        let recent = self.0.lock();
        recent.last_keys.get(usize::try_from(cursor.checked_sub(recent.first)?).ok()?).cloned()
    }
}
