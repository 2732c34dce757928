//! A thread that does all of a journal's slow work, so that an append is one write and one fsync.
//!
//! It prepares spare segments under their future names, recycles or deletes those that are no
//! longer needed, and syncs the mark.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::path::PathBuf;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};
use std::{io, mem};

use parking_lot::{Condvar, Mutex};

use super::{Limits, segment};
use crate::store::files;

/// How long the mark on disk may lag, apart from the time that its own fsync takes.
const MARK_INTERVAL: Duration = Duration::from_millis(200);
/// Once no spare has been taken for this long, all but one are deleted.
const IDLE_TIME: Duration = Duration::from_secs(20);

/// A segment's file, with a name that is on disk.
pub struct Spare {
    pub number: u64,
    pub file: File,
    pub length: u64,
}

#[derive(Default)]
struct Orders {
    spares: VecDeque<Spare>,
    /// How many zeros a new spare is to hold, if one is wanted.
    wanted_bytes: Option<u64>,
    spare_taken: bool,
    first_needed: u64,
    mark_changed: bool,
    stop: bool,
    /// Why the thread has ended early.
    failure: Option<io::Error>,
}

#[derive(Default)]
struct Shared {
    orders: Mutex<Orders>,
    changed: Condvar,
}

pub struct Keeper {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

impl Keeper {
    /// The segments from `first` to `last` exist, and no others.
    pub fn start(
        path: PathBuf,
        limits: Limits,
        mark: File,
        first: u64,
        last: u64,
    ) -> io::Result<Self> {
        let shared = Arc::<Shared>::default();
        let worker = Worker { shared: shared.clone(), path, limits, mark, first, next: last + 1 };
        let thread = thread::Builder::new().name("journal".into()).spawn(move || worker.run())?;
        Ok(Self { shared, thread: Some(thread) })
    }

    pub fn take_spare(&self) -> Option<Spare> {
        let mut orders = self.shared.orders.lock();
        orders.spare_taken = true;
        orders.spares.pop_front()
    }

    /// Does nothing if there is a spare already.
    pub fn want_spare(&self, zeroed_bytes: u64) {
        let mut orders = self.shared.orders.lock();
        if orders.spares.is_empty() && orders.wanted_bytes.is_none() {
            orders.wanted_bytes = Some(zeroed_bytes);
            self.shared.changed.notify_one();
        }
    }

    #[cfg(test)]
    pub fn is_preparing(&self) -> bool {
        self.shared.orders.lock().wanted_bytes.is_some()
    }

    pub fn release_before(&self, segment: u64) {
        self.shared.orders.lock().first_needed = segment;
        self.shared.changed.notify_one();
    }

    /// Fails if the thread has, which is how its errors reach the journal's owner.
    pub fn on_mark_changed(&self) -> io::Result<()> {
        let mut orders = self.shared.orders.lock();
        orders.mark_changed = true;
        orders.failure.take().map_or(Ok(()), Err)
    }
}

impl Drop for Keeper {
    fn drop(&mut self) {
        self.shared.orders.lock().stop = true;
        self.shared.changed.notify_one();
        self.thread.take().map(JoinHandle::join);
    }
}

struct Worker {
    shared: Arc<Shared>,
    path: PathBuf,
    limits: Limits,
    mark: File,
    /// The oldest segment that exists.
    first: u64,
    /// The number of the next spare.
    next: u64,
}

impl Worker {
    fn run(mut self) {
        let failure = self.work().err();
        self.shared.orders.lock().failure = failure;
    }

    fn work(&mut self) -> io::Result<()> {
        let (shared, mut marked_at, mut busy_at) =
            (self.shared.clone(), Instant::now(), Instant::now());
        loop {
            let mut orders = shared.orders.lock();
            if mem::take(&mut orders.spare_taken) {
                busy_at = Instant::now();
            }
            if orders.mark_changed && (orders.stop || marked_at.elapsed() >= MARK_INTERVAL) {
                orders.mark_changed = false;
                drop(orders);
                self.mark.sync_data()?;
                marked_at = Instant::now();
            } else if self.first < orders.first_needed {
                let spare_bytes = orders.spares.iter().map(|spare| spare.length).sum();
                drop(orders);
                self.release_first(spare_bytes)?;
            } else if orders.stop {
                return Ok(());
            } else if let Some(zeroed_bytes) = orders.wanted_bytes {
                drop(orders);
                let file = File::create_new(segment::path(&self.path, self.next))?;
                segment::write_zeros(&file, 0, zeroed_bytes)?;
                self.offer(file, zeroed_bytes)?;
            } else if orders.spares.len() > 1 && busy_at.elapsed() >= IDLE_TIME {
                orders.spares.pop_back();
                drop(orders);
                self.next -= 1;
                fs::remove_file(segment::path(&self.path, self.next))?;
            } else {
                let left = MARK_INTERVAL.checked_sub(marked_at.elapsed());
                shared.changed.wait_for(&mut orders, left.unwrap_or(MARK_INTERVAL));
            }
        }
    }

    /// One at a time, each synced: a crash that kept an older segment and not a newer one would
    /// leave a gap, which is damage.
    fn release_first(&mut self, spare_bytes: u64) -> io::Result<()> {
        let old = segment::path(&self.path, self.first);
        self.first += 1;
        let (length, usual) = (fs::metadata(&old)?.len(), self.limits.segment_bytes);
        if spare_bytes < self.limits.spare_bytes && (usual / 2..=usual * 2).contains(&length) {
            let new = segment::path(&self.path, self.next);
            fs::rename(&old, &new)?;
            return self.offer(File::options().write(true).open(new)?, length);
        }
        fs::remove_file(old)?;
        files::sync_directory(&self.path)
    }

    fn offer(&mut self, file: File, length: u64) -> io::Result<()> {
        files::sync_directory(&self.path)?;
        let mut orders = self.shared.orders.lock();
        orders.spares.push_back(Spare { number: self.next, file, length });
        orders.wanted_bytes = None;
        self.next += 1;
        Ok(())
    }
}
