//! Answers the other nodes.

use std::pin::pin;
use std::sync::Arc;

use futures_util::FutureExt;
use tokio_util::task::AbortOnDropHandle;

use super::Node;
use super::answer::{Answer, Executed, Failure};
use super::deadline::{Origin, RequestDeadline};
use super::durability_wait::measure;
use super::messages::{Reply, Request};
use super::queries::RollCall;
use super::subscriptions::reports::TOPICS_PER_REPORT;
use crate::cad::{Footprint, NodeId};
use crate::data::{Output, Program};
use crate::peer::{self, Incoming, Invalid, Lane};
use crate::types::Durability;

const OVER_THE_LIMIT: Invalid = Invalid("a transaction over the limit");

impl Node {
    pub(super) async fn serve(self: Arc<Self>, incoming: Incoming) -> peer::Error {
        let from = incoming.from;
        match incoming.lane {
            Lane::Log | Lane::Control => self.consensus.serve(incoming).await,
            Lane::Snapshot => self.consensus.receive_snapshot(incoming).await,
            Lane::Forward => incoming.serve(|request| self.serve_forwarded(from, request)).await,
            Lane::Causal => self.causal.clone().serve(incoming).await,
            Lane::Join => self.admit(incoming).await,
            Lane::ClusterId => self.answer_proposer(incoming).await,
            Lane::Lease => {
                let replica = self.replica.clone();
                let handle = move |message| {
                    replica.update_leases(|replica, now| replica.on_message(now, from, message));
                    std::future::ready(Ok(()))
                };
                let serving = AbortOnDropHandle::new(self.leases.spawn(incoming.serve(handle)));
                serving.await.unwrap_or_else(|error| std::io::Error::other(error).into())
            }
        }
    }

    async fn serve_forwarded(
        self: &Arc<Self>,
        from: NodeId,
        request: Request,
    ) -> Result<Reply, Invalid> {
        let leads = || self.replica.update(|replica, now| replica.leader(now)) == Some(self.id());
        let outcome = match request {
            // A follower lacks the marks of the writes that the caller has forwarded (G4).
            Request::Read(..)
            | Request::ReadAtLength(..)
            | Request::Scan(_)
            | Request::Subscriptions(_)
            | Request::ReadV1(_)
            | Request::ScanV1(_)
                if !leads() =>
            {
                Err(Failure::Unavailable)
            }
            Request::Read(program, consistency, after) => {
                let deadline = &mut RequestDeadline::new(self, Origin::Peer);
                let read = pin!(self.read_briefly(&program, consistency, after, deadline));
                let (answer, waited) = measure(read).await;
                answer.map(|answer| Reply::Read(answer, waited))
            }
            Request::ReadAtLength(program, consistency, after) => {
                let node = self.clone();
                let fits = |it: &Output| !matches!(it, Output::Replied(it) if !it.fits_a_message());
                detached(async move {
                    let read =
                        pin!(node.read_at_length(&program, consistency, after, Origin::Peer));
                    let (answer, waited) = measure(read).await;
                    Ok(Reply::Read(Some(answer?).filter(|it| fits(&it.found.output)), waited))
                })
                .await
            }
            Request::Write(program, durability) => {
                if let Program::Transaction(transaction) = &program {
                    transaction.check_size().or(Err(OVER_THE_LIMIT))?;
                }
                let node = self.clone();
                detached(async move {
                    let write = pin!(node.serve_write(&program, durability));
                    let (written, waited) = measure(write).await;
                    written.map(|(answer, footprint)| Reply::Written(answer, footprint, waited))
                })
                .await
            }
            Request::Scan(scan) => self.query(Origin::Peer, scan).await.map(Reply::Scanned),
            Request::WriteState(write) => {
                self.query(Origin::Peer, write).await.map(Reply::WriteState)
            }
            Request::Roll => self.query(Origin::Peer, RollCall).await.map(Reply::Roll),
            Request::Change(change, newcomer) => {
                self.change_for(Origin::Peer, change, newcomer).await.map(Reply::Changed)
            }
            Request::Cursor(cursor) => Ok(Reply::Cursor(self.cursors.last_key(cursor))),
            Request::Subscriptions(report) if report.counts.len() > TOPICS_PER_REPORT => {
                return Err(Invalid("a report of too many topics"));
            }
            Request::Subscriptions(report) => {
                detached(self.clone().answer_report(from, report)).await
            }
            Request::KillScripts => Ok(Reply::Killed(self.scripts.kill())),
            Request::StoragePressure(percent) => {
                self.follower_pressures.on_report(from, percent);
                Ok(Reply::Noted)
            }
            Request::ReadV1(read) => detached(self.clone().serve_read_v1(read)).await,
            Request::ScanV1(scan) => self.serve_scan_v1(scan).await,
            Request::WriteV1(transaction, _) if !transaction.fits() => return Err(OVER_THE_LIMIT),
            Request::WriteV1(transaction, durability) => {
                detached(self.clone().serve_write_v1(transaction, durability)).await
            }
        };
        Ok(outcome.unwrap_or_else(Reply::Failed))
    }

    async fn serve_write(
        self: &Arc<Self>,
        program: &Program,
        durability: Durability,
    ) -> Result<(Answer<Executed>, Footprint), Failure> {
        if let Some(written) = self.write_for_peer(program, durability).await? {
            return Ok(written);
        }
        Ok((self.read_instead(program, Origin::Peer).await?, Footprint::Addresses(Vec::new())))
    }
}

/// Moves a request that has to wait to a task of its own. A peer's requests are not polled while
/// that peer takes no replies, and one that stood still in a queue would block all behind it.
async fn detached<T: Send + 'static>(
    request: impl Future<Output = Result<T, Failure>> + Send + 'static,
) -> Result<T, Failure> {
    let mut request = Box::pin(request);
    match request.as_mut().now_or_never() {
        Some(outcome) => outcome,
        None => tokio::spawn(request).await.unwrap_or(Err(Failure::Unknown)),
    }
}
