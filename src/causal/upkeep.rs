//! What a node concludes from its watermark: which dots, copies and writers it can forget.
//!
//! Only reports that were made under the current members count. A holder keeps its copy for as long
//! as those last, so two nodes never each give up a partition on the strength of the other.
//!
//! A writer retires in two steps. Each member first *seals*: it takes nothing more from removed nodes.
//! Once all have, and all holders have the same dots of that writer, nobody will ever see another.

use super::message::Report;
use super::partition::Partition;
use super::{Context, Dot, Keyspace, Storage};
use crate::cad::Time;

/// How much longer a node waits to seal while a removed one may have the only whole copy.
const PATIENCE_WHILE_FILLING: u32 = 100;

impl<S: Storage> Keyspace<S> {
    /// Returns whether this node is at rest, with nothing to send, strip or settle.
    pub fn tick(&mut self, now: Time) -> bool {
        self.seal_if_due(now);
        let mut at_rest = self.is_sealed();
        for at in 0..self.partitions.len() {
            self.partitions[at].give_up_stalled_transfer(now, self.settings.patience);
            if self.holds(&self.partitions[at]) {
                at_rest &= self.tend(at);
            } else if !self.partitions[at].is_vacant() {
                at_rest = false;
                if self.is_handed_over(&self.partitions[at]) {
                    self.partitions[at].vacate(&mut self.storage);
                }
            }
        }
        at_rest
    }

    fn seal_if_due(&mut self, now: Time) {
        let filling = self.partitions.iter().any(|it| self.holds(it) && !it.header.ready);
        let patience = self.settings.patience * if filling { PATIENCE_WHILE_FILLING } else { 1 };
        if !self.is_sealed() && now.since(self.leavers_heard_at) >= patience {
            self.membership.sealed = self.membership.current.clone();
            self.storage.write_membership(&self.membership);
        }
    }

    fn is_handed_over(&self, partition: &Partition) -> bool {
        let has_it_all = |report: &Report| {
            report.holder && report.ready && report.clock.includes(partition.clock())
        };
        let holders = self.holders(partition);
        let confirmed =
            holders.iter().filter(|id| partition.watermark.get(id).is_some_and(has_it_all)).count();
        // A removed node cannot be expected to wait for a holder that is down.
        let needed =
            if self.members().retires(self.writer) { holders.len() / 2 + 1 } else { holders.len() };
        confirmed >= needed.max(1)
    }

    /// Returns whether the partition is at rest.
    fn tend(&mut self, at: usize) -> bool {
        let (known_to_all, all_sealed) =
            (self.known_to_all(&self.partitions[at]), self.have_all_sealed());
        let (partition, era) = (&mut self.partitions[at], &self.membership.current);
        let before = partition.header.clone();
        partition.raise_floor(&known_to_all);
        if all_sealed {
            partition.write_off_losses(Dot { writer: self.writer, counter: before.issued });
            let retiring = partition.clock().retiring_in(era);
            let agrees =
                |it: &Report| it.holder && it.ready && it.clock.retiring_in(era) == retiring;
            if partition.clock().era().slot < era.slot
                && partition.header.ready
                && partition.watermark.values().all(agrees)
            {
                partition.enter(era);
            }
        }
        if partition.header != before {
            partition.save(&mut self.storage);
        }
        partition.shed_overflow(&mut self.storage);
        partition.strip_causality(&mut self.storage);
        let header = &partition.header;
        header.ready
            && header.non_stripped == 0
            && partition.dot_keys.is_empty()
            && header.clock.era().slot == era.slot
    }

    /// The dots that every holder has, and that anti-entropy is therefore done with.
    fn known_to_all(&self, partition: &Partition) -> Context {
        let mut known = Context::default();
        for mut dot in partition.clock().base().last_dots() {
            for id in self.holders(partition).iter().filter(|&&id| id != self.writer.node) {
                let theirs = partition.watermark.get(id).map(|report| report.clock.base());
                if !theirs.is_some_and(|base| base.covers(dot)) {
                    dot.counter = theirs
                        .and_then(|base| base.counters.get(&dot.writer))
                        .copied()
                        .unwrap_or(0);
                }
            }
            known.add(dot);
        }
        known
    }

    fn have_all_sealed(&self) -> bool {
        let mut others = self.members().members.iter().filter(|&&id| id != self.writer.node);
        self.is_sealed() && others.all(|id| self.heard.get(id) == Some(&true))
    }
}

impl Partition {
    /// Every copy that was whole may have gone with removed nodes. What is left must then serve.
    fn write_off_losses(&mut self, last_issued: Dot) {
        if self.transfer.is_none()
            && self.watermark.values().all(|it| self.clock().includes(&it.clock))
        {
            self.header.ready = true;
            if !self.clock().base().covers(last_issued) {
                let mut lost = Context::default();
                lost.add(last_issued);
                self.raise_floor(&lost);
            }
        }
    }
}
