//! Warns when the timeouts are too short for the round trips between nodes.

use std::collections::BTreeMap;
use std::time::Duration;

use tracing::warn;

use crate::cad::{Config, NodeId, Time};

/// Several probes, so that a busy moment is not taken for distance.
const TICKS_UNTIL_SURE: u32 = 80;
const REMINDER_INTERVAL: Duration = Duration::from_secs(600);

/// When to warn about each peer, unless a round trip is short enough first.
#[derive(Default)]
pub struct SlowLinks(BTreeMap<NodeId, Time>);

impl SlowLinks {
    pub fn check(&mut self, now: Time, config: &Config, round_trips: &BTreeMap<NodeId, Duration>) {
        let timeouts = [
            (config.mark_out_timeout, "--mark-out-timeout"),
            (config.election_timeout, "--election-timeout"),
        ];
        let is_slow = |round_trip: &Duration| timeouts.iter().any(|it| it.0 < 2 * *round_trip);
        self.0.retain(|id, _| round_trips.get(id).is_some_and(is_slow));
        for (id, &round_trip) in round_trips.iter().filter(|it| is_slow(it.1)) {
            let warn_at =
                self.0.entry(*id).or_insert(now + config.tick_interval() * TICKS_UNTIL_SURE);
            if now >= *warn_at {
                *warn_at = now + REMINDER_INTERVAL;
                let flags: Vec<_> =
                    timeouts.iter().filter(|it| it.0 < 2 * round_trip).map(|it| it.1).collect();
                warn!(
                    "a round trip to node {id} takes {round_trip:.0?}; set {} to at least {:.0?} on every \
                     node, and keep --removal-timeout at twice the mark-out timeout or more",
                    flags.join(" and "),
                    3 * round_trip
                );
            }
        }
    }
}
