//! A long read. It runs on the node that was asked, so that its reply need not fit in a message. Only
//! a node that lags tries the leader instead.

use std::sync::Arc;

use tokio::time::timeout;

use super::source::{Basis, LongSource};
use crate::cad::{KeyRange, Moment, Scan, Time};
use crate::data::{Program, Run};
use crate::node::answer::{Answer, Executed, Failure};
use crate::node::deadline::{Origin, RequestDeadline};
use crate::node::messages::{Reply, Request};
use crate::node::{Node, clock, durability_wait};
use crate::store::Frozen;
use crate::types::{Consistency, Index};

pub const MAX_LONG_READS: usize = 4;

impl Node {
    pub(in crate::node) async fn read_at_length(
        self: &Arc<Self>,
        program: &Program,
        consistency: Consistency,
        after: Option<Index>,
        origin: Origin,
    ) -> Result<Answer<Executed>, Failure> {
        let (is_checked, mut began) = (consistency != Consistency::Eventual, None);
        self.replica.update(|replica, now| replica.reader_moment(now, &mut began));
        let deadline = &mut RequestDeadline::new(self, origin);
        loop {
            if is_checked || after.is_some() {
                let barrier = Scan::new(KeyRange::everything(), 0, consistency, after);
                let floor = self.query_within(barrier, deadline).await?.found.index;
                let patience = self.settings.config.mark_out_timeout;
                let caught_up = timeout(patience, self.await_settled(floor, deadline)).await;
                if caught_up.is_err() && origin == Origin::Client {
                    let request = Request::ReadAtLength(program.clone(), consistency, after);
                    if let Some(answer) = self.leave_to_leader(&request, deadline).await? {
                        return Ok(answer);
                    }
                }
                self.await_settled(floor, deadline).await?;
            }
            let places =
                if program.has_scripts() { &self.scripts.readers } else { &self.long_reads };
            let place = deadline.bound(places.clone().acquire_owned()).await?;
            let moment = self.replica.update(|replica, now| replica.reader_moment(now, &mut began));
            let (node, own) = (self.clone(), program.clone());
            let work = move |state: &Frozen| {
                let (_place, index) = (place, state.index);
                let moment = Moment { durable_index: index, ..moment };
                let source = LongSource::new(&node, Basis::Frozen(state), &own, Time::NEVER);
                (source.evaluate(&own, moment), index)
            };
            let started = clock::now();
            let ((evaluation, findings), index) =
                self.await_work(program, self.state.freeze(work)).await?;
            // A walk can take longer than any deadline, and only waiting counts toward that.
            deadline.extend(clock::now().since(started));

            if is_checked && !findings.overdue.is_empty() {
                self.expire(findings.overdue.into_iter().collect(), deadline).await?;
                continue;
            }
            if is_checked && !self.knows_durable(index) {
                let durable =
                    Scan::new(KeyRange::nothing(), 0, Consistency::Monotonic, Some(index));
                self.query(origin, durable).await?;
            }
            let output = evaluation.ok_or(Failure::Unavailable)?.0.outcome?;
            let time = moment.time.unwrap_or_default();
            return Ok(Answer { found: Executed { output, index }, node: self.id(), time });
        }
    }

    /// `None` if the leader could not answer, or its answer would not fit in a message.
    async fn leave_to_leader(
        &self,
        request: &Request,
        deadline: &mut RequestDeadline<'_>,
    ) -> Result<Option<Answer<Executed>>, Failure> {
        let leader = self.replica.update(|replica, now| replica.leader(now));
        let Some(leader) = leader.filter(|&id| !self.speaks_only_version_1(id)) else {
            return Ok(None);
        };
        match self.ask_leader(leader, request, deadline).await {
            Ok(Reply::Read(answer, waited)) => {
                durability_wait::add(waited);
                Ok(answer)
            }
            Ok(_) | Err(Failure::Unavailable) => Ok(None),
            Err(failure) => Err(failure),
        }
    }
}
