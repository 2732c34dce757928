//! Sends a whole partition, page by page, to a holder that lacks dots below the sender's floor.
//!
//! The receiver merges each page with its own keys in that span, so one that the sender has deleted
//! goes too. Only after the last page does its clock take in the floor. It claims nothing above
//! that: its own floor would then be ahead of the other holders, and they would need transfers too.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::message::Span;
use super::partition::Partition;
use super::{Context, Object, Repair, Shelf, Storage};
use crate::cad::{NodeId, Time};
use crate::types::Key;

const OWN_KEYS_AT_ONCE: usize = 5000;
const MAX_DOUBLINGS: u32 = 8;

/// It can be given up at any time.
pub struct Transfer {
    pub source: NodeId,
    pub floor: Context,
    /// The keys up to here reflect the floor already. Otherwise a late copy of one that the source
    /// had deleted could settle here before the end.
    pub reached: Key,
    advanced_at: Time,
}

impl Partition {
    pub fn page(&self, storage: &impl Storage, after: Option<Key>, max_weight: usize) -> Repair {
        let (mut objects, mut weight, mut until) = (BTreeMap::new(), 0, None);
        for (key, object) in storage.objects(self.id, Shelf::All, after.as_ref()) {
            weight += key.as_bytes().len() + object.weight();
            objects.insert(key.clone(), (object, Vec::new()));
            if weight >= max_weight {
                until = Some(key);
                break;
            }
        }
        let span = Span { after, until, floor: self.header.floor.clone() };
        // A write must come with its dot, or the receiver could not pass it on.
        for (&dot, key) in self.dot_keys.iter().filter(|it| span.contains(it.1)) {
            objects.entry(key.clone()).or_default().1.push(dot);
        }
        Repair { base: self.clock().base().clone(), objects, span: Some(span) }
    }

    pub fn on_page(
        &mut self,
        storage: &impl Storage,
        now: Time,
        source: NodeId,
        mut span: Span,
        mut page: Repair,
    ) {
        let floor = match &self.transfer {
            None if span.after.is_none() && !self.clock().base().includes(&span.floor) => {
                span.floor.clone()
            }
            Some(it) if it.source == source && Some(&it.reached) == span.after.as_ref() => {
                it.floor.clone()
            }
            _ => return,
        };
        // The source may have given the partition up meanwhile, and be getting it back.
        if !page.base.includes(&floor) {
            return;
        }
        let own = storage.objects(self.id, Shelf::All, span.after.as_ref()).map(|(key, _)| key);
        let own: Vec<_> = own.take_while(|key| span.contains(key)).take(OWN_KEYS_AT_ONCE).collect();
        span.until = own.get(OWN_KEYS_AT_ONCE - 1).cloned().or(span.until);
        page.objects.retain(|key, _| span.contains(key));
        for key in own {
            page.objects.entry(key).or_default();
        }

        self.merge(storage, page);
        self.transfer = span.until.map(|reached| Transfer {
            source,
            floor: floor.clone(),
            reached,
            advanced_at: now,
        });
        if self.transfer.is_none() {
            self.raise_floor(&floor);
            self.setbacks = 0;
        }
    }

    /// So that another source can start. The link may only be slow, so each try gets twice as long.
    pub fn give_up_stalled_transfer(&mut self, now: Time, patience: Duration) {
        let patience = patience * (1 << self.setbacks);
        if self.transfer.take_if(|it| now.since(it.advanced_at) > patience).is_some() {
            self.setbacks = MAX_DOUBLINGS.min(self.setbacks + 1);
        }
    }
}

impl Span {
    fn contains(&self, key: &Key) -> bool {
        self.after.as_ref() < Some(key) && self.until.as_ref().is_none_or(|until| key <= until)
    }
}

/// Merges pages of several copies that start at one key, as far as all of them reach. Also returns
/// the key that the next pages start after.
pub fn merge_pages(pages: &[Repair]) -> (Vec<(Key, Object)>, Option<Key>) {
    let until = pages.iter().filter_map(|page| page.span.as_ref()?.until.as_ref()).min();
    let keys: BTreeSet<_> = pages.iter().flat_map(|page| page.objects.keys()).collect();
    let merged =
        keys.into_iter().take_while(|&key| until.is_none_or(|until| key <= until)).map(|key| {
            let mut merged = Object::default();
            for page in pages {
                merged.merge(
                    page.objects
                        .get(key)
                        .map(|it| it.0.clone())
                        .unwrap_or_default()
                        .filled(&page.base),
                );
            }
            (key.clone(), merged)
        });
    (merged.collect(), until.cloned())
}
