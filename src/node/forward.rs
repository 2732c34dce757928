//! Passes to the leader what this node cannot answer, in one hop.

use std::time::Duration;

use futures_util::FutureExt;
use tokio::task::yield_now;

use super::Node;
use super::answer::Failure;
use super::deadline::RequestDeadline;
use super::messages::{Reply, Request};
use crate::cad::{NodeId, Time, Wait};
use crate::peer::{Lost, NotSent, Pending};

impl Node {
    /// For a request that changes nothing, and so can be sent again after [`Failure::Unavailable`].
    pub(super) async fn ask_leader(
        &self,
        leader: NodeId,
        request: &Request,
        deadline: &mut RequestDeadline<'_>,
    ) -> Result<Reply, Failure> {
        self.await_answer(leader, self.send(leader, request)?, deadline).await
    }

    /// The second half of [`Self::ask_leader`].
    pub(super) async fn await_answer(
        &self,
        leader: NodeId,
        pending: Pending<Reply>,
        deadline: &mut RequestDeadline<'_>,
    ) -> Result<Reply, Failure> {
        match self.await_reply(leader, pending, Duration::ZERO, deadline).await {
            Ok(Reply::Failed(Failure::Unknown)) | Err(Lost) => Err(Failure::Unavailable),
            Ok(Reply::Failed(failure)) => Err(failure),
            Ok(reply) => Ok(reply),
        }
    }

    /// For a request that may write. Without a reply, its outcome is unknown.
    pub(super) async fn order_leader(
        &self,
        leader: NodeId,
        request: &Request,
        deadline: &mut RequestDeadline<'_>,
    ) -> Result<Reply, Failure> {
        let pending = self.send(leader, request)?;
        // A leader that has just handed over, or whose own wait has just run out, still says what
        // became of the write.
        let grace = self.settings.config.election_timeout;
        match self.await_reply(leader, pending, grace, deadline).await {
            Ok(Reply::Failed(failure)) => Err(failure),
            reply => reply.or(Err(Failure::Unknown)),
        }
    }

    pub(super) fn send(
        &self,
        leader: NodeId,
        request: &Request,
    ) -> Result<Pending<Reply>, Failure> {
        self.forwarding.call(leader, request).map_err(|NotSent| Failure::Unavailable)
    }

    /// Gives up `grace` after the request's time has run out, or `leader` has ceased to lead.
    async fn await_reply(
        &self,
        leader: NodeId,
        mut pending: Pending<Reply>,
        grace: Duration,
        deadline: &mut RequestDeadline<'_>,
    ) -> Result<Reply, Lost> {
        let mut deposed_at = None;
        loop {
            tokio::select! {
                biased;
                reply = &mut pending => return reply,
                () = deadline.progress(Wait::Leadership) => {}
            }
            let (now, current) = self.replica.update(|replica, now| (now, replica.leader(now)));
            deposed_at = deposed_at.or(Some(now)).filter(|_| current != Some(leader));
            if now >= deadline.end(now).min(deposed_at.unwrap_or(Time::NEVER)) + grace {
                // If this thread has been busy, the reply may lie unread in the socket. The first yield
                // lets the runtime poll its sockets, and the second lets the link's task read.
                yield_now().await;
                yield_now().await;
                return pending.now_or_never().unwrap_or(Err(Lost));
            }
        }
    }
}
