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
/// How long a removed node goes on offering what no holder takes.
const HAND_OVER_PATIENCE: Duration = Duration::from_secs(10);

impl Causal {
    pub(super) async fn keep_in_sync(self: Arc<Self>) {
        let Ok(worker) = self.worker() else { return };
        let (mut roster, mut rounds) =
            (self.peers.roster(), BTreeMap::<NodeId, JoinHandle<_>>::new());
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
            rounds.retain(|_, round| !round.is_finished());
            for &id in opening.members.members.iter().filter(|&&id| id != self.id) {
                rounds
                    .entry(id)
                    .or_insert_with(|| tokio::spawn(self.clone().round(id, opening.clone())));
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
            let Reply::Exchange(theirs) = self.ask(peer, &Request::Exchange(ours)).await? else {
                break;
            };
            // A member that has sealed this node out answers without reports.
            if repairs && theirs.reports.is_some() {
                *self.repaired_at.lock() = Instant::now();
            }
            let more = theirs.more;
            ours = self.on_exchange(theirs).await.ok()?.filter(|it| it.continues(number, more))?;
        }
        None
    }

    /// For a removed node. Returns whether the holders have all that it had.
    pub async fn hand_over(&self) -> bool {
        *self.repaired_at.lock() = Instant::now();
        loop {
            let Census { partitions, objects, dot_keys, .. } = self.census();
            let has_nothing = objects == 0 && dot_keys == 0;
            let patience = if has_nothing { REST_INTERVAL } else { HAND_OVER_PATIENCE };
            if partitions == 0 || self.repaired_at.lock().elapsed() > patience {
                return has_nothing;
            }
            sleep(SYNC_INTERVAL).await;
        }
    }
}
