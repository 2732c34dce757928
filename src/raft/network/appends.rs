//! Sends entries and heartbeats, and tells the replica which of them were confirmed.
//!
//! openraft keeps confirmation times of its own, but lets one reply stand for requests that were
//! sent after it. A leader waking from a pause could renew its lease that way. Here each reply
//! confirms only its own request.

use std::task::Poll::{Pending, Ready};

use futures_util::stream::{self, BoxStream, FuturesOrdered};
use futures_util::{FutureExt, Stream, StreamExt};
use openraft::raft::{AppendEntriesRequest, StreamAppendError};

use super::piggyback::Piggyback;
use super::{Appended, Client, unreachable};
use crate::raft::Types;
use crate::raft::messages::{Append, Reply, Request};
use crate::store::Entry;

/// What may be on its way to one follower, which bounds the memory of both ends.
const WINDOW_WEIGHT: usize = 8 << 20;
const WINDOW_REQUESTS: usize = 256;
const MAX_BACKLOG_BYTES: u64 = 256 << 20;

impl Client {
    /// Sends at once. Returns the request's weight, and the wait for its reply.
    pub(super) fn send(
        &mut self,
        request: AppendEntriesRequest<Types>,
    ) -> (usize, impl Future<Output = Appended> + use<>) {
        let (vote, previous) = (request.vote, request.prev_log_id);
        let last = request.entries.last().map(|entry| entry.log_id).or(previous);
        let entries: Vec<Entry> = request.entries.into_iter().map(Into::into).collect();
        let weight: usize = entries.iter().map(Entry::weight).sum();
        let request = Request::Append(Append {
            vote: vote.into(),
            previous: previous.map(Into::into),
            committed: request.leader_commit.map(Into::into),
            entries,
        });

        let (host, to, heartbeats) = (self.shared.host.clone(), self.to, self.heartbeats);
        let sent_at = host.now();
        let lane = if heartbeats { &self.lanes.control } else { &self.lanes.log };
        let pending = lane.call(to, &request).map_err(unreachable);
        let reply = async move {
            let reply = pending?.await.map_err(unreachable)?;
            let epoch = vote.leader_id.term;
            let (report, outcome) = match (&reply, previous) {
                (&Reply::Accepted(report), _) => (report, Ok(last)),
                (&Reply::Conflict(report), Some(id)) => {
                    (report, Err(StreamAppendError::Conflict(id)))
                }
                (&Reply::Outvoted(higher), _) if reply.is_possible_for(vote.into()) => {
                    return match host.update(|replica, now| replica.on_outvoted(now, epoch)) {
                        true => Ok(Err(StreamAppendError::HigherVote(higher.into()))),
                        false => Err(unreachable("the tail is not committed yet").into()),
                    };
                }
                _ => return Err(unreachable("it is not taking entries").into()),
            };
            host.update(|replica, now| {
                replica.on_confirmed(now, to, epoch, sent_at, report);
                if weight > 0 && outcome.is_ok() {
                    replica.on_replicated(to);
                }
            });
            Ok(outcome)
        };
        (weight, reply)
    }

    /// openraft gives up on a heartbeat after one interval. On a slow link it would never hear a
    /// reply, and would refuse all proposals, so a late reply answers the next heartbeat. That
    /// overstates only openraft's own lease, on which nothing rests.
    pub(super) async fn heartbeat(&mut self, request: AppendEntriesRequest<Types>) -> Appended {
        if self.shared.host.update(|replica, now| replica.may_send_heartbeat(now)) {
            let (_, reply) = self.send(request);
            self.unanswered.spawn(reply);
        }
        let first = self.unanswered.join_next().await;
        let newest = std::iter::from_fn(|| self.unanswered.try_join_next()).last().or(first);
        match newest.ok_or_else(|| unreachable("no quorum"))?.map_err(unreachable)? {
            // It may be about another entry than openraft would assume.
            Ok(Err(StreamAppendError::Conflict(_))) => Err(unreachable("a conflict").into()),
            outcome => outcome,
        }
    }

    pub(super) fn pipeline<'s>(
        &'s mut self,
        requests: impl Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 's,
    ) -> BoxStream<'s, Appended> {
        let requests = Piggyback::new(requests, |request| !request.entries.is_empty());
        let (mut requests, mut replies, mut weight) = (requests.fuse(), FuturesOrdered::new(), 0);
        let mut allowed_backlog = None;
        Box::pin(stream::poll_fn(move |context| {
            while weight < WINDOW_WEIGHT && replies.len() < WINDOW_REQUESTS {
                let Ready(Some(request)) = requests.poll_next_unpin(context) else { break };
                // An open stream keeps the log from being purged. A follower that is losing ground
                // must fall back on a snapshot, while one that has just had one may start far back.
                let backlog = self.shared.log.backlog(request.prev_log_id.map_or(0, |id| id.index));
                if backlog > *allowed_backlog.get_or_insert(backlog + MAX_BACKLOG_BYTES) {
                    return Ready(Some(Err(unreachable("it is falling behind").into())));
                }
                let (sent, reply) = self.send(request);
                weight += sent;
                replies.push_back(reply.map(move |outcome| (sent, outcome)));
            }
            match replies.poll_next_unpin(context) {
                Ready(Some((sent, outcome))) => {
                    weight -= sent;
                    Ready(Some(outcome))
                }
                Ready(None) if requests.is_done() => Ready(None),
                _ => Pending,
            }
        }))
    }
}
