//! What a node does for an epoch that another node leads.

use super::message::{Body, LeaseSession, ToFollower, ToLeader, Verdict};
use super::replica::Common;
use super::{Message, NodeId, Time};
use crate::types::Index;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Follower {
    pub leader: NodeId,
    /// As the leader last told it.
    pub active_set: Vec<NodeId>,
    pub may_stop: bool,
    receipt_wanted: Index,
    receipt_sent: Index,
}

impl Follower {
    pub fn new(leader: NodeId) -> Self {
        Self {
            leader,
            active_set: Vec::new(),
            may_stop: false,
            receipt_wanted: Index::ZERO,
            receipt_sent: Index::ZERO,
        }
    }

    pub fn on_tick(&self, now: Time, common: &mut Common) {
        let body = match common.stopping {
            Some(session) => ToLeader::Stopping(session),
            None => ToLeader::Renew(common.read_lease.request(now)),
        };
        self.send(common, body);
    }

    pub fn on_message(&mut self, now: Time, common: &mut Common, body: ToFollower) {
        common.led_at = Some(now);
        match body {
            ToFollower::Answer { verdict, durable_index, active_set } => {
                common.durable_index = common.durable_index.max(durable_index);
                self.active_set = active_set;
                self.on_verdict(now, common, verdict);
            }
            ToFollower::Durable(index) => common.durable_index = common.durable_index.max(index),
            ToFollower::AskReceipt(index) => {
                self.receipt_wanted = self.receipt_wanted.max(index);
                self.send_receipt(common);
            }
        }
    }

    fn on_verdict(&mut self, now: Time, common: &mut Common, verdict: Verdict) {
        match verdict {
            Verdict::Granted { request, floor } => {
                if common.read_lease.on_granted(now, request) {
                    common.pending.raise_floor(floor);
                }
            }
            Verdict::NotYet => {}
            Verdict::MarkOut(session) => self.mark_out(common, session),
            Verdict::MayStop(session) => self.may_stop |= common.stopping == Some(session),
        }
    }

    fn mark_out(&self, common: &mut Common, session: LeaseSession) {
        if common.read_lease.session() == session {
            common.read_lease.mark_out();
        }
        self.send(common, ToLeader::MarkedOut(session));
    }

    pub fn send_receipt(&mut self, common: &mut Common) {
        if self.receipt_sent < self.receipt_wanted.min(common.received_index) {
            self.receipt_sent = common.received_index;
            self.send(common, ToLeader::Receipt(self.receipt_sent));
        }
    }

    fn send(&self, common: &mut Common, body: ToLeader) {
        let message = Message { epoch: common.epoch, body: Body::ToLeader(body) };
        common.outbox.push((self.leader, message));
    }
}
