//! The replica behind its one lock, and all that follows from each event: posting, sending and waking.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::sync::futures::Notified;

use super::blocked::BlockedClients;
use super::clean_reads::Board;
use super::clock;
use super::waiters::Waiters;
use crate::cad::{Batch, Footprint, Message, NodeId, Progress, Replica, Time, Wait};
use crate::peer::Links;
use crate::raft::Host;
use crate::support::metrics::METRICS;
use crate::types::Index;

struct Guarded {
    replica: Replica,
    progress: Progress,
    /// When the next tick and the next batch are due.
    due_at: [Time; 2],
    /// The highest pending write that is marked on the board.
    posted_index: Index,
}

pub struct SharedReplica {
    guarded: Mutex<Guarded>,
    links: Links<Message, ()>,
    /// Second connections, which the leases' thread serves.
    lease_links: Links<Message, ()>,
    waiters: Waiters,
    /// These are rung when a tick, or a batch, is due earlier than the replica last said.
    pub tick_alarm: Notify,
    pub cut_alarm: Notify,
    pub blocked: BlockedClients,
    pub board: Board,
}

impl SharedReplica {
    pub fn new(
        replica: Replica,
        links: Links<Message, ()>,
        lease_links: Links<Message, ()>,
    ) -> Self {
        let (progress, due_at, posted_index) = Default::default();
        let guarded = Guarded { replica, progress, due_at, posted_index };
        let (waiters, tick_alarm, cut_alarm, blocked, board) = Default::default();
        Self {
            guarded: guarded.into(),
            links,
            lease_links,
            waiters,
            tick_alarm,
            cut_alarm,
            blocked,
            board,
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
        // Before the messages: one may say that this node has stopped serving reads.
        self.post(&mut guarded, now);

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
            self.waiters.wake(|wait| progress.may_end(&earlier, wait));
        }
        outcome
    }

    /// A new mark that is no higher than `posted_index` is of an earlier epoch, which the floor covers.
    fn post(&self, Guarded { replica, posted_index, .. }: &mut Guarded, now: Time) {
        for (index, address) in replica.marks_beyond(*posted_index) {
            self.board.mark(index, address);
            *posted_index = index.max(*posted_index);
        }
        self.board.post(now, replica.floor(), replica.read_permit(now));
    }

    /// See [`Replica::on_forwarded`].
    pub fn on_forwarded(&self, index: Index, footprint: Footprint) {
        self.update(|replica, _| {
            if let Footprint::Addresses(addresses) = &footprint {
                addresses.iter().for_each(|address| self.board.mark(index, address));
            }
            replica.on_forwarded(index, footprint);
        });
    }

    /// Ends at the next progress of this kind, or the next tick. Called inside [`Self::update`],
    /// it misses nothing that follows the decision to wait.
    pub fn progress(&self, wait: Wait) -> Notified<'_> {
        self.waiters.direct(wait)
    }

    /// The same for a client's request, of which many may wait at once.
    pub fn progress_for_client(&self, wait: Wait) -> Notified<'_> {
        self.waiters.relayed(wait)
    }

    /// Runs on the clients' threads.
    pub async fn wake_clients(self: Arc<Self>) {
        self.waiters.relay().await;
    }

    /// Whether the connection to a peer has closed, and no new one has been made.
    pub fn has_lost(&self, peer: NodeId) -> bool {
        !self.lease_links.is_up(peer)
    }

    pub fn wake_all(&self) {
        self.waiters.wake(|_| true);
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
