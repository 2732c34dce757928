//! One test's share of the machine: a directory, some ports and a turn on the processors.

use std::cell::RefCell;
use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::{fs, thread};

use parking_lot::{Condvar, Mutex};
use tempfile::TempDir;

use super::ports::Ports;

/// Tests that may run processes at once. Leases run on real time, so a starved node looks like a dead one.
const SLOTS: usize = 4;

const LOG_LINES_SHOWN: usize = 100;

/// Must outlive the processes that use it.
pub struct Sandbox {
    pub ports: Ports,
    directory: TempDir,
    _permit: Arc<Permit>,
}

impl Sandbox {
    pub fn shared() -> Self {
        Self::with(Permit::of_this_test(1))
    }

    /// Waits until no other test of this binary runs a process, and keeps it so.
    pub fn exclusive() -> Self {
        Self::with(Permit::of_this_test(SLOTS))
    }

    /// For a program that decides by itself how many clusters to run.
    pub(super) fn unmetered() -> Self {
        Self::with(Arc::new(Permit { slots: 0 }))
    }

    fn with(permit: Arc<Permit>) -> Self {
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

/// Only the head of the queue waits for slots, or small requests would starve a large one.
static QUEUE: Mutex<()> = Mutex::new(());
static FREE_SLOTS: Mutex<usize> = Mutex::new(SLOTS);
static SLOTS_FREED: Condvar = Condvar::new();

struct Permit {
    slots: usize,
}

impl Permit {
    /// All sandboxes made on one thread, and so by one test, share a permit. If a test queued for a
    /// second permit, it could wait forever behind an exclusive test that waits for its first.
    fn of_this_test(slots: usize) -> Arc<Self> {
        thread_local! {
            static HELD: RefCell<Weak<Permit>> = const { RefCell::new(Weak::new()) };
        }
        let permit =
            HELD.with_borrow(Weak::upgrade).unwrap_or_else(|| Arc::new(Self::acquire(slots)));
        assert!(
            permit.slots >= slots,
            "a test must make its exclusive sandbox before any shared one"
        );
        HELD.set(Arc::downgrade(&permit));
        permit
    }

    fn acquire(slots: usize) -> Self {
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wait_until;

    #[test]
    fn a_test_gets_its_second_sandbox_while_an_exclusive_test_waits_for_its_first() {
        let test = thread::spawn(|| {
            let first = Sandbox::shared();
            let exclusive = thread::spawn(Sandbox::exclusive);
            wait_until("the exclusive test is queued", || QUEUE.is_locked());
            drop((Sandbox::shared(), first));
            exclusive.join().unwrap();
        });
        wait_until("both tests have had their turn", || test.is_finished());
        test.join().unwrap();
    }
}
