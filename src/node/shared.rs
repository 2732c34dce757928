//! The replica behind its one lock, and the waking of those who wait for it.

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::sync::futures::Notified;

use super::blocked::BlockedClients;
use super::clock;
use crate::cad::{Batch, Message, NodeId, Progress, Replica, Time, Wait};
use crate::peer::Links;
use crate::raft::Host;
use crate::support::metrics::METRICS;

const WAITS: [Wait; 6] =
    [Wait::Durable, Wait::Settled, Wait::Majority, Wait::Room, Wait::Leadership, Wait::Turn];

struct Guarded {
    replica: Replica,
    progress: Progress,
    /// When the next tick and the next batch are due.
    due_at: [Time; 2],
}

pub struct SharedReplica {
    guarded: Mutex<Guarded>,
    links: Links<Message, ()>,
    /// Second connections, which the leases' thread serves.
    lease_links: Links<Message, ()>,
    waiters: [Notify; WAITS.len()],
    /// These are rung when a tick, or a batch, is due earlier than the replica last said.
    pub tick_alarm: Notify,
    pub cut_alarm: Notify,
    pub blocked: BlockedClients,
}

impl SharedReplica {
    pub fn new(
        replica: Replica,
        links: Links<Message, ()>,
        lease_links: Links<Message, ()>,
    ) -> Self {
        let guarded = Guarded { replica, progress: Progress::default(), due_at: [Time::ZERO; 2] };
        let (waiters, tick_alarm, cut_alarm, blocked) = Default::default();
        Self {
            guarded: guarded.into(),
            links,
            lease_links,
            waiters,
            tick_alarm,
            cut_alarm,
            blocked,
        }
    }

    pub fn update<T>(&self, event: impl FnOnce(&mut Replica, Time) -> T) -> T {
        self.update_over(&self.links, event)
    }

    /// For a look that changes nothing, and needs no clock.
    pub fn inspect<T>(&self, look: impl FnOnce(&Replica) -> T) -> T {
        look(&self.guarded.lock().replica)
    }

    /// For the leases' thread, whose messages must not wait for Raft's.
    pub fn update_leases<T>(&self, event: impl FnOnce(&mut Replica, Time) -> T) -> T {
        self.update_over(&self.lease_links, event)
    }

    fn update_over<T>(
        &self,
        links: &Links<Message, ()>,
        event: impl FnOnce(&mut Replica, Time) -> T,
    ) -> T {
        let mut guarded = self.guarded.lock();
        // Read under the lock: a time from before the wait for it could extend a lease.
        let now = clock::now();
        let outcome = event(&mut guarded.replica, now);

        for (to, message) in guarded.replica.messages() {
            links.tell(to, &message);
        }
        let (progress, due_at) =
            (guarded.replica.progress(now), [guarded.replica.tick_at(), guarded.replica.cut_at()]);
        let earlier = std::mem::replace(&mut guarded.progress, progress);
        let was_due_at = std::mem::replace(&mut guarded.due_at, due_at);
        drop(guarded);

        for (at, alarm) in [&self.tick_alarm, &self.cut_alarm].into_iter().enumerate() {
            if due_at[at] < was_due_at[at] {
                alarm.notify_one();
            }
        }
        if progress != earlier {
            if progress.lease_lapsed_since(&earlier) {
                METRICS.lease_lapses.inc();
            }
            for wait in WAITS.into_iter().filter(|&wait| progress.may_end(&earlier, wait)) {
                self.waiters[wait as usize].notify_waiters();
            }
        }
        outcome
    }

    /// Ends at the next progress of this kind, or the next tick. Called inside [`Self::update`],
    /// it misses nothing that follows the decision to wait.
    pub fn progress(&self, wait: Wait) -> Notified<'_> {
        self.waiters[wait as usize].notified()
    }

    /// Whether the connection to a peer has closed, and no new one has been made.
    pub fn has_lost(&self, peer: NodeId) -> bool {
        !self.lease_links.is_up(peer)
    }

    pub fn wake_all(&self) {
        self.waiters.iter().for_each(Notify::notify_waiters);
    }
}

impl Host for SharedReplica {
    fn now(&self) -> Time {
        clock::now()
    }

    fn dispatch(&self, event: &mut dyn FnMut(&mut Replica, Time)) {
        self.update(event);
    }

    fn after_apply(&self, batch: Option<&Batch>) {
        self.blocked.on_applied(batch);
    }
}
