//! Wakes the tasks that wait for the replica's progress.
//!
//! Progress is made on the threads of Raft and the leases. Waking a task of another thread takes a system
//! call, and often a switch of threads, while one batch can release hundreds of clients. So a single
//! *relay* task is woken on the clients' threads, and it wakes them there.

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::AcqRel;

use tokio::sync::Notify;
use tokio::sync::futures::Notified;

use crate::cad::Wait;

const WAITS: [Wait; 6] =
    [Wait::Durable, Wait::Settled, Wait::Majority, Wait::Room, Wait::Leadership, Wait::Turn];

#[derive(Default)]
pub struct Waiters {
    direct: [Notify; WAITS.len()],
    relayed: [Notify; WAITS.len()],
    /// Sets of waits, one bit for each: those that some client is in, and those that the relay is to end.
    awaited: AtomicU8,
    due: AtomicU8,
    relay_alarm: Notify,
}

fn bit(wait: Wait) -> u8 {
    1 << wait as u8
}

impl Waiters {
    pub fn direct(&self, wait: Wait) -> Notified<'_> {
        self.direct[wait as usize].notified()
    }

    pub fn relayed(&self, wait: Wait) -> Notified<'_> {
        // In this order: a wake that takes the bit must reach this waiter.
        let notified = self.relayed[wait as usize].notified();
        self.awaited.fetch_or(bit(wait), AcqRel);
        notified
    }

    pub fn wake(&self, may_end: impl Fn(Wait) -> bool) {
        let mut ended = 0;
        for wait in WAITS.into_iter().filter(|&wait| may_end(wait)) {
            self.direct[wait as usize].notify_waiters();
            ended |= bit(wait);
        }
        let due = self.awaited.fetch_and(!ended, AcqRel) & ended;
        if due != 0 {
            self.due.fetch_or(due, AcqRel);
            self.relay_alarm.notify_one();
        }
    }

    /// Runs on the clients' threads.
    pub async fn relay(&self) {
        loop {
            self.relay_alarm.notified().await;
            let due = self.due.swap(0, AcqRel);
            for wait in WAITS.into_iter().filter(|&wait| due & bit(wait) != 0) {
                self.relayed[wait as usize].notify_waiters();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn the_relay_ends_each_wait_at_its_own_kind_of_progress() {
        let waiters = Waiters::default();
        let mut relay = pin!(waiters.relay());
        let mut waits = [Wait::Durable, Wait::Room].map(|it| Box::pin(waiters.relayed(it)));
        for (progress, expected) in [(Wait::Durable, [true, false]), (Wait::Room, [true, true])] {
            waiters.wake(|wait| wait == progress);
            relay.as_mut().now_or_never();
            assert_eq!(waits.each_mut().map(|it| it.now_or_never().is_some()), expected);
        }
    }
}
