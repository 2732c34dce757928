//! Answers other nodes' Raft requests.

use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, TransferLeaderRequest, VoteRequest,
};

use super::Consensus;
use super::messages::{Append, Ballot, Reply, Request};
use crate::peer::{self, Incoming};

impl Consensus {
    pub async fn serve(&self, incoming: Incoming) -> peer::Error {
        let from = incoming.from;
        let handle = |request: Request| async move {
            request.check(from)?;
            Ok(self.handle(request).await.unwrap_or(Reply::NotNow))
        };
        incoming.serve(handle).await
    }

    async fn handle(&self, request: Request) -> Option<Reply> {
        match request {
            Request::Append(append) => self.append(append).await,
            Request::PreVote(ballot) => self.vote(ballot, false).await,
            Request::Vote(ballot) => self.vote(ballot, true).await,
            Request::HandOver { vote, successor, last } => {
                let last = last.map(Into::into);
                let request = TransferLeaderRequest::new(vote.into(), successor, last);
                self.raft.handle_transfer_leader(request).await.ok()?.ok()?;
                Some(Reply::Done)
            }
        }
    }

    async fn append(&self, append: Append) -> Option<Reply> {
        let request = AppendEntriesRequest {
            vote: append.vote.into(),
            prev_log_id: append.previous.map(Into::into),
            leader_commit: append.committed.map(Into::into),
            entries: append.entries.into_iter().map(Into::into).collect(),
        };
        let response = self.raft.append_entries(request).await.ok()?;
        let report = self.host.update(|replica, _| Some(replica.report()))?;
        match response {
            AppendEntriesResponse::Success => Some(Reply::Accepted(report)),
            AppendEntriesResponse::Conflict => Some(Reply::Conflict(report)),
            AppendEntriesResponse::HigherVote(vote) => Some(Reply::Outvoted(vote.into())),
            // For transports that split requests; Raft itself never says this.
            AppendEntriesResponse::PartialSuccess(_) => None,
        }
    }

    async fn vote(&self, ballot: Ballot, binding: bool) -> Option<Reply> {
        if !ballot.handed_over && !self.host.update(|replica, now| replica.may_vote(now)) {
            return None;
        }
        let request = VoteRequest {
            vote: ballot.vote.into(),
            last_log_id: ballot.last.map(Into::into),
            leadership_transfer: ballot.handed_over,
        };
        let response = match binding {
            true => self.raft.vote(request).await.ok()?,
            false => self.raft.pre_vote(request).await.ok()?,
        };
        Some(Reply::Voted {
            vote: response.vote.into(),
            granted: response.vote_granted,
            last: response.last_log_id.map(Into::into),
        })
    }
}
