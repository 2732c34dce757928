//! The latest requests that took this node long, of both protocols.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use parking_lot::Mutex;

use super::User;

const DEFAULT_CAPACITY: usize = 128;
pub const MAX_CAPACITY: usize = 1024;
/// An entry keeps as much of a request as Redis's does.
const MAX_WORDS: usize = 32;
const MAX_WORD_BYTES: usize = 128;

pub struct SlowLog {
    /// `u64::MAX` turns the log off.
    threshold_micros: AtomicU64,
    entries: Mutex<Entries>,
}

struct Entries {
    /// Each with its number. The newest is first.
    list: VecDeque<(u64, Arc<SlowRequest>)>,
    next_number: u64,
    capacity: usize,
}

pub struct SlowRequest {
    pub ended_at: SystemTime,
    pub timing: Timing,
    /// A command and its arguments, or a method and a path.
    pub words: Vec<Bytes>,
    pub caller: Caller,
}

#[derive(Clone, Copy)]
pub struct Timing {
    pub total: Duration,
    /// The part of that in which the request waited for writes to reach the disks.
    pub durability_wait: Duration,
}

/// Where a request came from.
#[derive(Clone)]
pub struct Caller {
    pub user: Arc<str>,
    pub address: SocketAddr,
    /// From `CLIENT SETNAME`.
    pub name: Option<Bytes>,
}

impl SlowLog {
    pub fn new(threshold: Duration) -> Self {
        let entries = Entries { list: VecDeque::new(), next_number: 0, capacity: DEFAULT_CAPACITY };
        Self { threshold_micros: (threshold.as_micros() as u64).into(), entries: entries.into() }
    }

    pub fn is_slow(&self, timing: Timing) -> bool {
        timing.total.as_micros() >= self.threshold_micros.load(Relaxed).into()
    }

    /// `None` if the log is off.
    pub fn threshold_micros(&self) -> Option<u64> {
        Some(self.threshold_micros.load(Relaxed)).filter(|&it| it < u64::MAX)
    }

    pub fn set_threshold_micros(&self, micros: Option<u64>) {
        self.threshold_micros.store(micros.unwrap_or(u64::MAX), Relaxed);
    }

    pub fn capacity(&self) -> usize {
        self.entries.lock().capacity
    }

    pub fn set_capacity(&self, capacity: usize) {
        let mut entries = self.entries.lock();
        entries.capacity = capacity;
        entries.list.truncate(capacity);
    }

    pub fn add(&self, timing: Timing, caller: &Caller, name: &str, arguments: &[impl AsRef<[u8]>]) {
        let (ended_at, words) = (SystemTime::now(), abridge(name, arguments));
        let request = Arc::new(SlowRequest { ended_at, timing, words, caller: caller.clone() });
        let Entries { list, next_number, capacity } = &mut *self.entries.lock();
        list.push_front((*next_number, request));
        list.truncate(*capacity);
        *next_number += 1;
    }

    /// The newest first. A request shows keys and values, so a user sees only its own, unless it administers.
    pub fn seen_by(&self, user: &User) -> Vec<(u64, Arc<SlowRequest>)> {
        let entries = self.entries.lock();
        entries.list.iter().filter(|(_, it)| user.oversees(&it.caller.user)).cloned().collect()
    }

    pub fn clear(&self) {
        self.entries.lock().list.clear();
    }
}

/// Copies, since a slice would keep all of a large request in memory.
fn abridge(name: &str, arguments: &[impl AsRef<[u8]>]) -> Vec<Bytes> {
    let shorten = |word: &[u8]| match word.split_at_checked(MAX_WORD_BYTES) {
        Some((start, rest @ [_, ..])) => {
            [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat().into()
        }
        _ => Bytes::copy_from_slice(word),
    };
    let kept = if arguments.len() < MAX_WORDS { arguments.len() } else { MAX_WORDS - 2 };
    let (shown, rest) = arguments.split_at(kept);
    let words = [name.as_bytes()].into_iter().chain(shown.iter().map(AsRef::as_ref)).map(shorten);
    let note = (!rest.is_empty()).then(|| format!("... ({} more arguments)", rest.len()).into());
    words.chain(note).collect()
}
