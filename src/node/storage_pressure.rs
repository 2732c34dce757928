//! Tells the throttle how far RocksDB is behind, on the leader and on the followers that serve reads.
//!
//! A node's *storage pressure* is 0 while its RocksDB keeps up, and 1 shortly before applying the log would
//! have to wait. Every node gets the same writes, but a busy follower can store them more slowly than the
//! leader does. Such a follower still logs each write at once, so the leader sees nothing amiss until the
//! follower is so far behind that it loses its lease. So followers report their pressure, and the leader
//! slows writers by the highest pressure in the active set.
//!
//! A follower that never keeps up, as with a broken disk, must not hold writers at the lowest rate for good.
//! So the leader keeps a *debt* for each follower. The debt grows by a second for each second that the follower
//! is in the active set with a pressure far above the leader's. It shrinks as fast while the pressure is not
//! that high. Once the debt reaches `MAX_DEBT`, the leader ignores that follower's pressure until the debt is
//! zero again. A pressure that is only a little above the leader's slows writers for as long as it lasts.

use std::collections::BTreeMap;
use std::mem;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::Node;
use super::messages::Request;
use crate::cad::{NodeId, Wait};
use crate::support::metrics::METRICS;

/// How often to ask RocksDB whether compaction has caught up.
const ASKING_INTERVAL: Duration = Duration::from_millis(250);
/// A follower with any pressure reports at each tick, but a report can queue behind forwarded writes, or be
/// dropped. So a follower also repeats for this long that its pressure has ended.
const REPORT_LIFETIME: Duration = Duration::from_secs(2);
/// A follower runs up debt while its pressure exceeds the leader's by this much. Such a follower cuts the
/// rate of writes to an eighth, or less, of what the leader's own pressure would allow.
const FAR_ABOVE: f64 = 0.5;
/// With this much debt, a follower's pressure no longer slows writers.
const MAX_DEBT: Duration = Duration::from_secs(20);

/// What the leader knows of the followers that have lately reported some pressure.
#[derive(Default)]
pub struct FollowerPressures(Mutex<BTreeMap<NodeId, Follower>>);

struct Follower {
    pressure: f64,
    reported_at: Instant,
    debt: Duration,
    debt_updated_at: Instant,
    is_ignored: bool,
}

impl Follower {
    fn update(&mut self, id: NodeId, is_active: bool, leader_pressure: f64) {
        let elapsed = mem::replace(&mut self.debt_updated_at, Instant::now()).elapsed();
        if self.reported_at.elapsed() >= REPORT_LIFETIME {
            self.pressure = 0.0;
        }
        // A follower that is catching up outside the active set slows nobody, so it runs up no debt.
        if self.pressure < leader_pressure + FAR_ABOVE {
            self.debt = self.debt.saturating_sub(elapsed);
        } else if is_active {
            self.debt = (self.debt + elapsed).min(MAX_DEBT);
        }
        if self.debt.is_zero() {
            self.is_ignored = false;
        } else if self.debt == MAX_DEBT && !self.is_ignored {
            self.is_ignored = true;
            tracing::warn!(
                "no longer slowing writers for node {id}, whose RocksDB does not keep up; \
                 check its disk and its processors"
            );
        }
    }
}

impl FollowerPressures {
    pub fn on_report(&self, from: NodeId, percent: u8) {
        let (pressure, now) = (f64::from(percent.min(100)) / 100.0, Instant::now());
        let new = Follower {
            pressure,
            reported_at: now,
            debt: Duration::ZERO,
            debt_updated_at: now,
            is_ignored: false,
        };
        let mut followers = self.0.lock();
        let follower = followers.entry(from).or_insert(new);
        (follower.pressure, follower.reported_at) = (pressure, now);
    }

    /// The pressure by which to slow writers: this node's own, or a higher one in the active set.
    fn highest(&self, own: f64, active_set: impl FnOnce() -> Vec<NodeId>) -> f64 {
        let mut followers = self.0.lock();
        if followers.is_empty() {
            return own;
        }
        let active_set = active_set();
        followers.retain(|&id, follower| {
            follower.update(id, active_set.contains(&id), own);
            follower.pressure > 0.0 || !follower.debt.is_zero()
        });
        let active = active_set.iter().filter_map(|id| followers.get(id));
        active.filter(|it| !it.is_ignored).map(|it| it.pressure).fold(own, f64::max)
    }
}

pub async fn run(node: Arc<Node>) {
    let (mut revision, mut compaction, mut asked_at) = (None, 0.0, Instant::now());
    let mut pressed_at = None;
    loop {
        // Only a write-back gives compaction more to do, so an idle node need not ask.
        let current = Some(node.state.revision());
        if revision != current || (compaction > 0.0 && asked_at.elapsed() >= ASKING_INTERVAL) {
            compaction = node.state.compaction_pressure().await;
            (revision, asked_at) = (current, Instant::now());
        }
        let own = node.state.write_back_pressure().max(compaction);
        let highest = node.follower_pressures.highest(own, || node.status().active_set);
        if highest > 0.0 {
            pressed_at = Some(Instant::now());
        }
        if pressed_at.is_some() {
            pass_on(&node, own, highest);
        }
        pressed_at.take_if(|at| highest == 0.0 && at.elapsed() >= REPORT_LIFETIME);
        // Until the next tick. A timer of its own would wake an idle node more often.
        node.replica.progress(Wait::Leadership).await;
    }
}

/// The leader sets its throttle. Any other node reports to the leader, which slows that node's writers.
fn pass_on(node: &Node, own: f64, highest: f64) {
    let leader = node.replica.update(|replica, now| replica.leader(now));
    let leads = leader == Some(node.id());
    node.throttle.on_storage_pressure(if leads { highest } else { 0.0 });
    METRICS.storage_pressure.set(if leads { highest } else { own });
    if let Some(leader) = leader.filter(|&it| !leads && !node.speaks_only_version_1(it)) {
        node.forwarding.tell(leader, &Request::StoragePressure((own * 100.0).ceil() as u8));
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::advance;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn only_recent_reports_from_the_active_set_count() {
        let pressures = FollowerPressures::default();
        let highest_of = |active_set: &[NodeId]| pressures.highest(0.1, || active_set.into());
        pressures.on_report(2, u8::MAX);
        advance(REPORT_LIFETIME / 2).await;
        pressures.on_report(3, 50);
        assert_eq!([&[1, 2, 3][..], &[1, 3], &[1]].map(highest_of), [1.0, 0.5, 0.1]);

        advance(REPORT_LIFETIME / 2).await;
        assert_eq!(highest_of(&[1, 2, 3]), 0.5);
    }

    /// Node 2 reports these percentages in turn, one a second, for 100 s. Returns for how many of those
    /// seconds it slowed the writers.
    async fn seconds_slowed(pressures: &FollowerPressures, own: f64, percents: &[u8]) -> usize {
        let mut seconds = 0;
        for &percent in percents.iter().cycle().take(100) {
            pressures.on_report(2, percent);
            seconds += usize::from(pressures.highest(own, || vec![1, 2]) > own);
            advance(Duration::from_secs(1)).await;
        }
        seconds
    }

    #[tokio::test(start_paused = true)]
    async fn a_follower_that_is_mostly_far_behind_the_leader_is_not_waited_for_until_it_recovers() {
        let pressures = FollowerPressures::default();
        assert_eq!(seconds_slowed(&pressures, 0.0, &[90]).await, 20);
        assert_eq!(seconds_slowed(&pressures, 0.0, &[90, 90, 0]).await, 0);
        seconds_slowed(&pressures, 0.0, &[0]).await;
        assert_eq!(seconds_slowed(&pressures, 0.0, &[90, 10]).await, 100);
        assert_eq!(seconds_slowed(&pressures, 0.6, &[90]).await, 100);
    }

    #[tokio::test(start_paused = true)]
    async fn an_ignored_follower_does_not_come_back_with_each_respite() {
        let pressures = FollowerPressures::default();
        seconds_slowed(&pressures, 0.0, &[90]).await;
        assert_eq!(seconds_slowed(&pressures, 0.0, &[10, 90]).await, 0);
    }

    #[tokio::test(start_paused = true)]
    async fn catching_up_outside_the_active_set_neither_runs_up_debt_nor_pays_it() {
        let pressures = FollowerPressures::default();
        for expected_seconds in [20, 0] {
            for _ in 0..100 {
                pressures.on_report(2, 90);
                assert_eq!(pressures.highest(0.0, || vec![1]), 0.0);
                advance(Duration::from_secs(1)).await;
            }
            pressures.highest(0.0, || vec![1]);
            assert_eq!(seconds_slowed(&pressures, 0.0, &[90]).await, expected_seconds);
        }
    }
}
