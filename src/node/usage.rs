//! What a node holds, for the metrics.

use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::time::timeout;
use tracing::warn;

use super::Node;
use crate::data::Census;
use crate::data::catalog::Location;
use crate::store::{Error, Frozen};
use crate::types::Database;

/// A survey is used again until it is this many times as old as it took, so that no rate of scraping
/// can take much of the processor.
const REUSE_FACTOR: u32 = 50;
/// The other metrics matter most when the disk hangs, and must not wait for it.
const PATIENCE: Duration = Duration::from_millis(500);
const MAX_AGE: Duration = Duration::from_secs(300);

/// The figures for which the node must read its disk.
#[derive(Clone)]
pub struct Survey {
    /// `None` if the state is damaged.
    pub keys: Option<KeyCounts>,
    pub data_bytes: u64,
    /// Of the file system that has the data directory: its size, and the room that is left.
    pub file_system_bytes: Option<(u64, u64)>,
    ended_at: Instant,
    lifetime: Duration,
}

#[derive(Clone)]
pub struct KeyCounts {
    pub databases: Vec<(Database, Census)>,
    /// Keys that are past their deadline, and not yet deleted. The count stops at 10,000.
    pub overdue: usize,
}

#[derive(Default)]
pub struct Surveys {
    last: Mutex<Option<Survey>>,
    /// Held by the one survey that is under way.
    turn: Arc<tokio::sync::Mutex<()>>,
}

impl Node {
    /// The weight of the records in the cache, and the most that it takes.
    pub fn cache_bytes(&self) -> (u64, u64) {
        self.state.cache_bytes()
    }

    pub fn blocked_clients(&self) -> usize {
        self.replica.blocked.count()
    }

    /// If a new survey takes too long, this returns the last one, and the new one goes on for the next caller.
    pub async fn survey(self: &Arc<Self>) -> Option<Survey> {
        let last = || self.surveys.last.lock().clone();
        let renewing = async {
            let (turn, node) = (self.surveys.turn.clone().lock_owned().await, self.clone());
            let work = move |state: &Frozen| {
                let (survey, _turn) = (node.take_survey(state), turn);
                *node.surveys.last.lock() = Some(survey);
            };
            if last().is_none_or(|it| it.ended_at.elapsed() >= it.lifetime) {
                self.state.freeze(work).await;
            }
        };
        let _ = timeout(PATIENCE, renewing).await;
        last().filter(|it| it.ended_at.elapsed() <= MAX_AGE)
    }

    fn take_survey(&self, state: &Frozen) -> Survey {
        let (began, path) = (Instant::now(), &self.settings.data_dir);
        // Damage stops the node only if a request needs the damaged block.
        let keys = self
            .count_keys(state)
            .inspect_err(|error| warn!("cannot count the keys: {error}"))
            .ok();
        let (file_system, data_bytes) = (rustix::fs::statvfs(path).ok(), bytes_below(path));
        let file_system_bytes =
            file_system.map(|it| (it.f_blocks * it.f_frsize, it.f_bavail * it.f_frsize));
        let lifetime = (began.elapsed() * REUSE_FACTOR).min(MAX_AGE / 2);
        Survey { keys, data_bytes, file_system_bytes, ended_at: Instant::now(), lifetime }
    }

    fn count_keys(&self, state: &Frozen) -> Result<KeyCounts, Error> {
        let (mut databases, mut expiring) = (Vec::new(), Vec::new());
        for database in Database::all() {
            let location = self.state.in_catalog(&Location::address(database));
            let space = Location::new(database, location.as_ref()).space;
            let census = state.try_census(space)?;
            expiring.extend((census.expiring > 0).then_some(space));
            databases.push((database, census));
        }
        Ok(KeyCounts {
            databases,
            overdue: state.count_overdue(&expiring, self.status().cluster_time)?,
        })
    }
}

/// Passes over what cannot be read, since RocksDB deletes files meanwhile.
fn bytes_below(directory: &Path) -> u64 {
    let size = |entry: fs::DirEntry| {
        let facts = entry.metadata().ok()?;
        Some(if facts.is_dir() { bytes_below(&entry.path()) } else { facts.len() })
    };
    fs::read_dir(directory).into_iter().flatten().flatten().filter_map(size).sum()
}
