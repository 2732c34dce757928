//! Passes to the leader what this node cannot answer, in one hop.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::requests::{Origin, Patience};
use super::{Answer, Failure, Node};
use crate::cad::{Durability, Index, MAX_VALUE_BYTES, NodeId, Read, Wait, Write};
use crate::peer::{Invalid, Lost, NotSent, Pending};

#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    Read(Read),
    Write(Write, Durability),
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Reply {
    Failed(Failure),
    Read(Answer),
    Written(Index),
}

impl Node {
    pub(super) async fn serve_forwarded(&self, request: Request) -> Result<Reply, Invalid> {
        let outcome = match request {
            Request::Read(read) => self.read_for(Origin::Peer, read).await.map(Reply::Read),
            Request::Write(write, durability) => {
                if write.value.as_ref().is_some_and(|value| value.len() > MAX_VALUE_BYTES) {
                    return Err(Invalid("a value over the limit"));
                }
                self.write_for(Origin::Peer, write, durability).await.map(Reply::Written)
            }
        };
        Ok(outcome.unwrap_or_else(Reply::Failed))
    }

    pub(super) async fn forward_read(
        &self,
        leader: NodeId,
        read: &Read,
        patience: &mut Patience<'_>,
    ) -> Result<Answer, Failure> {
        let pending = self.send(leader, &Request::Read(read.clone()))?;
        match self.await_reply(leader, pending, Duration::ZERO, patience).await {
            Ok(Reply::Read(answer)) => Ok(answer),
            Ok(Reply::Failed(refused @ Failure::Refused(_))) => Err(refused),
            _ => Err(Failure::Unavailable),
        }
    }

    pub(super) async fn forward_write(
        &self,
        leader: NodeId,
        write: &Write,
        durability: Durability,
        patience: &mut Patience<'_>,
    ) -> Result<Index, Failure> {
        let pending = self.send(leader, &Request::Write(write.clone(), durability))?;
        // A leader that has just handed over still says what became of the write.
        let grace = self.settings.config.election_timeout;
        match self.await_reply(leader, pending, grace, patience).await {
            Ok(Reply::Written(index)) => Ok(index),
            Ok(Reply::Failed(failure)) => Err(failure),
            _ => Err(Failure::Unknown),
        }
    }

    fn send(&self, leader: NodeId, request: &Request) -> Result<Pending<Reply>, Failure> {
        let link = self.forwarding.get(&leader).ok_or(Failure::Unavailable)?;
        link.call(request).map_err(|NotSent| Failure::Unavailable)
    }

    /// Gives up once `leader` has not been the leader for `grace`.
    async fn await_reply(
        &self,
        leader: NodeId,
        mut pending: Pending<Reply>,
        grace: Duration,
        patience: &mut Patience<'_>,
    ) -> Result<Reply, Lost> {
        let mut deposed_at = None;
        loop {
            tokio::select! {
                biased;
                reply = &mut pending => return reply,
                () = self.replica.progress(Wait::Leadership) => {}
            }
            let (now, current) = self.replica.update(|replica, now| (now, replica.leader(now)));
            deposed_at = deposed_at.or(Some(now)).filter(|_| current != Some(leader));
            if !patience.remains(now) || deposed_at.is_some_and(|at| now >= at + grace) {
                return Err(Lost);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cad::{Consistency, Key, Refusal, Stored};
    use crate::codec::assert_golden;

    #[test]
    fn forwarded_requests_keep_their_encoding() {
        let (key, index) = (Key::try_from(bytes::Bytes::from("k")).unwrap(), Index::new(3, 9));
        let read = Read::new(key.clone(), Consistency::Eventual, Some(index));
        assert_golden(&Request::Read(read), &[0, 1, b'k', 2, 1, 3, 9]);
        let write = Request::Write(Write { key, value: None }, Durability::Disk);
        assert_golden(&write, &[1, 1, b'k', 0, 2]);

        let refused = Failure::Refused(Refusal::NeverIssued(index));
        assert_golden(&Reply::Failed(refused), &[0, 2, 2, 3, 9]);
        assert_golden(&Reply::Failed(Failure::Unknown), &[0, 1]);
        let answer = Answer { stored: Some(Stored { index, value: "v".into() }), node: 7 };
        assert_golden(&Reply::Read(answer), &[1, 1, 3, 9, 1, b'v', 7]);
        assert_golden(&Reply::Written(index), &[2, 3, 9]);
    }
}
