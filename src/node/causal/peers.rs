//! What nodes ask of each other for the causal keyspace.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tokio::task::JoinSet;

use super::{Causal, Failure};
use crate::cad::NodeId;
use crate::causal::{
    CausalRefusal, Context, Exchange, Object, PartitionId, Repair, Standing, Written,
};
use crate::node::clock;
use crate::peer::{self, Incoming, Invalid};
use crate::support::budget::Share;
use crate::types::Key;

const PAGE_WEIGHT: usize = 1 << 20;

#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    Exchange(Exchange),
    Get(Key),
    /// Comes before a write, which is in doubt once it is sent to a node that is out of reach.
    Holds(Key),
    Put(Key, Option<Bytes>, Context),
    Page(PartitionId, Option<Key>),
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Reply {
    /// It has no copy, or no room for the request, and did nothing.
    No,
    Exchange(Exchange),
    /// And whether the copy is whole.
    Got(Object, bool),
    Holds,
    Put(Result<usize, CausalRefusal>),
    Page(Repair),
}

/// What this node has of a key.
pub(super) struct Local {
    pub object: Object,
    pub whole: bool,
    pub standing: Standing,
    pub others: Vec<NodeId>,
    pub share: Share,
}

impl Causal {
    pub async fn serve(self: Arc<Self>, incoming: Incoming) -> peer::Error {
        let (mut task, runtime, from) = (JoinSet::new(), self.runtime.clone(), incoming.from);
        task.spawn_on(async move { incoming.serve(|it| self.reply_to(from, it)).await }, &runtime);
        let ended = task.join_next().await.and_then(Result::ok);
        ended.unwrap_or_else(|| io::Error::other("the node is stopping").into())
    }

    async fn reply_to(&self, from: NodeId, request: Request) -> Result<Reply, Invalid> {
        match &request {
            Request::Exchange(exchange) if exchange.from.node != from => {
                Err(Invalid("another node's clocks"))
            }
            _ => Ok(self.answer(request).await.ok().flatten().unwrap_or(Reply::No)),
        }
    }

    pub(super) async fn answer(&self, request: Request) -> Result<Option<Reply>, Failure> {
        let worker = self.worker()?;
        Ok(match request {
            Request::Exchange(exchange) => self.on_exchange(exchange).await?.map(Reply::Exchange),
            Request::Get(key) => {
                let Local { object, whole, standing, .. } = self.get_here(key).await?;
                (standing != Standing::Stranger).then_some(Reply::Got(object, whole))
            }
            Request::Holds(key) => {
                let standing = worker.run(0, move |it| it.standing(&key)).await?;
                (standing != Standing::Stranger).then_some(Reply::Holds)
            }
            Request::Put(key, value, seen) => {
                Some(Reply::Put(self.put_here(key, value, seen).await?))
            }
            Request::Page(id, after) => {
                worker.run(0, move |it| it.page(id, after, PAGE_WEIGHT)).await?.map(Reply::Page)
            }
        })
    }

    pub(super) async fn on_exchange(
        &self,
        exchange: Exchange,
    ) -> Result<Option<Exchange>, Failure> {
        self.worker()?.run(exchange.weight(), |it| it.on_exchange(clock::now(), exchange)).await
    }

    pub(super) async fn get_here(&self, key: Key) -> Result<Local, Failure> {
        let copies = self.copies.clone();
        let get = self.worker()?.run(0, move |it| {
            let (object, whole) = it.get(&key);
            let share = copies.reserve(object.weight())?;
            Ok(Local { object, whole, standing: it.standing(&key), others: it.others(&key), share })
        });
        get.await?
    }

    /// Returns how many siblings the key has.
    pub(super) async fn put_here(
        &self,
        key: Key,
        value: Option<Bytes>,
        seen: Context,
    ) -> Result<Result<usize, CausalRefusal>, Failure> {
        let (weight, copies) = (value.as_ref().map_or(0, Bytes::len), self.copies.clone());
        let put = self.worker()?.run(weight, move |it| {
            let Written { siblings, replication } = it.put(clock::wall(), &key, value, &seen)?;
            // With no room, it is left to anti-entropy.
            let share = copies.reserve(replication.1.weight()).ok();
            Ok((siblings, share.map(|share| (replication, share))))
        });
        Ok(put.await?.map(|(siblings, replication)| {
            if let Some(((others, exchange), _share)) = replication {
                let request = Request::Exchange(exchange);
                others.into_iter().for_each(|id| self.links.tell(id, &request));
            }
            siblings
        }))
    }

    /// `None` if there is no reply.
    pub(super) async fn ask(&self, id: NodeId, request: &Request) -> Option<Reply> {
        self.links.call(id, request).ok()?.await.ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cad::Timestamp;
    use crate::causal::{Dot, Era, Version, Writer};
    use crate::support::codec::assert_golden;

    #[test]
    fn the_encoding_of_a_replicated_write_never_changes() {
        let (from, members) = (Writer { node: 2, since: 3 }, Era { slot: 4, members: [2].into() });
        let dot = Dot { writer: from, counter: 5 };
        let version = Version { value: "v".into(), time: Timestamp(6) };
        let object = Object { versions: [(dot, version)].into(), context: Context::default() };
        let objects = [(Key::try_from(Bytes::from("k")).unwrap(), (object, vec![dot]))].into();
        let base = Context { counters: [(from, 5)].into(), era: members.clone() };
        let repairs = [(7, Repair { base, objects, span: None })].into();
        let exchange =
            Exchange { from, members, sealed: true, reports: None, repairs, more: false };
        let head = [0, 2, 3, 4, 1, 2, 1, 0, 1, 7, 1, 2, 3, 5, 4, 1, 2];
        let rest = [1, 1, b'k', 1, 2, 3, 5, 1, b'v', 6, 0, 0, 0, 1, 2, 3, 5, 0, 0];
        assert_golden(&Request::Exchange(exchange), &[&head[..], &rest].concat());
    }
}
