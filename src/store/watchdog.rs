//! Times the log's writes. A node with a hung disk still looks alive to its peers: as leader it
//! would keep the cluster from taking writes, and as follower from purging its log.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};
use std::{io, thread};

use crate::support::exit::halt;
use crate::support::metrics::METRICS;

const SLOW_WRITE: Duration = Duration::from_millis(150);
const WARNING_INTERVAL: Duration = Duration::from_secs(60);
/// Below the time in which Raft's ticks would fill its queue behind a vote, and deadlock it.
const HUNG_SECONDS: u32 = 20;

pub struct Watchdog {
    /// Zero between writes. Counted in wake-ups, so that a pause of the process is not a hang.
    seconds: Arc<AtomicU32>,
    warned_at: Option<Instant>,
}

impl Watchdog {
    pub fn start() -> io::Result<Self> {
        let seconds = Arc::new(AtomicU32::new(0));
        let watched = Arc::downgrade(&seconds);
        thread::Builder::new().name("watchdog".into()).spawn(move || {
            while let Some(seconds) = watched.upgrade() {
                let count = |seconds| (seconds > 0).then_some(seconds + 1);
                let counted = seconds.fetch_update(Ordering::Relaxed, Ordering::Relaxed, count);
                if counted.is_ok_and(|seconds| seconds > HUNG_SECONDS) {
                    halt(format_args!("the disk has not finished a write in {HUNG_SECONDS}s"));
                }
                thread::sleep(Duration::from_secs(1));
            }
        })?;
        Ok(Self { seconds, warned_at: None })
    }

    pub fn watch<T>(&mut self, write: impl FnOnce() -> T) -> T {
        let start = Instant::now();
        self.seconds.store(1, Ordering::Relaxed);
        let outcome = write();
        self.seconds.store(0, Ordering::Relaxed);

        let took = start.elapsed();
        METRICS.fsync_seconds.observe(took.as_secs_f64());
        if took >= SLOW_WRITE && self.warned_at.is_none_or(|at| at.elapsed() >= WARNING_INTERVAL) {
            self.warned_at = Some(start);
            tracing::warn!(
                "an fsync took {took:.0?}; if that is usual, --election-timeout should be several \
                 times as long"
            );
        }
        outcome
    }
}
