//! Has the leader delete the keys whose deadlines have passed.

use std::sync::Arc;

use super::patience::{Origin, Patience};
use super::{Failure, Node};
use crate::cad::{Durability, Key, KeyRange, Replica, Scan, Transaction};

const KEYS_PER_ROUND: usize = 1000;

pub async fn run(node: Arc<Node>) {
    loop {
        let due = match node.replica.update(Replica::leader_time) {
            Some(time) => node.state.due(time, KEYS_PER_ROUND).await,
            None => Vec::new(),
        };
        let full = due.len() == KEYS_PER_ROUND;
        if due.is_empty() || expire(&node, due).await.is_err() || !full {
            tokio::time::sleep(node.settings.config.tick_interval()).await;
        }
    }
}

/// Returns once the deletes are applied, so that the next round finds other keys. Nothing is
/// forwarded: whoever leads next finds these keys for itself.
async fn expire(node: &Node, keys: Vec<Key>) -> Result<(), Failure> {
    for key in keys {
        let patience = &mut Patience::new(node, Origin::Peer);
        node.decide(&Transaction::expiry(key), Durability::Memory, patience).await?;
        tokio::task::consume_budget().await;
    }
    node.read_for(Origin::Peer, Scan::barrier(KeyRange::default(), None)).await.map(drop)
}
