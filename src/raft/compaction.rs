//! Keeps the log between one and two times its retention.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use openraft::async_runtime::WatchReceiver;

use super::Raft;
use crate::store::Log;

const CHECK_INTERVAL: Duration = Duration::from_millis(250);

/// Counts the snapshots being sent. Their receivers will need the log from there on, and would
/// need another snapshot if it were purged meanwhile.
#[derive(Clone, Default)]
pub struct Transfers(Arc<AtomicUsize>);

pub struct Transfer(Transfers);

impl Transfers {
    pub fn begin(&self) -> Transfer {
        self.0.fetch_add(1, Ordering::Relaxed);
        Transfer(self.clone())
    }
}

impl Drop for Transfer {
    fn drop(&mut self) {
        self.0.0.fetch_sub(1, Ordering::Relaxed);
    }
}

pub async fn run(raft: Raft, log: Log, transfers: Transfers) {
    loop {
        tokio::time::sleep(CHECK_INTERVAL).await;
        let Some(excess) = log.excess() else { continue };
        if transfers.0.load(Ordering::Relaxed) > 0 {
            continue;
        }
        let (checkpoint, purged, applied) = {
            let metrics = raft.metrics();
            let metrics = metrics.borrow_watched();
            (metrics.snapshot, metrics.purged, metrics.last_applied)
        };
        // Errors mean that Raft has stopped, which the node learns elsewhere.
        if let Some(checkpoint) = checkpoint.filter(|&it| Some(it) > purged) {
            let _ = raft.trigger().purge_log(excess.min(checkpoint.index)).await;
        } else if applied > checkpoint {
            let _ = raft.trigger().snapshot().await;
        }
    }
}
