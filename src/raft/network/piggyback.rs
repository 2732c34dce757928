//! Lets the news of a commit ride on the next entries, while those come in quick succession.
//!
//! openraft sends each follower a request without entries whenever the commit index moves. Under a
//! load of small batches those are half of all requests. Holding one back delays only the follower's
//! applying, and what waits for that: its watchers, subscribers, blocked clients and long reads.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::stream::{Fuse, Stream, StreamExt};
use tokio::time::{Instant, Sleep, sleep};

/// A stream counts as busy after this many requests with entries, each within the gap of the last.
const BUSY_RUN: u32 = 16;
const BUSY_GAP: Duration = Duration::from_millis(2);
const LONGEST_HOLD: Duration = Duration::from_millis(1);

/// Passes requests on, except those without entries that a later request soon replaces. That one
/// continues from the same entry, and has the same commit index or a later one.
pub struct Piggyback<S: Stream> {
    requests: Fuse<S>,
    has_entries: fn(&S::Item) -> bool,
    held: Option<S::Item>,
    hold: Pin<Box<Sleep>>,
    run: u32,
    entries_sent_at: Instant,
}

impl<S: Stream> Piggyback<S> {
    pub fn new(requests: S, has_entries: fn(&S::Item) -> bool) -> Self {
        let (requests, hold) = (requests.fuse(), Box::pin(sleep(Duration::ZERO)));
        Self { requests, has_entries, held: None, hold, run: 0, entries_sent_at: Instant::now() }
    }
}

impl<S: Stream<Item: Unpin> + Unpin> Stream for Piggyback<S> {
    type Item = S::Item;

    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<S::Item>> {
        let this = self.get_mut();
        while let Poll::Ready(request) = this.requests.poll_next_unpin(context) {
            let Some(request) = request else { return Poll::Ready(this.held.take()) };
            let now = Instant::now();
            if now - this.entries_sent_at > BUSY_GAP {
                this.run = 0;
            }
            if (this.has_entries)(&request) {
                (this.run, this.entries_sent_at) = (this.run.saturating_add(1), now);
            } else if this.run >= BUSY_RUN {
                if this.held.replace(request).is_none() {
                    this.hold.as_mut().reset(now + LONGEST_HOLD);
                }
                continue;
            }
            this.held = None;
            return Poll::Ready(Some(request));
        }
        if this.held.is_none() {
            return Poll::Pending;
        }
        ready!(this.hold.as_mut().poll(context));
        Poll::Ready(this.held.take())
    }
}

#[cfg(test)]
mod tests {
    use futures_util::{FutureExt, stream};

    use super::*;

    const COMMIT: &str = "commit";
    const ENTRIES: &str = "entries";

    /// What follows `run` requests with entries.
    async fn after_a_run(run: u32, then: &[&'static str]) -> impl Stream<Item = &'static str> {
        let requests = [&vec![ENTRIES; run as usize], then].concat();
        let requests = stream::iter(requests).chain(stream::pending());
        let mut passed = Piggyback::new(requests, |&request| request == ENTRIES);
        assert_eq!(passed.by_ref().take(run as usize).count().await, run as usize);
        passed
    }

    #[tokio::test(start_paused = true)]
    async fn a_commit_is_held_only_under_load_and_only_until_more_entries_or_a_moment_later() {
        let mut quiet = after_a_run(BUSY_RUN - 1, &[COMMIT]).await;
        assert_eq!(quiet.next().now_or_never(), Some(Some(COMMIT)));

        let mut busy = after_a_run(BUSY_RUN, &[COMMIT, ENTRIES, COMMIT, "later commit"]).await;
        assert_eq!(busy.next().now_or_never(), Some(Some(ENTRIES)));
        assert_eq!(busy.next().now_or_never(), None);
        assert_eq!(busy.next().await, Some("later commit"));
    }
}
