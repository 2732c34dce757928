//! openraft's view of the other nodes.

mod appends;
mod piggyback;

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream};
use futures_util::{Stream, StreamExt};
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{Backoff, RPCOption};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, StreamAppendError,
    StreamAppendResult, TransferLeaderRequest, TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::type_config::alias::{SnapshotOf, VoteOf};
use openraft::{AnyError, EmptyNode, RaftNetworkFactory, RaftNetworkV2};
use tokio::task::JoinSet;

use super::compaction::Transfers;
use super::messages::{Ballot, Reply, Request};
use super::pacing::Pacing;
use super::state_machine::SnapshotData;
use super::{Host, Types, snapshot};
use crate::cad::NodeId;
use crate::peer::{Lane, Links, Peers};
use crate::store::{Log, State};

const RETRY_PAUSE: Duration = Duration::from_millis(20);

type Outcome<T> = Result<T, RPCError<Types>>;
type Appended = Outcome<StreamAppendResult<Types>>;

fn unreachable(cause: impl Display) -> Unreachable<Types> {
    Unreachable::new(&AnyError::error(cause))
}

pub struct Shared {
    pub host: Arc<dyn Host>,
    pub peers: Arc<Peers>,
    pub log: Log,
    pub state: Arc<State>,
    pub transfers: Transfers,
    pub pacing: Pacing,
}

struct Lanes {
    log: Links<Request, Reply>,
    control: Links<Request, Reply>,
}

pub struct Network {
    shared: Arc<Shared>,
    lanes: Arc<Lanes>,
}

impl Network {
    pub fn new(shared: Shared) -> Self {
        let [log, control] = [Lane::Log, Lane::Control].map(|it| Links::start(&shared.peers, it));
        Self { shared: Arc::new(shared), lanes: Arc::new(Lanes { log, control }) }
    }

    fn client(&self, to: NodeId, heartbeats: bool) -> Client {
        let (shared, lanes) = (self.shared.clone(), self.lanes.clone());
        Client { shared, lanes, to, heartbeats, unanswered: JoinSet::new() }
    }
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Client;

    async fn new_client(&mut self, to: NodeId, _: &EmptyNode) -> Client {
        self.client(to, false)
    }

    async fn new_heartbeat_client(&mut self, to: NodeId, _: &EmptyNode) -> Client {
        self.client(to, true)
    }
}

pub struct Client {
    shared: Arc<Shared>,
    lanes: Arc<Lanes>,
    to: NodeId,
    heartbeats: bool,
    unanswered: JoinSet<Appended>,
}

impl Client {
    async fn call(&mut self, request: Request) -> Outcome<Reply> {
        let pending = self.lanes.control.call(self.to, &request).map_err(unreachable)?;
        Ok(pending.await.map_err(unreachable)?)
    }

    async fn ask_for_vote(
        &mut self,
        kind: fn(Ballot) -> Request,
        request: VoteRequest<Types>,
    ) -> Outcome<VoteResponse<Types>> {
        let ours = request.vote.into();
        let ballot = Ballot {
            vote: ours,
            last: request.last_log_id.map(Into::into),
            handed_over: request.leadership_transfer,
        };
        match self.call(kind(ballot)).await? {
            reply @ Reply::Voted { vote, granted, last } if reply.is_possible_for(ours) => {
                Ok(VoteResponse::new(VoteOf::<Types>::from(vote), last.map(Into::into), granted))
            }
            _ => Err(unreachable("it does not vote yet").into()),
        }
    }
}

impl RaftNetworkV2<Types> for Client {
    type SnapshotData = SnapshotData;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Outcome<AppendEntriesResponse<Types>> {
        Ok(match self.send(request).1.await? {
            Ok(_) => AppendEntriesResponse::Success,
            Err(StreamAppendError::Conflict(_)) => AppendEntriesResponse::Conflict,
            Err(StreamAppendError::HigherVote(vote)) => AppendEntriesResponse::HigherVote(vote),
        })
    }

    fn stream_append<'s, S>(
        &'s mut self,
        mut requests: S,
        _: RPCOption,
    ) -> BoxFuture<'s, Outcome<BoxStream<'s, Appended>>>
    where
        S: Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 'static,
    {
        Box::pin(async move {
            if self.heartbeats {
                let request = requests.next().await.ok_or_else(|| unreachable("no heartbeat"))?;
                return Ok(stream::iter([self.heartbeat(request).await]).boxed());
            }
            if !self.shared.host.update(|replica, _| replica.may_send_entries(self.to)) {
                return Err(unreachable("the voters come first").into());
            }
            if self.shared.host.update(|replica, now| replica.is_giving_way(now)) {
                return Err(unreachable("this leader is giving way").into());
            }
            // Taking a request reads the log, which is wasted on a follower that is down.
            self.lanes.log.ready(self.to).await.map_err(unreachable)?;
            Ok(self.pipeline(requests))
        })
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Outcome<VoteResponse<Types>> {
        if !self.shared.pacing.may_campaign() {
            return Err(unreachable("an election is under way").into());
        }
        self.ask_for_vote(Request::PreVote, request).await
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Outcome<VoteResponse<Types>> {
        self.ask_for_vote(Request::Vote, request).await
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Outcome<TransferLeaderResponse<Types>> {
        let request = Request::HandOver {
            vote: (*request.from_leader()).into(),
            successor: *request.to_node_id(),
            last: request.last_log_id().copied().map(Into::into),
        };
        match self.call(request).await? {
            Reply::Done => Ok(Ok(())),
            _ => Err(unreachable("it cannot take over").into()),
        }
    }

    /// Sends the state as it is now, which is no older than openraft expects.
    async fn full_snapshot(
        &mut self,
        vote: VoteOf<Types>,
        _: SnapshotOf<Types, SnapshotData>,
        cancelled: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let send = async {
            self.lanes.log.ready(self.to).await.map_err(unreachable)?;
            let Shared { host, peers, state, transfers, .. } = &*self.shared;
            let _transfer = transfers.begin();
            let on_progress = || host.update(|replica, _| replica.on_replicated(self.to));
            snapshot::send(peers, self.to, vote.into(), state, on_progress)
                .await
                .map_err(unreachable)
        };
        tokio::select! {
            theirs = send => Ok(SnapshotResponse::new(theirs?.into())),
            closed = cancelled => Err(closed.into()),
        }
    }

    fn backoff(&self) -> Option<Backoff> {
        Some(Backoff::new(std::iter::repeat(RETRY_PAUSE)))
    }
}
