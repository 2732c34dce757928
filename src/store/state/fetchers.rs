//! The threads that read records from the database for commands.
//!
//! Waking a thread costs more than a read that the page cache serves. So the fetches of all
//! connections queue for one thread, and others join in only while the queue is slow to move, as it is
//! when reads really go to the disk.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::oneshot;
use tokio::time::timeout;

use crate::store::{Error, OrHalt};

/// Longer than a read from memory takes, and shorter than one from a disk.
const SLOW: Duration = Duration::from_micros(80);
/// A waiting caller checks this often whether to add a thread, in case its fetch is queued behind a slow one.
const CHECK_INTERVAL: Duration = Duration::from_millis(2);
const MAX_THREADS: usize = 16;

type Fetch = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct Queue {
    /// At most one for each request, which stays here a moment longer if the request is dropped.
    waiting: VecDeque<Fetch>,
    threads: usize,
    /// When a fetch was last begun, or a thread added.
    moved_at: Option<Instant>,
}

#[derive(Clone, Default)]
pub struct Fetchers(Arc<Mutex<Queue>>);

impl Fetchers {
    /// Stops the node if `work` fails.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T, Error> + Send + 'static,
    ) -> T {
        let (sender, mut fetched) = oneshot::channel();
        self.submit(Box::new(move || {
            if !sender.is_closed() {
                let _ = sender.send(work().or_halt());
            }
        }));
        loop {
            match timeout(CHECK_INTERVAL, &mut fetched).await {
                Ok(result) => return result.expect("a thread ends only once the queue is empty"),
                Err(_) => self.add_thread_if_needed(self.0.lock()),
            }
        }
    }

    fn submit(&self, fetch: Fetch) {
        let mut queue = self.0.lock();
        queue.waiting.push_back(fetch);
        self.add_thread_if_needed(queue);
    }

    fn add_thread_if_needed(&self, mut queue: MutexGuard<Queue>) {
        let is_slow = || queue.moved_at.is_none_or(|at| at.elapsed() >= SLOW);
        let has_too_few = queue.threads == 0 || (queue.threads < MAX_THREADS && is_slow());
        if has_too_few && !queue.waiting.is_empty() {
            (queue.threads, queue.moved_at) = (queue.threads + 1, Some(Instant::now()));
            drop(queue);
            let fetchers = self.clone();
            tokio::task::spawn_blocking(move || {
                while let Some(fetch) = fetchers.take() {
                    fetch();
                }
            });
        }
    }

    /// After `None`, the thread no longer counts.
    fn take(&self) -> Option<Fetch> {
        let mut queue = self.0.lock();
        let fetch = queue.waiting.pop_front();
        match fetch {
            Some(_) => queue.moved_at = Some(Instant::now()),
            None => queue.threads -= 1,
        }
        fetch
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::join_all;

    use super::*;

    #[tokio::test]
    async fn each_of_many_fetches_gets_its_own_result() {
        let fetchers = Fetchers::default();
        let results = join_all((0..1000).map(|number| fetchers.run(move || Ok(number)))).await;
        assert!(results.into_iter().eq(0..1000));
    }

    #[tokio::test]
    async fn a_fetch_that_hangs_does_not_hold_up_a_later_one() {
        let (fetchers, (release, released)) = (Fetchers::default(), std::sync::mpsc::channel());
        let hanging = fetchers.run(move || Ok(released.recv()));
        let later = fetchers.run(move || Ok(release.send("released")));
        assert_eq!(tokio::join!(hanging, later), (Ok("released"), Ok(())));
    }
}
