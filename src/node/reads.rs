//! Takes a program that only reads through the replica's steps.

use std::sync::Arc;

use super::answer::{Answer, Executed, Failure};
use super::attempts::{Attempts, Unlocked};
use super::deadline::{Origin, RequestDeadline};
use super::durability_wait::{self, during};
use super::messages::{Reply, Request};
use super::{Node, clock};
use crate::cad::{Examiner, Findings, NodeId, Read, ReadStep, Seen, Timestamp};
use crate::data::{self, Abort, Output, Program};
use crate::support::metrics::METRICS;
use crate::types::{Consistency, Index};

type Step = ReadStep<Seen<Result<Output, Abort>>>;

impl Node {
    /// The answer reflects the write `after`.
    pub async fn read(
        self: &Arc<Self>,
        program: &Program,
        consistency: Consistency,
        after: Option<Index>,
    ) -> Result<Answer<Executed>, Failure> {
        let deadline = &mut RequestDeadline::new(self, Origin::Client);
        let answer = self.read_within(program, consistency, after, deadline).await?;
        let reads = if let Program::Pipeline(it) = program { it.calls.len() as u64 } else { 1 };
        self.count_reads(reads, answer.node, deadline);
        Ok(answer)
    }

    pub(super) fn count_reads(&self, reads: u64, answered_by: NodeId, deadline: &RequestDeadline) {
        METRICS.reads.inc_by(reads);
        if deadline.was_tried() || answered_by != self.id() {
            METRICS.reads_that_waited.inc_by(reads);
        }
    }

    pub(super) async fn read_within(
        self: &Arc<Self>,
        program: &Program,
        consistency: Consistency,
        after: Option<Index>,
        deadline: &mut RequestDeadline<'_>,
    ) -> Result<Answer<Executed>, Failure> {
        match self.read_briefly(program, consistency, after, deadline).await? {
            Some(answer) => Ok(answer),
            // Boxed, here and below, or every read would carry room for it.
            None => {
                Box::pin(self.read_at_length(program, consistency, after, deadline.origin)).await
            }
        }
    }

    /// `None` if the program is long work.
    pub(super) async fn read_briefly(
        self: &Arc<Self>,
        program: &Program,
        consistency: Consistency,
        after: Option<Index>,
        deadline: &mut RequestDeadline<'_>,
    ) -> Result<Option<Answer<Executed>>, Failure> {
        let (mut read, mut attempts) = (Read::new(consistency, after), Attempts::new(self));
        let mut may_skip_lock = true;
        loop {
            let unlocked = may_skip_lock
                .then(|| self.read_unlocked(program, consistency, after, &mut attempts));
            let (step, waking, time) = match unlocked.flatten() {
                Some((step, time)) => (step, None, time),
                None => self.replica.update(|replica, now| {
                    may_skip_lock = false;
                    let step = replica.read(now, &mut read, |examiner| {
                        Some(data::evaluate(program, examiner, attempts.begin())?.outcome)
                    });
                    let waking = match step {
                        ReadStep::Wait(wait) => deadline.wait(replica, now, wait),
                        _ => None,
                    };
                    (step, waking, replica.cluster_time(now))
                }),
            };
            match step {
                ReadStep::Answer(Seen { found, index }) => {
                    let found = Executed { output: found?, index };
                    return Ok(Some(Answer { found, node: self.id(), time }));
                }
                ReadStep::Fetch if attempts.fetch().await => {}
                ReadStep::Fetch => return Ok(None),
                ReadStep::Expire(overdue) => Box::pin(self.expire(overdue, deadline)).await?,
                ReadStep::Wait(wait) => during(wait, waking.ok_or(Failure::Unavailable)?).await,
                ReadStep::Refuse(refusal) => return Err(Failure::Refused(refusal)),
                ReadStep::Forward(leader) => {
                    deadline.may_forward()?;
                    let forward = self.forward_read(leader, program, consistency, after, deadline);
                    match Box::pin(forward).await {
                        Err(Failure::Unavailable) => deadline.pause().await?,
                        outcome => return outcome,
                    }
                }
            }
        }
    }

    /// One attempt at a [clean read](super::clean_reads). `None` if the replica must decide.
    fn read_unlocked(
        &self,
        program: &Program,
        consistency: Consistency,
        after: Option<Index>,
        attempts: &mut Attempts,
    ) -> Option<(Step, Timestamp)> {
        let pass = self.replica.board.pass(consistency, after, clock::now)?;
        let (moment, mut findings) = (pass.moment, Findings::default());
        let mut source = Unlocked { source: attempts.begin(), pass };
        let ran =
            data::evaluate(program, Examiner::of_snapshot(moment, &mut findings), &mut source);
        (source.pass.still_holds() && findings.overdue.is_empty()).then_some(())?;
        let seen = ran.map(|it| Seen { found: it.outcome, index: moment.durable_index });
        Some((seen.map_or(ReadStep::Fetch, ReadStep::Answer), moment.time?))
    }

    async fn forward_read(
        &self,
        leader: NodeId,
        program: &Program,
        consistency: Consistency,
        after: Option<Index>,
        deadline: &mut RequestDeadline<'_>,
    ) -> Result<Option<Answer<Executed>>, Failure> {
        if self.speaks_only_version_1(leader) {
            return self.forward_read_v1(leader, program, consistency, after, deadline).await;
        }
        let request = Request::Read(program.clone(), consistency, after);
        match self.ask_leader(leader, &request, deadline).await? {
            Reply::Read(answer, waited) => {
                durability_wait::add(waited);
                Ok(answer)
            }
            _ => Err(Failure::Unavailable),
        }
    }
}
