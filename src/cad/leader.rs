//! What a node does for the one epoch that it leads.

use std::collections::BTreeMap;
use std::time::Duration;

use super::active_set::ActiveSet;
use super::leader_lease::LeaderLease;
use super::message::{Body, LeaseRequest, LeaseSession, Outbox, ToFollower, ToLeader, Verdict};
use super::replica::Common;
use super::sequencer::Sequencer;
use super::stall::StallDetector;
use super::window::{SizeClass, Window};
use super::{Attendance, Config, Message, NodeId, Report, Time};
use crate::types::{Index, Lease};

/// The longest that a planned hand-over waits for a slow follower, during which the leader takes no writes.
const MAX_LINGER: Duration = Duration::from_secs(2);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Leader {
    epoch: u64,
    pub sequencer: Sequencer,
    pub lease: LeaderLease,
    /// The epoch is about to end, unless what would end it falls silent.
    pub draining_until: Time,
    /// The last write that must be durable before some command's reply may be sent.
    pub revealed_index: Index,
    /// The write for which a hand-over last [lingered](Self::lingers), and until when.
    lingering: (Index, Time),
    /// A long command has the writer's turn, and no other write is sequenced.
    pub turn_is_taken: bool,
    pub stall: StallDetector,
    /// One for each [`SizeClass`].
    pub windows: [Window; 2],
    active_set: ActiveSet,
    /// What each follower has in memory.
    receipts: BTreeMap<NodeId, Index>,
    /// When each last spoke over a connection of its own, and so showed that it could lead.
    heard_at: BTreeMap<NodeId, Time>,
    /// What a majority has in memory.
    pub replicated_index: Index,
    /// The last write that waits for receipts, and the last for which they have been asked.
    receipt_wanted: Index,
    receipt_asked: Index,
    /// Followers that may stop once the index is committed.
    stopping: BTreeMap<NodeId, (LeaseSession, Index)>,
}

impl Leader {
    pub fn new(now: Time, config: &Config, epoch: u64, predecessor: Option<NodeId>) -> Self {
        let mut active_set = ActiveSet::new(now, config, epoch);
        if let Some(id) = predecessor {
            active_set.clear_presumption(id);
        }
        Self {
            epoch,
            sequencer: Sequencer::new(epoch),
            lease: LeaderLease::new(config),
            draining_until: Time::ZERO,
            revealed_index: Index::ZERO,
            lingering: (Index::ZERO, Time::ZERO),
            turn_is_taken: false,
            stall: StallDetector::default(),
            windows: Default::default(),
            active_set,
            receipts: BTreeMap::new(),
            heard_at: BTreeMap::new(),
            replicated_index: Index::ZERO,
            receipt_wanted: Index::ZERO,
            receipt_asked: Index::ZERO,
            stopping: BTreeMap::new(),
        }
    }

    /// Whether this node knows that it leads, and has applied all that earlier leaders left.
    pub fn is_established(&self, now: Time, common: &Common) -> bool {
        self.lease.holds(now) && common.history.last_index().epoch == self.epoch
    }

    pub fn active_set(&self, config: &Config) -> Vec<NodeId> {
        let mut ids: Vec<_> = self.active_set.holders().chain([config.id]).collect();
        ids.sort_unstable();
        ids
    }

    pub fn has_room(&self, now: Time, common: &Common, class: SizeClass) -> bool {
        let persisted = self.active_set.pace_index(now, &common.config, common.committed_index);
        let applied = common.history.last_index();
        self.windows[class as usize].has_room(now, &common.config, persisted, applied)
    }

    pub fn want_receipts(&mut self, config: &Config, index: Index) {
        self.receipt_wanted = index;
        self.count_receipts(config);
    }

    fn count_receipts(&mut self, config: &Config) {
        let own = self.sequencer.last_index();
        let theirs = |id| self.receipts.get(&id).map_or(Index::ZERO, |&index| index.min(own));
        let reached = config.members.reached(|id| if id == config.id { own } else { theirs(id) });
        self.replicated_index = reached.unwrap_or_default();
    }

    /// Called as a batch is cut, so that one message serves all its writes.
    pub fn ask_for_receipts(&mut self, common: &mut Common) {
        if self.receipt_asked < self.receipt_wanted {
            self.receipt_asked = self.receipt_wanted;
            for id in common.config.peers() {
                self.send(&mut common.outbox, id, ToFollower::AskReceipt(self.receipt_asked));
            }
        }
    }

    /// The staying voter that has the most of the log.
    pub fn successor(&self, now: Time, config: &Config) -> Option<NodeId> {
        let voters = config.members.new_voters().into_iter();
        let staying = voters.filter(|&id| self.lease.is_staying(now, id));
        staying.max_by_key(|&id| self.persisted_index(id))
    }

    pub fn persisted_index(&self, follower: NodeId) -> Index {
        self.active_set.persisted_index(follower)
    }

    /// Whether messages have passed both ways since then.
    pub fn is_in_touch(&self, since: Time, id: NodeId) -> bool {
        self.lease.is_staying_since(since, id) && self.heard_at.get(&id) >= Some(&since)
    }

    /// Takes no writes for a while. Returns whether those so far are safe.
    pub fn drain(&mut self, now: Time, common: &Common) -> bool {
        let last_index = self.sequencer.last_index();
        self.draining_until = now + common.config.election_timeout;
        self.sequencer.hurry(last_index);
        common.is_safe(last_index)
    }

    /// Whether to put off a planned hand-over, because a reply waits for a write to be durable. After the
    /// hand-over, that reply could only say that the write is in doubt. The caller has stopped taking writes.
    ///
    /// The wait ends [`MAX_LINGER`] after the first call that finds this write not yet durable. A leader
    /// without a lease does not wait, since it may have lost the majority that would make the write durable.
    pub fn lingers(&mut self, now: Time, common: &Common) -> bool {
        if common.durable_index >= self.revealed_index {
            return false;
        }
        if self.lingering.0 != self.revealed_index {
            self.lingering = (self.revealed_index, now + MAX_LINGER);
        }
        self.lease.holds(now) && now < self.lingering.1
    }

    pub fn on_members(&mut self, config: &Config, committed: bool) {
        self.lease.on_members(config);
        self.heard_at.retain(|&id, _| config.members.contains(id));
        self.receipts.retain(|&id, _| config.members.contains(id));
        self.count_receipts(config);
        if committed {
            self.active_set.on_members(config);
        }
    }

    /// Returns whether the learner's lease is over for good.
    pub fn dismiss(&mut self, id: NodeId) -> bool {
        self.active_set.dismiss(id)
    }

    /// Whether a follower answers, and has kept up with the commit for a while. It may hold no lease, since
    /// the active set may be full.
    pub fn is_healthy(&self, now: Time, common: &Common, id: NodeId) -> bool {
        let Attendance { reachable, lease, .. } = self.attendance(now, common, id);
        reachable && lease != Lease::MarkedOut && !self.active_set.is_barred(now, id)
    }

    pub fn attendance(&self, now: Time, common: &Common, id: NodeId) -> Attendance {
        let (reachable, lease, persisted_index) = match id == common.config.id {
            true => (true, Lease::Held, common.persisted_index),
            false => (
                self.lease.is_staying(now, id),
                self.active_set.lease(now, &common.config, id),
                self.persisted_index(id),
            ),
        };
        let voter = common.config.members.is_voter(id);
        Attendance { id, voter, reachable, lease, persisted_index }
    }

    pub fn on_confirmed(&mut self, from: NodeId, sent_at: Time, report: Report) {
        self.lease.on_confirmed(from, sent_at, report.stopping);
        self.active_set.clear_presumption(from);
        self.active_set.on_persisted(from, report.persisted_index);
    }

    pub fn on_message(&mut self, now: Time, common: &mut Common, from: NodeId, body: ToLeader) {
        self.active_set.clear_presumption(from);
        self.heard_at.insert(from, now);
        match body {
            ToLeader::Renew(request) => {
                let verdict = self.judge(now, common, from, request);
                self.answer(common, from, verdict);
            }
            ToLeader::MarkedOut(session) => self.active_set.on_marked_out(from, session),
            ToLeader::Receipt(index) => {
                if index.epoch == self.epoch {
                    let received = self.receipts.entry(from).or_default();
                    *received = index.max(*received);
                    self.count_receipts(&common.config);
                }
            }
            ToLeader::Stopping(session) => {
                self.active_set.on_marked_out(from, session);
                self.lease.on_stopping(now, from);
                // The writes so far were acknowledged while this voter counted as staying.
                let last_index = self.sequencer.last_index();
                self.sequencer.hurry(last_index);
                if self.stopping.get(&from).is_none_or(|&(known, _)| known != session) {
                    self.stopping.insert(from, (session, last_index));
                }
                self.answer(common, from, Verdict::NotYet);
            }
        }
    }

    fn judge(
        &mut self,
        now: Time,
        common: &Common,
        from: NodeId,
        request: LeaseRequest,
    ) -> Verdict {
        if !self.is_established(now, common) {
            return Verdict::NotYet;
        }
        let floor = match request.first {
            // A restart forgot the marks of the writes that the follower had forwarded.
            true => self.sequencer.last_index(),
            false => common.durable_index.max(Index::opening(self.epoch)),
        };
        let verdict = self.active_set.on_request(now, &common.config, from, request, floor);
        if let Verdict::Granted { floor, .. } = verdict {
            self.sequencer.hurry(floor);
        }
        verdict
    }

    /// Draws the consequences of whatever has just changed.
    pub fn advance(&mut self, now: Time, common: &mut Common) {
        self.active_set.check(now, &common.config, common.committed_index);
        self.stall.check(now, &common.config, self.sequencer.cut_index(), common.committed_index);

        // Until the opening entry is durable, earlier epochs' followers may be serving less.
        let durable_index = self.active_set.durable_index(common.committed_index);
        if durable_index.epoch == self.epoch && durable_index > common.durable_index {
            common.durable_index = durable_index;
            for id in self.active_set.holders() {
                self.send(&mut common.outbox, id, ToFollower::Durable(durable_index));
            }
        }

        self.windows.iter_mut().for_each(|window| window.on_settled(common.settled_index()));

        let released = self.stopping.extract_if(.., |_, (_, index)| common.is_safe(*index));
        for (id, (session, _)) in released.collect::<Vec<_>>() {
            self.answer(common, id, Verdict::MayStop(session));
        }
    }

    fn answer(&self, common: &mut Common, to: NodeId, verdict: Verdict) {
        let active_set = self.active_set(&common.config);
        let answer =
            ToFollower::Answer { verdict, durable_index: common.durable_index, active_set };
        self.send(&mut common.outbox, to, answer);
    }

    fn send(&self, outbox: &mut Outbox, to: NodeId, body: ToFollower) {
        outbox.push((to, Message { epoch: self.epoch, body: Body::ToFollower(body) }));
    }
}
