//! Decides when the log has outgrown its retention.

use std::collections::VecDeque;
use std::ops::Range;

/// The log's size on disk, in runs of entries, so that the record of it stays small.
pub struct Sizes {
    /// The last slot of each run, and its bytes.
    runs: VecDeque<(u64, u64)>,
    retention_bytes: u64,
}

impl Sizes {
    pub fn new(retention_bytes: u64) -> Self {
        Self { runs: VecDeque::new(), retention_bytes }
    }

    pub fn add(&mut self, slot: u64, bytes: u64) {
        match self.runs.back_mut() {
            Some(run) if run.1 <= self.retention_bytes / 8 => *run = (slot, run.1 + bytes),
            _ => self.runs.push_back((slot, bytes)),
        }
    }

    /// Forgets the runs that end outside `slots`.
    pub fn keep(&mut self, slots: Range<u64>) {
        self.runs.retain(|run| slots.contains(&run.0));
    }

    pub fn backlog(&self, slot: u64) -> u64 {
        let later = self.runs.iter().rev().take_while(|run| run.0 > slot).map(|run| run.1);
        later.sum::<u64>().saturating_sub(self.retention_bytes.saturating_mul(2))
    }

    pub fn excess(&self) -> Option<u64> {
        let mut kept = 0;
        let mut old = self.runs.iter().rev().skip_while(|(_, bytes)| {
            let needed = kept < self.retention_bytes;
            kept += bytes;
            needed
        });
        let (slot, bytes) = *old.next()?;
        // Each purge costs a checkpoint, so it waits until it is worth one.
        (bytes + old.map(|run| run.1).sum::<u64>() >= self.retention_bytes).then_some(slot)
    }
}
