//! The tasks that give the replica its ticks, and Raft its campaigns.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use tokio::sync::Notify;
use tokio::time::sleep;
use tracing::{info, warn};

use super::slow_links::SlowLinks;
use super::{Node, clock};
use crate::cad::{NodeId, Role, Stall, Status, Time};
use crate::support::metrics::METRICS;

/// Runs on the leases' thread, since a follower renews its lease at each tick.
pub async fn tick(node: Arc<Node>) {
    let (mut reported, mut slow_links) = (node.status(), SlowLinks::default());
    loop {
        let (status, due_at) = node.replica.update_leases(|replica, now| {
            let status = replica.tick(now).then(|| {
                replica.on_wall_clock(now, clock::wall());
                (replica.status(now), replica.take_losses(), replica.turn_to_succeed(now))
            });
            (status, replica.tick_at())
        });
        if let Some((status, losses, silent_leader)) = status {
            // A leader that is silent and still connected may only be slow. It gets Raft's extra wait,
            // since replacing it loses its unread writes.
            if silent_leader.is_some_and(|leader| node.replica.has_lost(leader)) {
                node.vacancy.notify_one();
            }
            if losses > 0 {
                METRICS.lost_writes.inc_by(losses);
                warn!("{losses} unread writes that this node took as leader were lost");
            }
            let (id, members) = (node.id(), &status.members);
            if status.leader == Some(id) && (members.is_changing() || !members.is_voter(id)) {
                node.unfinished.notify_one();
            }
            // Requests check their deadlines as they wake, and so need no timers of their own.
            node.replica.wake_all();
            if !node.stopping.load(Ordering::Relaxed) {
                report(&reported, &status);
                report_stall(&reported, &status);
                slow_links.check(clock::now(), &node.settings.config, &status.round_trips);
            }
            reported = status;
        }
        sleep_until(due_at, &node.replica.tick_alarm).await;
    }
}

pub(super) async fn sleep_until(due_at: Time, alarm: &Notify) {
    tokio::select! {
        biased;
        () = alarm.notified() => {}
        () = sleep(due_at.since(clock::now())), if due_at != Time::NEVER => {}
    }
}

fn report(before: &Status, now: &Status) {
    let epoch = now.epoch;
    if before.members != now.members && !now.members.is_changing() {
        info!(
            "the voters are {:?}, and the learners {:?}",
            now.members.new_voters(),
            now.members.learners
        );
    }
    if (before.leader, before.epoch) != (now.leader, epoch) {
        match (now.role, now.leader) {
            (Role::Leader, _) => info!("leading epoch {epoch}"),
            (_, Some(leader)) => info!("following node {leader} in epoch {epoch}"),
            (_, None) if before.epoch != epoch => {} // An election, and perhaps a planned one.
            (_, None) => warn!("there is no leader within reach"),
        }
    } else if now.role == Role::Leader {
        let only_in = |set: &[NodeId], other: &[NodeId]| {
            set.iter().copied().filter(|id| !other.contains(id)).collect::<Vec<_>>()
        };
        for id in only_in(&before.active_set, &now.active_set) {
            METRICS.removals.inc();
            info!("removed node {id} from the active set");
        }
        for id in only_in(&now.active_set, &before.active_set) {
            METRICS.admissions.inc();
            info!("admitted node {id} to the active set");
        }
    }
}

fn report_stall(before: &Status, now: &Status) {
    METRICS.stalled.set(now.stall.is_some().into());
    match (&before.stall, &now.stall) {
        (None, Some(Stall { committed_index, behind, .. })) => warn!(
            "taking no writes, since nothing after {committed_index} gets committed: the nodes \
             {behind:?} have not stored it, though a majority answers heartbeats. Check their disks \
             and logs, and that large packets reach them"
        ),
        (Some(Stall { giving_way: false, .. }), Some(Stall { giving_way: true, .. })) => {
            warn!("still nothing gets committed; falling silent, so that another node can lead");
        }
        (Some(stall), None)
            if now.role == Role::Leader && now.durable_index > stall.committed_index =>
        {
            info!("writes are being committed again");
        }
        _ => {}
    }
}

/// Apart from [`tick`], which must never wait for Raft.
pub async fn fill_vacancies(node: Arc<Node>) {
    loop {
        node.vacancy.notified().await;
        node.consensus.campaign_now().await;
    }
}

/// Keeps the node from campaigning until it may vote, since a campaign is a vote for itself.
pub async fn join_elections(node: Arc<Node>) {
    let config = &node.settings.config;
    while !node.replica.update(|replica, now| replica.may_vote(now)) {
        sleep(config.tick_interval()).await;
    }
    if node.status().members.ids().len() > 1 {
        // Nodes that were started together would otherwise split the vote.
        sleep(config.election_timeout.mul_f64(fastrand::f64() / 2.0)).await;
    }
    // Under the lock, so as not to undo the order to stop.
    node.replica.update(|_, _| node.consensus.campaign(!node.stopping.load(Ordering::Relaxed)));
    node.peers.directory.on_vote_hold_passed().await;
}
