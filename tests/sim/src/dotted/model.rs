//! The naive way: every write keeps the whole set of writes that it came after, for ever.

use std::collections::{BTreeMap, BTreeSet};

/// Writes are numbered, and a put's value is its number.
pub type Writes = BTreeSet<u64>;

#[derive(Default)]
pub struct Model {
    /// For each write, all that its client had seen, directly or not.
    pasts: Vec<Writes>,
    /// By key.
    puts: BTreeMap<u32, Writes>,
}

impl Model {
    pub fn next(&self) -> u64 {
        self.pasts.len() as u64
    }

    pub fn record(&mut self, key: u32, is_put: bool, shown: &Writes) {
        self.puts.entry(key).or_default().extend(is_put.then_some(self.pasts.len() as u64));
        self.pasts.push(self.past_of(shown).union(shown).copied().collect());
    }

    /// What these have replaced.
    pub fn past_of(&self, writes: &Writes) -> Writes {
        writes.iter().flat_map(|&write| &self.pasts[write as usize]).copied().collect()
    }

    /// The puts that no write has replaced.
    pub fn survivors(&self, key: u32) -> Writes {
        let replaced: Writes = self.pasts.iter().flatten().copied().collect();
        self.puts
            .get(&key)
            .into_iter()
            .flatten()
            .copied()
            .filter(|it| !replaced.contains(it))
            .collect()
    }
}
