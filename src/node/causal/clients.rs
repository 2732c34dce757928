//! Clients' reads and writes, here or at whichever holders answer first.

use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::FuturesUnordered;
use futures_util::{Stream, StreamExt, future};
use tokio::time::{sleep, timeout};

use super::peers::{Local, Reply, Request};
use super::{Causal, Failure};
use crate::cad::NodeId;
use crate::causal::{CausalRefusal, Object, PartitionId, Standing, merge_pages};
use crate::support::budget::Share;
use crate::types::Key;

/// How long the holders have before the other members are asked, who may not have handed over yet.
const HEAD_START: Duration = Duration::from_millis(200);
/// How long a node looks for a better copy than its own.
const CHOOSY_TIME: Duration = Duration::from_millis(500);

pub struct Siblings {
    /// Oldest first.
    pub values: Vec<Bytes>,
    pub context: String,
}

/// The merge of the copies that answered.
struct Merged {
    object: Object,
    /// Whether one of them was whole.
    whole: bool,
    _share: Share,
}

impl Causal {
    /// Merges `quorum` whole copies. For a quorum of one, part of a copy will do if there is no more.
    pub async fn get(&self, key: Key, quorum: usize) -> Result<Siblings, Failure> {
        let mut merged = self.gather(&key, quorum).await?;
        // The partition may have just moved, from a node that was asked late to one that was asked early.
        // A node drops its copy only once a new holder has all of it, so a second pass can find that holder.
        if !merged.whole
            && let Ok(Ok(again)) = timeout(CHOOSY_TIME, self.gather(&key, quorum)).await
            && again.whole
        {
            merged = again;
        }
        let values = merged.object.siblings().into_iter().map(|it| it.value.clone()).collect();
        Ok(Siblings { values, context: self.sign(&key, &merged.object.context)? })
    }

    async fn gather(&self, key: &Key, quorum: usize) -> Result<Merged, Failure> {
        let Local { mut object, whole, standing, others, mut share } =
            self.get_here(key.clone()).await?;
        let copies = self.replicas.min(others.len() + 1);
        if quorum > copies {
            return Err(Failure::QuorumOver(copies));
        }
        let mut missing = quorum.saturating_sub((standing == Standing::Holder).into());
        let mut has_some = standing != Standing::Stranger;
        let request = Request::Get(key.clone());
        let mut replies = pin!(self.canvass(&others, &request, quorum == 1 && has_some));
        while missing > 0
            && let Some((_, reply)) = replies.next().await
        {
            if let Reply::Got(theirs, whole) = reply {
                object.merge(theirs);
                self.copies.cover(&mut share, object.weight())?;
                (missing, has_some) = (missing - usize::from(whole), true);
            }
        }
        if missing > 0 && !(quorum == 1 && has_some) {
            return Err(Failure::Unavailable);
        }
        Ok(Merged { object, whole: whole || missing == 0, _share: share })
    }

    /// A delete, without a value. Returns how many siblings the key then has on the node that took it.
    pub async fn put(
        &self,
        key: Key,
        value: Option<Bytes>,
        context: Option<&[u8]>,
    ) -> Result<usize, Failure> {
        let seen = context.map(|text| self.verify(&key, text)).transpose()?.unwrap_or_default();
        let name = key.clone();
        let (standing, others) =
            self.worker()?.run(0, move |it| (it.standing(&name), it.others(&name))).await?;
        let here = async || {
            let outcome = timeout(
                self.request_timeout,
                self.put_here(key.clone(), value.clone(), seen.clone()),
            )
            .await;
            conclude(outcome.or(Err(Failure::Unknown))??)
        };
        if matches!(standing, Standing::Holder | Standing::Filling)
            && let Some(siblings) = here().await?
        {
            return Ok(siblings);
        }

        let (probe, put) =
            (Request::Holds(key.clone()), Request::Put(key.clone(), value.clone(), seen.clone()));
        let mut holders = pin!(self.canvass(&others, &probe, standing == Standing::Leaving));
        while let Some((id, reply)) = holders.next().await {
            let Reply::Holds = reply else { continue };
            let Ok(pending) = self.links.call(id, &put) else { continue };
            match timeout(self.request_timeout, pending).await {
                Ok(Ok(Reply::No)) => {}
                Ok(Ok(Reply::Put(outcome))) => {
                    if let Some(siblings) = conclude(outcome)? {
                        return Ok(siblings);
                    }
                }
                _ => return Err(Failure::Unknown),
            }
        }
        // A copy that is being handed over takes writes last, or it might never be done.
        here().await?.ok_or(Failure::Unavailable)
    }

    /// Replies as they come, for less long if this node `will_do` without.
    fn canvass<'a>(
        &'a self,
        others: &[NodeId],
        request: &'a Request,
        will_do: bool,
    ) -> impl Stream<Item = (NodeId, Reply)> + use<'a> {
        let ask = async move |(rank, id): (usize, NodeId)| {
            if rank >= self.replicas {
                sleep(HEAD_START).await;
            }
            Some((id, self.ask(id, request).await?))
        };
        let asking: FuturesUnordered<_> = others.iter().copied().enumerate().map(ask).collect();
        asking.filter_map(future::ready).take_until(sleep(if will_do {
            CHOOSY_TIME
        } else {
            self.request_timeout
        }))
    }

    /// For a backup: the next keys of a partition, merged from every whole copy within reach, and the
    /// key to go on after.
    pub async fn page(
        &self,
        id: PartitionId,
        after: Option<Key>,
    ) -> Result<(Vec<(Key, Object)>, Option<Key>), Failure> {
        let members = self.worker()?.run(0, |it| it.members().members.clone()).await?;
        let request = &Request::Page(id, after.clone());
        let ask =
            async |member| timeout(self.request_timeout, self.ask(member, request)).await.ok()?;
        let mut replies =
            future::join_all(members.into_iter().filter(|&it| it != self.id).map(ask)).await;
        replies.push(self.answer(Request::Page(id, after)).await?);
        let pages = replies.into_iter().filter_map(|reply| {
            if let Some(Reply::Page(page)) = reply { Some(page) } else { None }
        });
        let pages: Vec<_> = pages.collect();
        if pages.is_empty() { Err(Failure::Unavailable) } else { Ok(merge_pages(&pages)) }
    }
}

/// `None` if another node may take the write.
fn conclude(outcome: Result<usize, CausalRefusal>) -> Result<Option<usize>, Failure> {
    match outcome {
        Ok(siblings) => Ok(Some(siblings)),
        Err(CausalRefusal::NotHeld) => Ok(None),
        Err(CausalRefusal::NeverIssued) => Err(Failure::InvalidContext),
        Err(CausalRefusal::TooManySiblings) => Err(Failure::TooManySiblings),
    }
}
