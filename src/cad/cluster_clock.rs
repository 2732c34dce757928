//! Cluster time, in which keys' deadlines are set: a hybrid logical clock stamped on each batch.
//!
//! A jump forward would expire keys early, and a halt would keep locks held. So cluster time runs
//! on the leader's monotonic clock, and wall clocks have as little say as they can.
//!
//! - **At first** it is the median of the members' wall clocks, and it is slewed toward that ever
//!   after, never stepped.
//! - **A failover** needs no wall clock. Followers hear the time from the leader, and keep it
//!   running on their own monotonic clocks.
//! - **A restart** forgets that. If such a node comes to lead, it adds to the last stamp the least
//!   that the median can have advanced since. One wrong clock can make that too little, and keys
//!   late, but never too much.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::wall_clocks::Bounds;
use super::{Time, Timestamp};

/// 500 parts per million, as in NTP.
const SLEW_DIVISOR: u32 = 2000;
/// A longer lag is no drift, but what a wrong clock left. Making it up would shorten every TTL.
const MAX_CATCH_UP: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Stamp {
    pub time: Timestamp,
    /// The most that the median of the wall clocks can have read then.
    pub wall: Timestamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Setting {
    /// Whose leader's time this is.
    epoch: u64,
    time: Timestamp,
    at: Time,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct ClusterClock {
    setting: Option<Setting>,
    last_stamped: Timestamp,
}

impl ClusterClock {
    /// The time as the leader of `epoch` or a later one has it, if that is known.
    pub fn read(&self, now: Time, epoch: u64) -> Option<Timestamp> {
        let setting = self.setting.filter(|setting| setting.epoch >= epoch)?;
        Some(self.last_stamped.max(setting.time + now.since(setting.at)))
    }

    pub fn on_leader_time(&mut self, now: Time, epoch: u64, time: Timestamp) {
        if self.setting.is_none_or(|setting| setting.epoch <= epoch) {
            *self = Self { setting: Some(Setting { epoch, time, at: now }), ..Self::default() };
        }
    }

    /// The time that was kept running, or else the `last` stamp, which is of the epoch beside it,
    /// and as much more as the `wall` clocks have advanced since.
    pub fn estimate(
        &self,
        now: Time,
        last: Option<(u64, Stamp)>,
        wall: impl FnOnce() -> Option<Timestamp>,
    ) -> Option<Timestamp> {
        let bridge = |wall: Timestamp| last.map_or(wall, |(_, it)| it.time + wall.since(it.wall));
        self.read(now, last.map_or(0, |(epoch, _)| epoch)).or_else(|| wall().map(bridge))
    }

    /// For the leader of `epoch`, once it has applied the whole log. Without a `median` it may have
    /// to try again.
    pub fn start(
        &mut self,
        now: Time,
        epoch: u64,
        last: Option<(u64, Stamp)>,
        median: Option<Bounds>,
    ) {
        if let Some(time) = self.estimate(now, last, || Some(median?.earliest)) {
            self.last_stamped = last.map(|(_, stamp)| stamp.time).unwrap_or_default();
            self.setting = Some(Setting { epoch, time: time.max(self.last_stamped), at: now });
        }
    }

    pub fn slew(&mut self, now: Time, median: Bounds) {
        let Some(setting) = &mut self.setting else { return };
        let elapsed = now.since(setting.at);
        let (allowed, time) = (elapsed / SLEW_DIVISOR, setting.time + elapsed);
        let (slowest, fastest) = (setting.time + (elapsed - allowed), time + allowed);
        let drifted = median.earliest.since(time) <= MAX_CATCH_UP;
        let target = if drifted { time.max(median.earliest) } else { time };
        setting.time = target.min(median.latest).clamp(slowest, fastest);
        setting.at = now;
    }

    /// Later than every earlier stamp: the lowest digits serve as the logical counter.
    pub fn stamp(&mut self, now: Time, epoch: u64, median: Option<Bounds>) -> Option<Stamp> {
        self.last_stamped = self.read(now, epoch)?.max(self.last_stamped.next());
        let wall = median.map_or(Timestamp::MAX, |median| median.latest);
        Some(Stamp { time: self.last_stamped, wall })
    }
}
