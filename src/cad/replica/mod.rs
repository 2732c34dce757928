//! One node's share of the protocol. This file takes the events of Raft, the peers and the clock;
//! its neighbours take clients' requests, the wall clocks, changes of members, and the order to stop.

mod change;
mod clocks;
mod expiry;
mod permit;
mod read;
mod scan;
mod status;
mod stop;
mod succession;
mod turn;
mod write;

use std::sync::Arc;
use std::time::Duration;

pub use change::{Change, ChangeRefusal, ChangeStep, Changing};
pub use permit::ReadPermit;
pub use read::{Read, ReadRefusal, ReadStep, Seen};
pub use scan::Scan;
pub use status::{Progress, Role, Stall, Status, Wait};
pub use stop::StopStep;
pub use turn::{TurnStep, WritersTurn};
pub use write::{Acknowledgement, Decision, UpdateTooLarge, WriteStep};

use super::cluster_clock::ClusterClock;
use super::follower::Follower;
use super::forwarded::ForwardedWrites;
use super::leader::Leader;
use super::message::{Body, LeaseSession, Outbox};
use super::pending::PendingSet;
use super::read_lease::ReadLease;
use super::stall::TIMEOUTS_OF_SILENCE;
use super::wall_clocks::WallClocks;
use super::{Batch, Config, History, Message, NodeId, Report, Time, Write};
use crate::types::Index;

/// The state that outlives a role.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Common {
    pub config: Config,
    pub members_committed: bool,
    pub epoch: u64,
    /// In the log's memory.
    pub received_index: Index,
    pub persisted_index: Index,
    pub committed_index: Index,
    /// Ends at the applied index.
    pub history: History,
    pub durable_index: Index,
    pub pending: PendingSet,
    pub forwarded: ForwardedWrites,
    pub read_lease: ReadLease,
    pub wall_clocks: WallClocks,
    pub clock: ClusterClock,
    /// When this node last led, or heard from the leader.
    pub led_at: Option<Time>,
    /// Once the node is stopping, the last session in which it asked for a lease.
    pub stopping: Option<LeaseSession>,
    pub outbox: Outbox,
}

impl Common {
    /// For a write that another node sequenced, and so with no way to make its writer wait.
    fn mark(&mut self, index: Index, write: &Write) {
        self.pending.mark(index, write);
        // Only a node that is far behind holds more than a leader may.
        self.pending.shed(2 * self.config.max_pending_bytes);
    }

    /// Everything up to here is both applied and durable.
    pub fn settled_index(&self) -> Index {
        self.history.last_index().min(self.durable_index)
    }

    /// Whether no write of this epoch up to `index` can be lost any more.
    pub fn is_safe(&self, index: Index) -> bool {
        index.counter == 0 || self.committed_index.covers(index)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum State {
    Leaderless,
    Following(Follower),
    Leading(Box<Leader>),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Replica {
    common: Common,
    state: State,
    last_leader: Option<NodeId>,
    votes_from: Time,
    next_tick_at: Time,
    /// The last write that this node took as leader, until it knows what became of it.
    last_taken: Option<Index>,
}

impl Replica {
    /// Starts from what was on disk: `history` from the applied state, and the last index of the
    /// log. `vote_hold` must outlast what the previous process may have promised, and `nonce` must
    /// be random.
    pub fn new(
        now: Time,
        config: Config,
        history: History,
        logged_index: Index,
        vote_hold: Duration,
        nonce: u64,
    ) -> Self {
        let alone = config.is_alone();
        let common = Common {
            members_committed: false,
            epoch: 0,
            received_index: Index::ZERO,
            persisted_index: Index::ZERO,
            committed_index: Index::ZERO,
            history: History::default(),
            durable_index: Index::ZERO,
            pending: PendingSet::default(),
            forwarded: ForwardedWrites::default(),
            read_lease: ReadLease::new(config.mark_out_timeout, LeaseSession(nonce)),
            wall_clocks: WallClocks::new(&config, nonce),
            clock: ClusterClock::default(),
            led_at: None,
            stopping: None,
            outbox: Outbox::new(),
            config,
        };
        let votes_from = if alone { now } else { now + vote_hold };
        let (state, last_leader) = (State::Leaderless, None);
        let mut replica =
            Self { common, state, last_leader, votes_from, next_tick_at: now, last_taken: None };
        replica.hold(logged_index);
        replica.on_snapshot(history);
        replica
    }

    /// A restart forgets the promise not to vote, on which a leader's lease may still rest. Until
    /// this is true the node must neither vote nor campaign.
    pub fn may_vote(&self, now: Time) -> bool {
        now >= self.votes_from
    }

    /// A leader that has lost its majority pauses its heartbeats for four election timeouts at a
    /// time, and so does one that gives way. Otherwise the followers that it still reaches would stay
    /// loyal, and could keep the rest from electing a new leader.
    pub fn may_send_heartbeat(&self, now: Time) -> bool {
        let leaseless = now.since(self.common.led_at.unwrap_or(now));
        let pause = self.common.config.election_timeout * TIMEOUTS_OF_SILENCE;
        let turn = leaseless.as_nanos() / pause.as_nanos();
        !self.is_giving_way(now) && (turn.is_multiple_of(2) || self.leader(now).is_some())
    }

    /// While this is true the node should not try again to send entries that failed, since each try
    /// that arrives keeps a follower loyal.
    pub fn is_giving_way(&self, now: Time) -> bool {
        matches!(&self.state, State::Leading(leader) if leader.stall.is_giving_way(now))
    }

    /// A follower has accepted some entries, or a part of a snapshot.
    pub fn on_replicated(&mut self, follower: NodeId) {
        if let State::Leading(leader) = &mut self.state
            && self.common.config.members.is_voter(follower)
        {
            leader.stall.on_progress();
        }
    }

    /// Raft has moved to `epoch`, or learnt its leader. Must come before the node tells anyone so.
    pub fn on_epoch(&mut self, now: Time, epoch: u64, leader: Option<NodeId>) {
        self.note_last_taken();
        let common = &mut self.common;
        common.read_lease.mark_out();
        common.epoch = epoch;
        self.state = match leader {
            None => State::Leaderless,
            Some(id) if id != common.config.id => State::Following(Follower::new(id)),
            Some(_) => {
                State::Leading(Leader::new(now, &common.config, epoch, self.last_leader).into())
            }
        };
        if leader.is_some() {
            self.last_leader = leader;
            common.led_at = Some(now);
        }
        self.next_tick_at = now;
    }

    /// The batch is in the log's memory.
    pub fn on_appended(&mut self, last_index: Index) {
        self.common.received_index = self.common.received_index.max(last_index);
        match &mut self.state {
            State::Leading(leader) => leader.sequencer.on_appended(last_index),
            State::Following(follower) => follower.send_receipt(&mut self.common),
            State::Leaderless => {}
        }
    }

    /// Raft did not take the batch that [`Self::cut`] returned.
    pub fn on_refused(&mut self, now: Time, last_index: Index) {
        if let State::Leading(leader) = &mut self.state {
            leader.sequencer.on_refused(now, last_index);
        }
    }

    /// The batch is on disk. Must come before the batch is acknowledged or applied, and gains
    /// nothing by coming earlier: nobody can have read the batch, so reads need not wait for it.
    pub fn on_persisted(&mut self, batch: &Batch) {
        let common = &mut self.common;
        common.persisted_index = common.persisted_index.max(batch.last_index());
        common.forwarded.release(common.persisted_index);
        let leading = matches!(self.state, State::Leading(_));
        if leading && batch.previous.epoch == common.epoch {
            return; // Marked when it was sequenced.
        }
        for (index, write) in batch.iter() {
            common.mark(index, write);
        }
    }

    /// What to tell the leader along with Raft's reply.
    pub fn report(&self) -> Report {
        let stopping = self.common.stopping.is_some();
        Report { persisted_index: self.common.persisted_index, stopping }
    }

    /// A follower has answered the Raft request of `epoch` that was sent at `sent_at`.
    pub fn on_confirmed(
        &mut self,
        now: Time,
        from: NodeId,
        epoch: u64,
        sent_at: Time,
        report: Report,
    ) {
        if let State::Leading(leader) = &mut self.state
            && epoch == self.common.epoch
        {
            leader.on_confirmed(from, sent_at, report);
            self.advance(now);
        }
    }

    pub fn on_committed(&mut self, now: Time, index: Index) {
        self.common.committed_index = self.common.committed_index.max(index);
        self.advance(now);
    }

    /// The stored state now shows this batch. Must come for every batch, in order.
    pub fn on_applied(&mut self, now: Time, batch: &Batch) {
        self.common.history.record(batch);
        self.on_committed(now, batch.last_index());
    }

    /// A snapshot that ends at `index` is about to replace the stored state. Its keys were never
    /// marked, and it may hold writes that are not durable yet.
    pub fn before_snapshot(&mut self, index: Index) {
        self.common.pending.raise_floor(index);
    }

    /// The snapshot is in place, and on disk.
    pub fn on_snapshot(&mut self, history: History) {
        let index = history.last_index();
        self.hold(index);
        self.common.committed_index = self.common.committed_index.max(index);
        self.common.history = history;
        self.release();
    }

    /// Everything up to `index` is on disk, without marks.
    fn hold(&mut self, index: Index) {
        let common = &mut self.common;
        common.pending.raise_floor(index);
        common.received_index = common.received_index.max(index);
        common.persisted_index = common.persisted_index.max(index);
        common.forwarded.release(common.persisted_index);
    }

    pub fn on_message(&mut self, now: Time, from: NodeId, message: Message) {
        let common = &mut self.common;
        match (&mut self.state, message.body) {
            _ if !common.config.members.contains(from) => return,
            (_, Body::Clock(body)) => return self.on_clock_message(now, from, message.epoch, body),
            _ if message.epoch != common.epoch => return,
            (State::Leading(leader), Body::ToLeader(body)) => {
                leader.on_message(now, common, from, body);
            }
            (State::Following(follower), Body::ToFollower(body)) if from == follower.leader => {
                follower.on_message(now, common, body);
            }
            _ => return,
        }
        self.advance(now);
    }

    /// When [`Self::tick`] or [`Self::cut`] next has work. Being late is always safe.
    pub fn due_at(&self) -> Time {
        self.tick_at().min(self.cut_at())
    }

    /// When [`Self::tick`] next has work.
    pub fn tick_at(&self) -> Time {
        self.next_tick_at
    }

    /// When [`Self::cut`] next has a batch.
    pub fn cut_at(&self) -> Time {
        match &self.state {
            State::Leading(leader) => leader.sequencer.due_at(),
            _ => Time::NEVER,
        }
    }

    /// Renews and expires leases. Returns whether that was due.
    pub fn tick(&mut self, now: Time) -> bool {
        if now < self.next_tick_at {
            return false;
        }
        self.next_tick_at = now + self.common.config.tick_interval();
        match &mut self.state {
            State::Following(follower) => follower.on_tick(now, &mut self.common),
            State::Leading(leader) if leader.lease.holds(now) => {
                self.common.led_at = Some(now);
                leader.stall.on_tick(now, &self.common.config);
            }
            _ => {}
        }
        self.advance(now);
        true
    }

    /// The next batch to propose, to Raft's leader of the batch's epoch and to no other.
    pub fn cut(&mut self, now: Time) -> Option<Arc<Batch>> {
        let State::Leading(leader) = &mut self.state else { return None };
        let common = &mut self.common;
        let stamp = || common.clock.stamp(now, common.epoch, common.wall_clocks.median(now));
        let batch = leader.sequencer.cut(now, stamp)?;
        leader.ask_for_receipts(common);
        Some(batch)
    }

    /// The messages to send. Any call that takes `&mut self` may leave some.
    pub fn messages(&mut self) -> impl Iterator<Item = (NodeId, Message)> + '_ {
        self.common.outbox.drain(..)
    }

    fn advance(&mut self, now: Time) {
        if let State::Leading(leader) = &mut self.state {
            leader.advance(now, &mut self.common);
        }
        self.release();
    }

    /// Everything up to here is both applied and durable.
    pub fn settled_index(&self) -> Index {
        self.common.settled_index()
    }

    pub fn committed_index(&self) -> Index {
        self.common.committed_index
    }

    pub fn durable_index(&self) -> Index {
        self.common.durable_index
    }

    /// The last write in this node's memory: in its sequencer if it leads, and otherwise in its log.
    pub fn last_index(&self) -> Index {
        match &self.state {
            State::Leading(leader) => leader.sequencer.last_index(),
            _ => self.common.received_index,
        }
    }

    fn release(&mut self) {
        self.common.pending.release(self.settled_index());
    }

    /// The leader, if that is another node and has been heard from lately. A request forwarded to
    /// a silent leader would end with an unknown outcome, where one kept back can be retried.
    fn reachable_leader(&self, now: Time) -> Option<NodeId> {
        let State::Following(follower) = &self.state else { return None };
        let heard = now.since(self.common.led_at?) < self.common.config.election_timeout;
        heard.then_some(follower.leader)
    }
}
