//! Keeps the wall clocks sampled and cluster time running.

use super::{Replica, State};
use crate::cad::message::{Body, Clock};
use crate::cad::{Message, NodeId, Time, Timestamp};

impl Replica {
    /// Due with every tick.
    pub fn on_wall_clock(&mut self, now: Time, wall: Timestamp) {
        let common = &mut self.common;
        common.wall_clocks.on_own_reading(now, wall);
        for peer in common.config.peers() {
            if let Some(probe) = common.wall_clocks.probe(now, peer) {
                let body = Body::Clock(Clock::Probe(probe));
                common.outbox.push((peer, Message { epoch: common.epoch, body }));
            }
        }
        if self.leader_time(now).is_some()
            && let Some(median) = self.common.wall_clocks.median(now)
        {
            self.common.clock.slew(now, median);
        }
    }

    pub(super) fn on_clock_message(&mut self, now: Time, from: NodeId, epoch: u64, body: Clock) {
        let (time, common) = (self.leader_time(now), &mut self.common);
        match body {
            Clock::Probe(probe) => {
                let Some(wall) = common.wall_clocks.own(now) else { return };
                let body = Body::Clock(Clock::Echo { probe, wall, time });
                common.outbox.push((from, Message { epoch: common.epoch, body }));
            }
            Clock::Echo { probe, wall, time } => {
                if common.wall_clocks.on_echo(now, from, probe, wall)
                    && let Some(time) = time
                    && epoch <= common.epoch
                {
                    common.clock.on_leader_time(now, epoch, time);
                }
            }
        }
    }

    /// Cluster time, if this node is the one that keeps it. Starts the clock as soon as it can.
    pub fn leader_time(&mut self, now: Time) -> Option<Timestamp> {
        let (State::Leading(leader), common) = (&self.state, &mut self.common) else { return None };
        if common.clock.read(now, common.epoch).is_none() && leader.is_established(now, common) {
            let median = common.wall_clocks.median(now);
            common.clock.start(now, common.epoch, common.history.last_stamp(), median);
        }
        common.clock.read(now, common.epoch)
    }

    /// Cluster time as well as this node can tell. It may serve reads before the leader has told it
    /// the time, and then goes by the wall clocks. Good for showing, and not for deciding.
    pub fn cluster_time(&self, now: Time) -> Timestamp {
        let (last, walls) = (self.common.history.last_stamp(), &self.common.wall_clocks);
        let wall = || walls.median(now).map(|median| median.earliest).or(walls.own(now));
        let estimate = self.common.clock.estimate(now, last, wall);
        estimate.max(last.map(|(_, stamp)| stamp.time)).unwrap_or_default()
    }
}
