//! A newcomer's request to become a learner, and a member's answer.

use std::sync::Arc;
use std::time::Duration;

use tracing::info;

use super::deadline::Origin;
use super::messages::Newcomer;
use super::{Failure, Node};
use crate::cad::Change;
use crate::peer::{self, Connection, Incoming};
use crate::support::exit::halt;

const RETRY_PAUSE: Duration = Duration::from_millis(250);

/// The slot of committed members that include the newcomer.
type Admission = Result<u64, Failure>;

/// Asks until it is answered, so that nodes can be started in any order.
pub async fn run(node: Arc<Node>) {
    let (peers, Some(address)) = (&node.peers, &node.settings.join) else { return };
    while peers.directory.member_since().is_none() {
        let cause = match Connection::<(), Admission>::knock(peers, address, &()).await {
            Ok(Ok(slot)) => {
                peers.on_admitted(slot).await;
                node.causal.start().unwrap_or_else(|error| halt(error));
                return info!(
                    "joined the cluster; `ratchet members promote {}` gives this node a vote",
                    node.id()
                );
            }
            Ok(Err(Failure::Objected(objection))) => halt(format_args!("cannot join: {objection}")),
            Ok(Err(_)) => "it cannot reach a leader with a majority".into(),
            Err(error) => error.to_string(),
        };
        peers.complain(format!("cannot join through {address} yet: {cause}"));
        tokio::time::sleep(RETRY_PAUSE).await;
    }
}

impl Node {
    pub(super) async fn admit(self: &Arc<Self>, incoming: Incoming) -> peer::Error {
        let (add, newcomer) =
            (Change::Add(incoming.from), Newcomer::Knocking(incoming.introduction.clone()));
        incoming
            .serve(|()| async {
                Ok::<Admission, _>(
                    self.change_for(Origin::Client, add, Some(newcomer.clone())).await,
                )
            })
            .await
    }
}
