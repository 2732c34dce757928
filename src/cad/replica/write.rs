//! Taking a write, and deciding when to acknowledge it.
//!
//! A reply that depends on stored state is a read. The leader decides on the latest state, durable
//! or not, so that writers of one key share a flush; the reply then waits for the durable-index.

use super::{Replica, State, Wait};
use crate::cad::sequencer::weigh;
use crate::cad::transaction::View;
use crate::cad::{
    Abort, NodeId, Outcome, SizeClass, Stored, Time, Timestamp, Transaction, Update, Write,
};
use crate::types::limits::MAX_UPDATE_BYTES;
use crate::types::{Durability, Index, Key, MAX_TRANSACTION_BYTES};

/// What the stored state holds for a key at this very instant.
pub enum Lookup {
    Known(Option<Stored>),
    /// Only the disk can tell.
    Unknown,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum WriteStep {
    /// [`Replica::acknowledgement`] says when to tell the client.
    Decided(Decision),
    /// The transaction has not run. Call [`Replica::write`] again once more of these keys are known.
    Fetch(Vec<Key>),
    /// The transaction has not run. Call [`Replica::write`] again later.
    Wait(Wait),
    /// The transaction has not run, since its writes weigh this much, which is more than it was
    /// admitted for. A short command can rewrite a long value.
    Outgrown(usize),
    /// Pass the outcome to [`Replica::on_forwarded`] before replying.
    Forward(NodeId),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Decision {
    pub outcome: Result<Outcome, Abort>,
    pub written: Option<Index>,
    durability: Durability,
    /// The highest write that the outcome gives away, unless all were durable already.
    revealed: Option<Index>,
}

impl Decision {
    /// Whether there is no need to ask [`Replica::acknowledgement`].
    pub fn is_due_at_once(&self) -> bool {
        self.revealed.is_none() && (self.written.is_none() || self.durability == Durability::Memory)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Acknowledgement {
    Due,
    Wait(Wait),
    /// The leader stepped down first. The next one may or may not have what was written.
    Unknown,
}

/// What a transaction examines.
#[derive(Default)]
struct Examined<'a> {
    view: View<'a>,
    unknown: Vec<Key>,
    bytes: usize,
    highest_pending: Option<Index>,
}

impl Replica {
    /// Whether a write of this class may go ahead now, or should [`Wait::Room`]. Only speed rests on
    /// this, so [`Self::write`] leaves it to the caller, who can keep the waiting writers in order.
    pub fn has_room(&self, now: Time, class: SizeClass) -> bool {
        match &self.state {
            State::Leading(leader) => leader.has_room(now, &self.common, class),
            _ => true,
        }
    }

    /// `admitted` is the largest class of write for which the caller has found room.
    pub fn write(
        &mut self,
        now: Time,
        transaction: &Transaction,
        durability: Durability,
        admitted: SizeClass,
        lookup: impl Fn(&Key) -> Lookup,
    ) -> WriteStep {
        let time = self.leader_time(now);
        let ready = self.is_writable(now)
            // Until then the pending set may hold writes that were lost, and lack others.
            && (transaction.examined().next().is_none() || self.is_active(now))
            && (time.is_some() || !transaction.needs_time());
        let examined = ready.then(|| self.examine(transaction, time, lookup)).flatten();
        let (State::Leading(leader), common) = (&mut self.state, &mut self.common) else {
            let leader = self.reachable_leader(now);
            return leader.map_or(WriteStep::Wait(Wait::Leadership), WriteStep::Forward);
        };
        let Some(Examined { view, unknown, bytes, highest_pending }) = examined else {
            leader.sequencer.hurry(leader.sequencer.last_index());
            return WriteStep::Wait(Wait::Leadership);
        };

        let index = leader.sequencer.last_index().plus(1);
        let mut outcome = match bytes {
            ..=MAX_TRANSACTION_BYTES if !unknown.is_empty() => return WriteStep::Fetch(unknown),
            ..=MAX_TRANSACTION_BYTES => transaction.evaluate(index, time.unwrap_or_default(), view),
            _ => Err(Abort::TooLarge),
        };
        let mut update = outcome.as_ref().map(|it| transaction.update(it)).unwrap_or_default();
        if update.iter().map(Write::encoded_bytes).sum::<usize>() > MAX_UPDATE_BYTES {
            (outcome, update) = (Err(Abort::TooLarge), Update::new());
        }
        let weight = weigh(&update);
        if SizeClass::of(weight) > admitted {
            return WriteStep::Outgrown(weight);
        }
        let revealed = highest_pending.filter(|&it| it > common.durable_index);
        let mut decision = Decision { outcome, written: None, durability, revealed };
        if let Ok(outcome) = &mut decision.outcome {
            if update.is_empty() {
                outcome.index = revealed.unwrap_or(common.durable_index);
            } else {
                update.iter().for_each(|write| common.pending.mark(index, write));
                // Only applied keys can expire.
                let ttls = update.iter().filter_map(|write| Some(write.deadline?.since(time?)));
                let delay = ttls.fold(common.config.flush_interval, Ord::min);
                leader.windows[SizeClass::of(weight) as usize].on_sequenced(now, index, weight);
                leader.sequencer.push(update, now + delay);
                decision.written = Some(index);
                if outcome.effects.iter().any(|effect| effect.reveals(index)) {
                    decision.revealed = Some(index);
                }
            }
        }

        let awaited = decision.written.filter(|_| durability != Durability::Memory);
        leader.sequencer.hurry(awaited.max(decision.revealed).unwrap_or_default());
        if awaited.is_some() && durability == Durability::Replicated {
            leader.want_receipts(&common.config, index);
        }
        WriteStep::Decided(decision)
    }

    /// Finds the latest version of each key that the transaction examines, and deletes those that
    /// are overdue. `None` if one has a deadline, and the leader does not know the `time` yet.
    fn examine<'a>(
        &mut self,
        transaction: &'a Transaction,
        time: Option<Timestamp>,
        lookup: impl Fn(&Key) -> Lookup,
    ) -> Option<Examined<'a>> {
        let mut examined = Examined::default();
        for key in transaction.examined() {
            if examined.view.contains_key(key) {
                continue;
            }
            let pending = self.common.pending.get(key);
            let mut index = pending.map(|it| it.index);
            let mut stored =
                match pending.map_or_else(|| lookup(key), |it| Lookup::Known(it.stored.clone())) {
                    Lookup::Known(stored) => stored,
                    Lookup::Unknown => {
                        examined.unknown.push(key.clone());
                        None
                    }
                };
            if let Some(deadline) = stored.as_ref().and_then(|it| it.deadline)
                && deadline <= time?
            {
                (index, stored) = (self.expire(key.clone()), None);
            }
            examined.highest_pending = examined.highest_pending.max(index);
            examined.bytes += stored.as_ref().map_or(0, |stored| stored.value.len());
            examined.view.insert(key, stored);
        }
        Some(examined)
    }

    pub fn acknowledgement(&self, decision: &Decision) -> Acknowledgement {
        let (common, durability) = (&self.common, decision.durability);
        let leader = |index: Index| match &self.state {
            State::Leading(leader) if common.epoch == index.epoch => Some(leader),
            _ => None,
        };
        let wait = |index, wait| match leader(index) {
            Some(_) => Acknowledgement::Wait(wait),
            None => Acknowledgement::Unknown,
        };
        let is_held = |index| match durability {
            Durability::Memory => true,
            _ if common.committed_index.covers(index) => true,
            Durability::Replicated => {
                leader(index).is_some_and(|it| it.replicated_index.covers(index))
            }
            Durability::Disk => false,
        };
        match (decision.revealed, decision.written) {
            (Some(index), _) if !common.durable_index.covers(index) => wait(index, Wait::Durable),
            (_, Some(index)) if !is_held(index) => wait(index, Wait::Majority),
            _ => Acknowledgement::Due,
        }
    }

    /// The leader has acknowledged a transaction that this node forwarded. The marks keep a read
    /// that follows through this node from missing it.
    pub fn on_forwarded(&mut self, transaction: &Transaction, outcome: &Outcome) {
        for write in transaction.update(outcome) {
            self.common.mark(outcome.index, &write);
        }
    }

    pub(super) fn is_writable(&self, now: Time) -> bool {
        let common = &self.common;
        let State::Leading(leader) = &self.state else { return false };
        leader.is_established(now, common)
            && leader.lease.allows_writes(now)
            && !leader.sequencer.refused
            && !leader.stall.is_stalled(now)
            && !leader.stall.is_giving_way(now)
            && now >= leader.draining_until
            && common.stopping.is_none()
            && common.pending.weight() < common.config.max_pending_bytes
    }
}
