//! Has the leader delete the keys whose deadlines have passed.

use std::sync::Arc;

use super::patience::{Origin, Patience};
use super::{Failure, Node};
use crate::cad::{
    Durability, Key, KeyRange, Lookup, MAX_TRANSACTION_BYTES, Replica, Scan, Transaction, Wait,
};
use crate::store::Fetched;

const KEYS_PER_ROUND: usize = 5000;

pub async fn run(node: Arc<Node>) {
    loop {
        let due = match node.replica.update(Replica::leader_time) {
            Some(time) => node.state.due(time, KEYS_PER_ROUND).await,
            None => Vec::new(),
        };
        let full = due.len() >= KEYS_PER_ROUND;
        if due.is_empty() || expire(&node, due).await.is_err() || !full {
            // Until the next tick. A timer of its own would wake an idle node twice as often.
            node.replica.progress(Wait::Leadership).await;
        }
    }
}

/// Returns once the deletes are applied, so that the next round finds other keys. Nothing is
/// forwarded: whoever leads next finds these keys for itself.
async fn expire(node: &Node, keys: Vec<Key>) -> Result<(), Failure> {
    let mut fetched = Fetched::default();
    for (at, key) in keys.iter().enumerate() {
        // For all that are left, since a trip to the disk for each could not keep up with writers.
        if let Lookup::Unknown = node.state.lookup(key, &fetched) {
            let rest = keys[at..].to_vec();
            fetched = node.state.fetch(rest, Fetched::default(), MAX_TRANSACTION_BYTES).await;
        }
        let (expiry, patience) =
            (Transaction::expiry(key.clone()), &mut Patience::new(node, Origin::Peer));
        node.decide(&expiry, Durability::Memory, &mut fetched, patience).await?;
        tokio::task::consume_budget().await;
    }
    node.read_for(Origin::Peer, Scan::barrier(KeyRange::default(), None)).await.map(drop)
}
