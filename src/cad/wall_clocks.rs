//! What the members' wall clocks read, as far as this node can tell.
//!
//! Each node probes each peer, and estimates its offset from the four timestamps of the round trip,
//! as NTP does. The peer answers in the step in which it hears the probe, so its two are equal. Our
//! own two are monotonic, so a jump of our wall clock spoils no sample.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use super::message::Probe;
use super::{Config, Members, NodeId, Time, Timestamp};

const TICKS_PER_PROBE: u32 = 10;
const TICKS_UNTIL_STALE: u32 = 40;

/// A clock read `wall` at some instant between `asked_at` and `heard_at`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Sample {
    wall: Timestamp,
    asked_at: Time,
    heard_at: Time,
}

impl Sample {
    fn reading(&self, now: Time) -> Bounds {
        let (least, most) = (now.since(self.heard_at), now.since(self.asked_at));
        Bounds { earliest: self.wall + least, latest: self.wall + most }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bounds {
    pub earliest: Timestamp,
    pub latest: Timestamp,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct WallClocks {
    id: NodeId,
    members: Members,
    tick_interval: Duration,
    nonce: u64,
    /// This node's own included.
    samples: BTreeMap<NodeId, Sample>,
}

impl WallClocks {
    pub fn new(config: &Config, nonce: u64) -> Self {
        let (members, tick_interval) = (config.members.clone(), config.tick_interval());
        Self { id: config.id, members, tick_interval, nonce, samples: BTreeMap::new() }
    }

    pub fn on_members(&mut self, members: &Members) {
        self.samples.retain(|&id, _| id == self.id || members.contains(id));
        self.members = members.clone();
    }

    pub fn on_own_reading(&mut self, now: Time, wall: Timestamp) {
        self.samples.insert(self.id, Sample { wall, asked_at: now, heard_at: now });
    }

    pub fn own(&self, now: Time) -> Option<Timestamp> {
        Some(self.samples.get(&self.id)?.reading(now).earliest)
    }

    /// `None` while the peer's last sample is recent.
    pub fn probe(&self, now: Time, peer: NodeId) -> Option<Probe> {
        let recent = |it: &Sample| now < it.asked_at + self.tick_interval * TICKS_PER_PROBE;
        let due = !self.samples.get(&peer).is_some_and(recent);
        due.then_some(Probe { nonce: self.nonce, sent_at: now })
    }

    /// Returns whether the echo is news.
    pub fn on_echo(&mut self, now: Time, peer: NodeId, probe: Probe, wall: Timestamp) -> bool {
        let sample = Sample { wall, asked_at: probe.sent_at, heard_at: now };
        let news = probe.nonce == self.nonce
            && probe.sent_at <= now
            && self.is_fresh(now, &sample)
            && self.samples.get(&peer).is_none_or(|known| known.asked_at < probe.sent_at);
        if news {
            self.samples.insert(peer, sample);
        }
        news
    }

    fn is_fresh(&self, now: Time, sample: &Sample) -> bool {
        now < sample.asked_at + self.tick_interval * TICKS_UNTIL_STALE
    }

    fn readings(&self, now: Time) -> impl Iterator<Item = (NodeId, Bounds)> {
        let fresh = self.samples.iter().filter(move |(_, sample)| self.is_fresh(now, sample));
        fresh.map(move |(&id, sample)| (id, sample.reading(now)))
    }

    /// Where the median of all voters' clocks lies, whatever the silent ones read. A majority is
    /// at or past `earliest` and a majority at or before `latest`, so the true time is between the
    /// two unless a majority is wrong.
    pub fn median(&self, now: Time) -> Option<Bounds> {
        let sample = |id| self.samples.get(&id).filter(|sample| self.is_fresh(now, sample));
        let reading = |id| sample(id).map(|sample| sample.reading(now));
        let earliest = self.members.reached(|id| reading(id).map(|it| it.earliest))??;
        let Reverse(latest) =
            self.members.reached(|id| reading(id).map(|it| Reverse(it.latest)))??;
        Some(Bounds { earliest, latest })
    }

    /// The latest to each peer that has answered lately.
    pub fn round_trips(&self, now: Time) -> BTreeMap<NodeId, Duration> {
        let fresh = self.samples.iter().filter(|it| *it.0 != self.id && self.is_fresh(now, it.1));
        fresh.map(|(&id, sample)| (id, sample.heard_at.since(sample.asked_at))).collect()
    }

    /// By how many microseconds each member's clock is ahead of this node's.
    pub fn offsets(&self, now: Time) -> BTreeMap<NodeId, i64> {
        let Some(own) = self.own(now) else { return BTreeMap::new() };
        let offset = |it: Bounds| it.earliest.micros_past(own).midpoint(it.latest.micros_past(own));
        self.readings(now).map(|(id, reading)| (id, offset(reading))).collect()
    }
}
