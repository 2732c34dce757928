//! What a view knows of a whole database. All of it is long work.

use std::collections::BTreeMap;

use super::{Abort, Census, Miss, Snapshot, View};
use crate::cad::{KeyRange, Lookup, RecordType};
use crate::types::Key;

/// The first keys of a range, in order. There may be none, though the range goes on.
pub struct Listing {
    pub keys: BTreeMap<Key, RecordType>,
    /// The range goes on after this key.
    pub more_after: Option<Key>,
}

impl View<'_> {
    pub(super) fn snapshot(&mut self) -> Result<&mut dyn Snapshot, Miss> {
        self.source.snapshot().ok_or(Miss::Unknown)
    }

    /// About `limit` keys of the selected database, of those that the user may read.
    pub fn list(&mut self, range: KeyRange, limit: usize) -> Result<Listing, Miss> {
        let Some(rights) = &self.rights else { return self.list_any(range, limit) };
        let mut keys = BTreeMap::<Key, _>::new();
        for part in rights.readable_parts(self.database(), &range) {
            if keys.len() >= limit {
                return Ok(Listing { more_after: keys.keys().next_back().cloned(), keys });
            }
            let mut listing = self.list_any(part, limit - keys.len())?;
            keys.append(&mut listing.keys);
            if listing.more_after.is_some() {
                return Ok(Listing { keys, ..listing });
            }
        }
        Ok(Listing { keys, more_after: None })
    }

    fn list_any(&mut self, range: KeyRange, limit: usize) -> Result<Listing, Miss> {
        let space = self.space()?;
        let range = range.in_space(space);
        let page = self.snapshot()?.page(&range, limit).ok_or(Abort::TooSlow)?;
        let more_after = page.items.last().filter(|_| page.more).map(|(key, _)| key.clone());

        let mut keys = BTreeMap::new();
        for (key, stored) in page.items {
            let address = space.address(key);
            match self.examiner.screen(&address, Some(stored)) {
                Lookup::Known(stored) => keys.extend(stored.map(|it| (address.key, it.kind))),
                Lookup::Unknown => return Err(Miss::Unknown),
            }
        }
        let is_on_page = |key: &Key| more_after.as_ref().is_none_or(|last| key <= last);
        let mut has_own_write = false;
        for write in self.overlay.within(&range).take_while(|it| is_on_page(&it.address.key)) {
            match write.value {
                Some(_) => keys.insert(write.address.key.clone(), write.kind),
                None => keys.remove(&write.address.key),
            };
            has_own_write = true;
        }
        if has_own_write {
            self.note_own_write();
        }
        Ok(Listing { keys, more_after })
    }

    /// Counts the keys of the selected database, without walking them.
    pub fn census(&mut self) -> Result<Census, Miss> {
        let (space, moment) = (self.space()?, self.examiner.moment());
        let mut census = self.snapshot()?.census(space);
        if census.expiring > 0 {
            // Looking at an overdue record has it deleted, after which the command runs again.
            for address in self.snapshot()?.overdue(space, moment.began.unwrap_or_default()) {
                self.examiner.get(&address, || self.source.get(&address));
            }
        }
        let (range, mut has_own_write) = (KeyRange::default().in_space(space), false);
        for write in self.overlay.within(&range) {
            let Lookup::Known(old) = self.source.get(&write.address) else {
                return Err(Miss::Unknown);
            };
            census.replace(old.as_ref(), write.outcome(moment.next_index).as_ref());
            has_own_write = true;
        }
        if has_own_write {
            self.note_own_write();
        }
        Ok(census)
    }
}
