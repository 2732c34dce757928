//! SCAN's cursors. Clients take one for a number, which cannot hold a key, so the node that
//! gives one out remembers where it stands. Any other node asks that one.

use std::collections::{HashMap, VecDeque};
use std::hash::{BuildHasher, RandomState};

use parking_lot::Mutex;

use crate::types::Key;

const MAX_WEIGHT: usize = 8 << 20;
/// Small enough for JavaScript's numbers.
const CURSOR_BITS: u32 = 52;

#[derive(Default)]
struct Recent {
    last_keys: HashMap<u64, Key>,
    /// The oldest first.
    cursors: VecDeque<u64>,
    weight: usize,
    /// A cursor is a keyed hash of a count. So no two nodes or runs give out the same, and no user can guess
    /// another's, whose place would tell of a key.
    secret: RandomState,
    count: u64,
}

/// Shared by all connections, since a pool may go on with a scan on another.
#[derive(Default)]
pub struct Cursors(Mutex<Recent>);

impl Cursors {
    pub fn issue(&self, last_key: Key) -> u64 {
        let weigh = |key: &Key| 96 + key.as_bytes().len();
        let Recent { last_keys, cursors, weight, secret, count } = &mut *self.0.lock();
        let cursor = loop {
            *count += 1;
            let cursor = secret.hash_one(*count) >> (u64::BITS - CURSOR_BITS);
            if cursor != 0 && !last_keys.contains_key(&cursor) {
                break cursor;
            }
        };
        *weight += weigh(&last_key);
        last_keys.insert(cursor, last_key);
        cursors.push_back(cursor);
        while *weight > MAX_WEIGHT
            && let Some(oldest) = cursors.pop_front()
        {
            *weight -= last_keys.remove(&oldest).as_ref().map_or(0, weigh);
        }
        cursor
    }

    pub fn last_key(&self, cursor: u64) -> Option<Key> {
        self.0.lock().last_keys.get(&cursor).cloned()
    }
}
