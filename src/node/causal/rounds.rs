//! Rounds of anti-entropy, and a removed node's last ones.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep};

use super::Causal;
use super::peers::{Reply, Request};
use crate::cad::NodeId;
use crate::causal::{Census, Era, Exchange};
use crate::node::clock;

const SYNC_INTERVAL: Duration = Duration::from_millis(100);
/// A peer that has news opens a round itself, so this is only a net.
const REST_INTERVAL: Duration = Duration::from_secs(2);
/// How long a removed node goes on once every member answers, and none takes anything.
const HAND_OVER_PATIENCE: Duration = Duration::from_secs(10);

impl Causal {
    pub(super) async fn keep_in_sync(self: Arc<Self>) {
        let Ok(worker) = self.worker() else { return };
        let (mut roster, mut rounds) =
            (self.peers.roster(), BTreeMap::<NodeId, (JoinHandle<_>, Instant)>::new());
        loop {
            let committed = roster.borrow_and_update().committed.clone();
            let members =
                committed.map(|(position, it)| Era { slot: position.slot, members: it.ids() });
            let tick = worker.run(0, |keyspace| {
                members.into_iter().for_each(|members| keyspace.on_members(clock::now(), members));
                (keyspace.tick(clock::now()), keyspace.census(), keyspace.sync_clock())
            });
            let Ok((at_rest, census, opening)) = tick.await else {
                sleep(SYNC_INTERVAL).await;
                continue;
            };
            *self.census.lock() = census;
            rounds.retain(|_, (round, _)| !round.is_finished());
            if rounds.values().any(|(_, began)| began.elapsed() > REST_INTERVAL) {
                self.hope();
            }
            for &id in opening.members.members.iter().filter(|&&id| id != self.id) {
                rounds.entry(id).or_insert_with(|| {
                    (tokio::spawn(self.clone().round(id, opening.clone())), Instant::now())
                });
            }
            if at_rest {
                tokio::select! {
                    () = worker.changed.notified() => {}
                    _ = roster.changed() => {}
                    () = sleep(REST_INTERVAL) => {}
                }
            }
            sleep(SYNC_INTERVAL).await;
        }
    }

    async fn round(self: Arc<Self>, peer: NodeId, mut ours: Exchange) -> Option<()> {
        for number in 0.. {
            let repairs = !ours.repairs.is_empty();
            let Some(Reply::Exchange(theirs)) = self.ask(peer, &Request::Exchange(ours)).await
            else {
                self.hope();
                break;
            };
            // A member that has sealed this node out answers without reports.
            if repairs && theirs.reports.is_some() {
                self.hope();
            }
            let more = theirs.more;
            ours = self.on_exchange(theirs).await.ok()?.filter(|it| it.continues(number, more))?;
        }
        None
    }

    fn hope(&self) {
        *self.hopeful_at.lock() = Instant::now();
    }

    /// For a removed node. Returns whether the holders have all that it had. It waits for as long
    /// as a holder that it needs is out of reach.
    pub async fn hand_over(&self) -> bool {
        let began = Instant::now();
        self.hope();
        loop {
            let Census { partitions, objects, dot_keys, .. } = self.census();
            if partitions == 0 || objects == 0 && dot_keys == 0 && began.elapsed() > REST_INTERVAL {
                return true;
            }
            if self.hopeful_at.lock().elapsed() > HAND_OVER_PATIENCE {
                return false;
            }
            sleep(SYNC_INTERVAL).await;
        }
    }
}
