//! One test's share of the machine: a directory, some ports and a turn on the processors.

use std::path::PathBuf;
use std::{fs, thread};

use parking_lot::{Condvar, Mutex};
use tempfile::TempDir;

use super::ports::Ports;

/// Clusters that may run at once. Leases run on real time, so a starved node looks like a dead one.
const SLOTS: usize = 4;

const LOG_LINES_SHOWN: usize = 100;

/// Must outlive the processes that use it.
pub struct Sandbox {
    pub ports: Ports,
    directory: TempDir,
    _permit: Permit,
}

impl Sandbox {
    pub fn shared() -> Self {
        Self::with(Permit::acquire(1))
    }

    /// Waits until no other test of this binary runs a process, and keeps it so.
    pub fn exclusive() -> Self {
        Self::with(Permit::acquire(SLOTS))
    }

    /// For a program that decides by itself how many clusters to run.
    pub(super) fn unmetered() -> Self {
        Self::with(Permit { slots: 0 })
    }

    fn with(permit: Permit) -> Self {
        Self {
            ports: Ports::claim(),
            directory: TempDir::with_prefix("ratchet-test-").unwrap(),
            _permit: permit,
        }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    fn print_logs(&self) {
        let entries = fs::read_dir(&self.directory).into_iter().flatten();
        let mut paths: Vec<_> = entries.flatten().map(|entry| entry.path()).collect();
        paths.retain(|path| path.extension().is_some_and(|it| it == "stderr"));
        paths.sort();
        for path in paths {
            let log = fs::read_to_string(&path).unwrap_or_default();
            let skipped = log.lines().count().saturating_sub(LOG_LINES_SHOWN);
            eprintln!("---- {}, from line {}", path.display(), skipped + 1);
            for line in log.lines().skip(skipped) {
                eprintln!("{line}");
            }
        }
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        if thread::panicking() {
            self.print_logs();
        }
    }
}

static FREE_SLOTS: Mutex<usize> = Mutex::new(SLOTS);
static SLOTS_FREED: Condvar = Condvar::new();

struct Permit {
    slots: usize,
}

impl Permit {
    fn acquire(slots: usize) -> Self {
        // Only the head of the queue waits for slots, or small requests would starve a large one.
        static QUEUE: Mutex<()> = Mutex::new(());
        let _head = QUEUE.lock();
        let mut free = FREE_SLOTS.lock();
        SLOTS_FREED.wait_while(&mut free, |free| *free < slots);
        *free -= slots;
        Self { slots }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        *FREE_SLOTS.lock() += self.slots;
        SLOTS_FREED.notify_one();
    }
}
