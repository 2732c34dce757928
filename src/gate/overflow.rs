//! Room for the connections that arrive while `--max-connections` is used up.
//!
//! Each stays just long enough to be told that the node is full, or to have one probe answered.
//! Without this, an orchestrator would restart a node for being popular, and the metrics would go
//! dark just when they are needed.
//!
//! A probe cannot be told from other connections until its request has been read. So a newcomer is
//! always let in, and if the room is full, it evicts the connection that has the least to lose.
//! Turning newcomers away instead would let idle connections fill this room too.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use prometheus::IntCounter;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::sync::CancellationToken;
use tracing::warn;

use crate::support::metrics::{METRICS, register};

const SEATS: usize = 64;
const WARNING_INTERVAL: Duration = Duration::from_secs(60);

static REFUSED: LazyLock<IntCounter> = LazyLock::new(|| {
    let help = "Connections that were turned away because --max-connections was used up.";
    register(&METRICS.registry, IntCounter::new("ratchet_connections_refused_total", help))
});

pub struct Overflow {
    max_connections: usize,
    seats: Arc<Semaphore>,
    room: Mutex<Room>,
}

#[derive(Default)]
struct Room {
    /// By order of arrival.
    occupants: BTreeMap<u64, Occupant>,
    arrivals: u64,
    warned_at: Option<Instant>,
}

struct Occupant {
    stage: Stage,
    eviction: CancellationToken,
}

/// In the order of eviction.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Stage {
    /// It has been sent its reply, and has yet to close.
    Answered,
    /// It may still turn out to be a probe.
    Unanswered,
    /// A probe that is waiting for its reply.
    Probing,
}

impl Overflow {
    pub fn new(max_connections: usize) -> Arc<Self> {
        // An alert on an increase needs the zero before it.
        LazyLock::force(&REFUSED);
        Arc::new(Self {
            max_connections,
            seats: Semaphore::new(SEATS).into(),
            room: Mutex::default(),
        })
    }

    /// If the room is full, waits until an evicted connection is closed, which bounds the open files.
    pub async fn seat(self: &Arc<Self>) -> Seat {
        // The occupants get a turn first, or a burst of connections could evict a probe unread.
        tokio::task::yield_now().await;
        if self.seats.available_permits() == 0 {
            self.room.lock().evict_one();
        }
        let permit = self.seats.clone().acquire_owned().await.expect("it is never closed");
        let (mut room, eviction) = (self.room.lock(), CancellationToken::new());
        if room.warned_at.is_none_or(|at| at.elapsed() >= WARNING_INTERVAL) {
            room.warned_at = Some(Instant::now());
            warn!(
                "all {} client connections are in use, so new ones are refused, except for health \
                 checks and metrics; close idle ones, or raise --max-connections",
                self.max_connections
            );
        }
        room.arrivals += 1;
        let number = room.arrivals;
        let occupant = Occupant { stage: Stage::Unanswered, eviction: eviction.clone() };
        room.occupants.insert(number, occupant);
        Seat { overflow: self.clone(), number, eviction, counted: false.into(), _permit: permit }
    }
}

impl Room {
    /// Takes the oldest occupant of the first [`Stage`] that has any.
    fn evict_one(&self) {
        let staying = self.occupants.values().filter(|it| !it.eviction.is_cancelled());
        if let Some(occupant) = staying.min_by_key(|it| it.stage) {
            occupant.eviction.cancel();
        }
    }
}

/// One connection's place in the overflow.
pub struct Seat {
    overflow: Arc<Overflow>,
    number: u64,
    pub(super) eviction: CancellationToken,
    /// Whether the connection is known to be a probe, or has been counted as refused.
    counted: AtomicBool,
    _permit: OwnedSemaphorePermit,
}

impl Seat {
    /// Notes that the connection is a probe, and so the last to be evicted.
    pub fn keep_for_probe(&self) {
        self.counted.store(true, Relaxed);
        self.set_stage(Stage::Probing);
    }

    /// Notes that the connection has been sent its reply. It then has nothing to lose, so it is evicted
    /// before any connection that is still waiting.
    pub(super) fn on_answered(&self) {
        self.set_stage(Stage::Answered);
    }

    fn set_stage(&self, stage: Stage) {
        if let Some(occupant) = self.overflow.room.lock().occupants.get_mut(&self.number) {
            occupant.stage = stage;
        }
    }

    pub fn count_as_refused(&self) {
        if !self.counted.swap(true, Relaxed) {
            REFUSED.inc();
        }
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        // A connection that never said what it wanted.
        self.count_as_refused();
        self.overflow.room.lock().occupants.remove(&self.number);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn answered_connections_are_evicted_first_and_probes_last() {
        let overflow = Overflow::new(1);
        let mut seats = Vec::new();
        for _ in 0..5 {
            seats.push(overflow.seat().await);
        }
        seats[0].keep_for_probe();
        seats[3].keep_for_probe();
        seats[3].on_answered();
        seats[4].on_answered();

        for next in [3, 4, 1, 2, 0] {
            assert!(!seats[next].eviction.is_cancelled(), "{next}");
            overflow.room.lock().evict_one();
            assert!(seats[next].eviction.is_cancelled(), "{next}");
        }
    }
}
