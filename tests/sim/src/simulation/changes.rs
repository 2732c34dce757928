//! Takes changes of members, and of leader, through the replica's steps, as the real node does.

use std::collections::VecDeque;
use std::time::Duration;

use super::network::Packet;
use super::node::{self, Node};
use super::world::{Context, ELECTION_TIMEOUT};
use crate::cad::{Change, ChangeStep, Changing, Members, Time};

const POLL_INTERVAL: Duration = Duration::from_millis(5);

#[derive(Clone, Copy, Debug)]
pub struct Order {
    pub change: Change,
    /// It has led to a proposal or a hand-over, and so counts once it is done.
    pub acted: bool,
}

#[derive(Debug)]
pub enum Timer {
    Poll,
    /// Anything may happen before a proposal reaches Raft.
    Propose {
        epoch: u64,
        basis: Option<usize>,
        members: Members,
    },
}

/// One at a time. A timer is set for as long as there are any.
#[derive(Default)]
pub struct Orders(VecDeque<(Order, Changing, Time)>);

impl Node {
    pub fn on_order(&mut self, context: &mut Context, order: Order) {
        let patience = 6 * ELECTION_TIMEOUT + 2 * self.machine.config.removal_timeout;
        self.orders.0.push_back((order, Changing::new(order.change), self.now + patience));
        if self.orders.0.len() == 1 {
            self.poll(context);
        }
    }

    /// Ends a change of voters that was left halfway.
    pub fn finish_changes(&mut self, context: &mut Context) {
        if self.orders.0.is_empty() && self.leads() && self.machine.config.members.is_changing() {
            self.on_order(context, Order { change: Change::Finish, acted: false });
        }
    }

    pub fn on_change_timer(&mut self, context: &mut Context, timer: Timer) {
        match timer {
            Timer::Poll => self.poll(context),
            Timer::Propose { epoch, basis, members } => {
                if !self.is_called_off(context) {
                    self.propose_members(context, epoch, basis, members);
                }
                self.set_timer(context, POLL_INTERVAL, node::Timer::Change(Timer::Poll));
            }
        }
    }

    fn is_called_off(&self, context: &Context) -> bool {
        let (order, _, deadline) = &self.orders.0[0];
        self.now >= *deadline || context.operator.has_left && order.change != Change::Finish
    }

    fn poll(&mut self, context: &mut Context) {
        while !self.orders.0.is_empty() {
            if !self.is_called_off(context)
                && let Some(timer) = self.take_step(context)
            {
                let delay = context.up_to(POLL_INTERVAL);
                return self.set_timer(context, delay, node::Timer::Change(timer));
            }
            self.orders.0.pop_front();
        }
    }

    /// `None` once this node is through with the first order.
    fn take_step(&mut self, context: &mut Context) -> Option<Timer> {
        let (order, changing, _) = &mut self.orders.0[0];
        match self.machine.replica.change(self.now, changing) {
            ChangeStep::Wait => return Some(Timer::Poll),
            ChangeStep::Propose(epoch, members) => {
                assert!(members.new_voters().contains(&self.id), "a leader without a vote went on");
                order.acted = true;
                return Some(Timer::Propose { epoch, basis: self.machine.members_slot(), members });
            }
            ChangeStep::HandOver(successor) => {
                order.acted = true;
                self.hand_over(context, successor);
                return Some(Timer::Poll);
            }
            ChangeStep::Forward(_) if order.change == Change::Finish => {}
            ChangeStep::Forward(leader) => context.send(self.id, leader, Packet::Order(*order)),
            ChangeStep::Refuse(_) => context.coverage.objections += 1,
            ChangeStep::Done => {
                let order = *order;
                self.check_done(context, order);
            }
        }
        None
    }

    fn check_done(&self, context: &mut Context, Order { change, acted }: Order) {
        let (members, coverage) = (&self.machine.config.members, &mut context.coverage);
        let (holds, count) = match change {
            Change::Add(id) => (members.contains(id), &mut coverage.additions),
            Change::Promote(id) => (members.is_voter(id), &mut coverage.promotions),
            Change::Demote(id) => (members.learners.contains(&id), &mut coverage.demotions),
            Change::Remove(id) => (!members.contains(id), &mut coverage.removals),
            Change::Replace { old, new } => {
                (!members.contains(old) && members.contains(new), &mut coverage.replacements)
            }
            Change::Lead(id) => (id == self.id && self.leads(), &mut coverage.transfers),
            Change::Finish => (true, &mut coverage.changes_left_halfway),
        };
        let settled = self.machine.members_slot() < Some(self.machine.committed);
        assert!(holds && settled && !members.is_changing(), "{change:?} ended with {members:?}");
        *count += u64::from(acted);
    }
}
