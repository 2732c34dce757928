//! Takes a client's transaction through the replica's steps.

use super::deadline::{Origin, RequestDeadline};
use super::{Answer, Failure, Node, clock};
use crate::cad::{Acknowledgement, Decision, NodeId, Outcome, SizeClass, Transaction, WriteStep};
use crate::store::Fetched;
use crate::types::{Durability, MAX_TRANSACTION_BYTES};

impl Node {
    /// The caller has checked the transaction's size.
    pub async fn write(
        &self,
        transaction: &Transaction,
        durability: Durability,
    ) -> Result<Answer<Outcome>, Failure> {
        self.write_for(Origin::Client, transaction, durability).await
    }

    pub(super) async fn write_for(
        &self,
        origin: Origin,
        transaction: &Transaction,
        durability: Durability,
    ) -> Result<Answer<Outcome>, Failure> {
        let mut deadline = RequestDeadline::new(self, origin);
        loop {
            let leader = match self
                .decide(transaction, durability, &mut Fetched::default(), &mut deadline)
                .await?
            {
                Verdict::Decided(answer) => return self.acknowledge(answer, deadline).await,
                Verdict::Forward(_) if origin == Origin::Peer => return Err(Failure::Unavailable),
                Verdict::Forward(leader) => leader,
            };
            match self.forward_write(leader, transaction, durability, &mut deadline).await {
                Ok(answer) => {
                    self.replica.update(|it, _| it.on_forwarded(transaction, &answer.found));
                    return Ok(answer);
                }
                // Only a write that is known not to have happened is sent again.
                Err(Failure::Unavailable) => deadline.pause().await?,
                Err(failure) => return Err(failure),
            }
            deadline.check(clock::now())?;
        }
    }

    pub(super) async fn decide(
        &self,
        transaction: &Transaction,
        durability: Durability,
        fetched: &mut Fetched,
        deadline: &mut RequestDeadline<'_>,
    ) -> Result<Verdict, Failure> {
        let (mut weight, mut admitted, mut turn) = (transaction.weight(), false, None);
        loop {
            let class = SizeClass::of(weight);
            let attempt = self.replica.update(|replica, now| {
                let is_open = || self.throttle.is_open(class) && replica.has_room(now, class);
                (weight == 0 || admitted || is_open()).then(|| {
                    let lookup = |key: &_| self.state.lookup(key, fetched);
                    let step = replica.write(now, transaction, durability, class, lookup);
                    let waking = match step {
                        WriteStep::Wait(wait) => deadline.wait(replica, now, wait),
                        _ => None,
                    };
                    (step, waking, replica.cluster_time(now))
                })
            });
            let Some((step, waking, time)) = attempt else {
                let operations = transaction.then.len().max(transaction.otherwise.len());
                // Boxed, or every write would carry room for it.
                turn = Some(Box::pin(self.await_turn(weight, operations, deadline)).await?);
                admitted = true;
                continue;
            };
            // A large write keeps its turn until it is in the window, or all that queue behind it
            // would find room too. A small one lets go, so that small writes fetch side by side.
            turn.take_if(|_| class == SizeClass::Small);
            match step {
                WriteStep::Decided(found) => {
                    return Ok(Verdict::Decided(Answer { found, node: self.id(), time }));
                }
                WriteStep::Forward(leader) => return Ok(Verdict::Forward(leader)),
                WriteStep::Outgrown(actual) => (weight, admitted) = (actual, false),
                WriteStep::Wait(_) => waking.ok_or(Failure::Unavailable)?.await,
                WriteStep::Fetch(keys) => {
                    *fetched = self
                        .state
                        .fetch(keys, std::mem::take(fetched), MAX_TRANSACTION_BYTES)
                        .await;
                }
            }
            deadline.check(clock::now())?;
        }
    }

    async fn acknowledge(
        &self,
        Answer { found: decision, node, time }: Answer<Decision>,
        mut deadline: RequestDeadline<'_>,
    ) -> Result<Answer<Outcome>, Failure> {
        while !decision.is_due_at_once() {
            let waking = self.replica.update(|it, now| match it.acknowledgement(&decision) {
                Acknowledgement::Due => Ok(None),
                Acknowledgement::Wait(wait) => deadline.wait(it, now, wait).map(Some).ok_or(()),
                Acknowledgement::Unknown => Err(()),
            });
            match waking {
                Ok(Some(waking)) => waking.await,
                Ok(None) => break,
                Err(()) if decision.written.is_some() => return Err(Failure::Unknown),
                Err(()) => return Err(Failure::Unavailable),
            }
        }
        Ok(Answer { found: decision.outcome.map_err(Failure::Aborted)?, node, time })
    }
}

pub(super) enum Verdict {
    Decided(Answer<Decision>),
    Forward(NodeId),
}
