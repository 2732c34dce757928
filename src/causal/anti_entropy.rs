//! Compares node clocks, and sends the objects of the dots that the other lacks.
//!
//! The paper's receiver takes in only the sender's own entry of the clock, which would leave the
//! gaps of a dead writer open for ever. Here each object comes with the dots that it accounts for.

use std::collections::BTreeMap;
use std::convert::Infallible;

use super::message::Report;
use super::node_clock::NodeClock;
use super::partition::Partition;
use super::{Dot, Exchange, Keyspace, Repair, Storage};
use crate::cad::{MAX_MEMBERS, NodeId, Time};
use crate::types::Key;

const EXCHANGE_WEIGHT: usize = 1 << 20;

impl<S: Storage> Keyspace<S> {
    /// Opens a round with any peer. The two then answer each other while there are repairs.
    pub fn sync_clock(&self) -> Exchange {
        let shown = self.partitions.iter().filter(|it| self.holds(it) || !it.is_vacant());
        let reports = shown.map(|it| (it.id, it.report(self.holds(it))));
        Exchange { reports: Some(reports.collect()), ..self.envelope() }
    }

    pub(super) fn envelope(&self) -> Exchange {
        let (members, repairs) = (self.membership.current.clone(), BTreeMap::new());
        Exchange {
            from: self.writer,
            members,
            sealed: self.is_sealed(),
            reports: None,
            repairs,
            more: false,
        }
    }

    /// Returns the answer, if it asks for one.
    pub fn on_exchange(&mut self, now: Time, exchange: Exchange) -> Option<Exchange> {
        let Exchange { from, members, sealed, reports, repairs, .. } = exchange;
        if members.members.len() > MAX_MEMBERS {
            return None;
        }
        self.on_members(now, members.clone());
        if self.membership.sealed.retires(from) {
            // Only so that it learns of its removal.
            return reports.map(|_| self.envelope());
        }
        if self.membership.current.retires(from) {
            self.leavers_heard_at = now;
        }
        let is_current = members.slot == self.membership.current.slot;
        for (id, repair) in repairs {
            let takes =
                |it: &Partition| self.holds(it) && (reports.is_some() || !it.is_congested());
            if self.partitions.get(usize::from(id)).is_some_and(takes) {
                let partition = &mut self.partitions[usize::from(id)];
                partition.sync_repair(&self.storage, now, from.node, repair);
                partition.save(&mut self.storage);
            }
        }

        let (mut reports, mut repairs, mut room) = (reports?, BTreeMap::new(), EXCHANGE_WEIGHT);
        let is_member = is_current && self.membership.current.members.contains(&from.node);
        for at in 0..self.partitions.len() {
            let holds = self.holds(&self.partitions[at]);
            let partition = &mut self.partitions[at];
            let report = reports.remove(&partition.id);
            if let Some(report) = &report {
                if holds && partition.learn_from(report) {
                    partition.save(&mut self.storage);
                }
                if report.holder
                    && room > 0
                    && let Some(repair) =
                        partition.repair(&self.storage, self.writer.node, report, room)
                {
                    room = room.saturating_sub(repair.weight());
                    repairs.insert(partition.id, repair);
                }
            }
            if is_member {
                match report.filter(|_| holds || !partition.is_vacant()) {
                    Some(report) => partition.watermark.insert(from.node, report),
                    None => partition.watermark.remove(&from.node),
                };
            }
        }
        if is_member {
            self.heard.insert(from.node, sealed);
        }
        Some(Exchange { repairs, more: room == 0, ..self.sync_clock() })
    }
}

impl Partition {
    fn report(&self, holder: bool) -> Report {
        Report {
            holder,
            ready: self.header.ready,
            clock: self.clock().clone(),
            retired: self.header.retired.clone(),
            transfer: self.transfer.as_ref().map(|it| (it.source, it.reached.clone())),
        }
    }

    /// Returns whether the header has changed.
    fn learn_from(&mut self, theirs: &Report) -> bool {
        let follows = can_follow(self.clock(), &theirs.clock, &theirs.retired);
        if follows {
            self.enter(theirs.clock.era());
        }
        let inherits = self.header.retired.is_none()
            && theirs.retired.is_some()
            && self.clock().era() == theirs.clock.era();
        if inherits {
            self.header.retired = theirs.retired.clone();
        }
        let caught_up = !self.header.ready && theirs.ready && self.clock().includes(&theirs.clock);
        self.header.ready |= caught_up;
        follows || inherits || caught_up
    }

    /// `None` if there is nothing that this node can do for them now.
    fn repair(
        &self,
        storage: &impl Storage,
        own_id: NodeId,
        theirs: &Report,
        max_weight: usize,
    ) -> Option<Repair> {
        let mut clock = theirs.clock.clone();
        if can_follow(&clock, self.clock(), &self.header.retired) {
            clock.join(&super::Context { era: self.clock().era().clone(), ..Default::default() });
        }
        match &theirs.transfer {
            Some((source, reached)) if *source == own_id => {
                return Some(self.page(storage, Some(reached.clone()), max_weight));
            }
            _ if clock.base().includes(&self.header.floor) => {}
            Some(_) => return None,
            None => return Some(self.page(storage, None, max_weight)),
        }
        // All of a key's missing dots go together, since its object reflects them all.
        let mut missing = BTreeMap::<&Key, Vec<Dot>>::new();
        for (&dot, key) in self.dot_keys.iter().filter(|it| !clock.has(*it.0)) {
            missing.entry(key).or_default().push(dot);
        }
        let (mut objects, mut weight) = (BTreeMap::new(), 0);
        for (key, dots) in missing {
            let object = storage.object(self.id, key).unwrap_or_default();
            weight += key.as_bytes().len() + object.weight();
            objects.insert(key.clone(), (object, dots));
            if weight >= max_weight {
                break;
            }
        }
        (!objects.is_empty()).then(|| Repair {
            base: self.clock().base().clone(),
            objects,
            span: None,
        })
    }

    fn sync_repair(&mut self, storage: &impl Storage, now: Time, from: NodeId, mut repair: Repair) {
        match repair.span.take() {
            Some(span) => self.on_page(storage, now, from, span, repair),
            None => self.merge(storage, repair),
        }
    }

    pub fn merge(&mut self, storage: &impl Storage, Repair { base, objects, .. }: Repair) {
        for (key, (theirs, dots)) in objects {
            let Ok(_) = self.update(storage, &key, |ours| {
                ours.merge(theirs.filled(&base));
                Ok::<_, Infallible>(dots)
            });
        }
    }
}

/// Whether a copy with `clock` has just what one that is `ahead` had as it entered its era.
fn can_follow(clock: &NodeClock, ahead: &NodeClock, retired: &Option<NodeClock>) -> bool {
    clock.era().slot < ahead.era().slot && *retired == Some(clock.retiring_in(ahead.era()))
}
