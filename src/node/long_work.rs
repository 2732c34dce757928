//! Runs a command that is too long for the replica's lock, on another thread, on a frozen state.
//!
//! | The command | Before it runs | Before its reply |
//! |---|---|---|
//! | only reads | the state catches up with all that the read must reflect | the frozen state is durable |
//! | may write | it takes the writer's turn, and every earlier write settles | as for any write |
//!
//! A long read runs on the node that was asked, so that its reply need not fit in a message. Only a
//! node that lags tries the leader instead.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::MutexGuard;
use tokio::runtime::Handle;
use tokio::time::{sleep, timeout};

use super::answer::{Answer, Executed, Failure};
use super::deadline::{Origin, RequestDeadline};
use super::messages::{Reply, Request};
use super::{Node, clock};
use crate::cad::{
    Address, Decision, Evaluation, Examiner, Findings, Footprint, KeyRange, Lookup, Moment, Page,
    Scan, Space, Time, Timestamp, TurnStep, Update, Wait, WritersTurn,
};
use crate::data::{self, Abort, Census, Miss, Program, Run, Snapshot, Source, Staging};
use crate::store::Frozen;
use crate::types::{Consistency, Durability, Index, Key};

pub const MAX_LONG_READS: usize = 4;
/// So that a few commands that would compute for hours cannot keep all those places. A walk over the
/// keys has no limit, since its cost is bounded by the data.
const LONGEST_COMPUTATION: Duration = Duration::from_secs(30);
/// Between two turns, so that the writers that waited for the first go before the second.
const GAP_BETWEEN_TURNS: Duration = Duration::from_millis(1);

type Staged<T> = (Evaluation<T, Abort>, Staging);

/// Ends the turn even if the client hangs up.
struct HeldTurn<'a> {
    node: &'a Node,
    turn: WritersTurn,
}

impl HeldTurn<'_> {
    /// Waits until every write so far is in the stored state. `None` if the turn is lost.
    async fn settle(&self, deadline: &mut RequestDeadline<'_>) -> Result<Option<Moment>, Failure> {
        loop {
            let (step, waking) = self.node.replica.update(|replica, now| {
                (replica.turn_step(now, &self.turn), deadline.wait(replica, now, Wait::Settled))
            });
            match (step, waking.ok_or(Failure::Unavailable)?) {
                (TurnStep::Run(moment), _) => return Ok(Some(moment)),
                (TurnStep::Lost, _) => return Ok(None),
                (TurnStep::Wait, waking) => waking.await,
            }
        }
    }

    /// Sequences the updates one by one, at the pace at which they settle. False if the turn is lost.
    async fn stage(
        &mut self,
        updates: Vec<Update>,
        deadline: &mut RequestDeadline<'_>,
    ) -> Result<bool, Failure> {
        for update in updates {
            if self.settle(deadline).await.or(Err(Abort::TooSlow))?.is_none()
                || !self
                    .node
                    .replica
                    .update(|replica, now| replica.stage(now, &mut self.turn, update))
            {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

impl Drop for HeldTurn<'_> {
    fn drop(&mut self) {
        self.node.replica.update(|replica, _| replica.end_turn(&self.turn));
    }
}

impl Node {
    pub(super) async fn read_at_length(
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
            let place = self.long_reads.clone().acquire_owned();
            let place = timeout(deadline.time_left(clock::now()), place).await;
            let place = place.or(Err(Failure::Unavailable))?;
            let moment = self.replica.update(|replica, now| replica.reader_moment(now, &mut began));
            let (node, program) = (self.clone(), program.clone());
            let work = move |state: &Frozen| {
                let (_place, index) = (place, state.index);
                let moment = Moment { durable_index: index, ..moment };
                (node.evaluate_on(state, &program, moment, Time::NEVER), index)
            };
            let started = clock::now();
            let ((evaluation, findings), index) = self.state.freeze(work).await;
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
            Ok(Reply::Read(answer)) => Ok(answer),
            Ok(_) | Err(Failure::Unavailable) => Ok(None),
            Err(failure) => Err(failure),
        }
    }

    /// `None` if this node could not write after all. Nothing has been done then.
    pub(super) async fn write_at_length<R: Run<Output: Send> + Clone + Send + Sync + 'static>(
        self: &Arc<Self>,
        program: &R,
        durability: Durability,
        deadline: &mut RequestDeadline<'_>,
    ) -> Result<Option<(Decision<R::Output, Abort>, Footprint)>, Failure> {
        let queue = timeout(deadline.time_left(clock::now()), self.long_writes.lock()).await;
        let _queue = queue.or(Err(Failure::Unavailable))?;
        sleep(GAP_BETWEEN_TURNS).await;
        let Some(turn) = self.replica.update(|replica, now| replica.begin_turn(now)) else {
            return Ok(None);
        };
        let mut held = HeldTurn { node: self, turn };
        while let Some(moment) = held.settle(deadline).await? {
            let (node, program, end) = (self.clone(), program.clone(), deadline.end(clock::now()));
            let work = move |state: &Frozen| node.evaluate_on(state, &program, moment, end);
            let (evaluation, findings) = self.state.freeze(work).await;
            let (evaluation, Staging { before, after }) = evaluation.ok_or(Failure::Unavailable)?;
            // With an overdue record, the command runs again.
            if findings.overdue.is_empty() && !held.stage(before, deadline).await? {
                break;
            }
            let footprint = Footprint::of(&evaluation.update);
            if let Some(decision) = self.replica.update(|replica, now| {
                replica.commit_turn(now, &mut held.turn, findings, evaluation, durability)
            }) {
                // The command has happened. What is left only frees space, and has its own time.
                let (started, own) =
                    (clock::now(), &mut RequestDeadline::new(self, deadline.origin));
                let _ = held.stage(after, own).await;
                deadline.extend(clock::now().since(started));
                return Ok(Some((decision, footprint)));
            }
        }
        Ok(None)
    }

    /// Asks the other nodes about a cursor that is not this node's.
    async fn find_cursor(&self, cursor: u64) -> Option<Key> {
        let ask_peers = async {
            let peers = self.status().members.ids().into_iter();
            let peers = peers.filter(|&id| !self.speaks_only_version_1(id));
            let calls =
                peers.filter_map(|id| self.forwarding.call(id, &Request::Cursor(cursor)).ok());
            let mut replies: FuturesUnordered<_> = calls.collect();
            loop {
                if let Ok(Reply::Cursor(Some(last_key))) = replies.next().await? {
                    return Some(last_key);
                }
            }
        };
        match self.cursors.last_key(cursor) {
            None => timeout(self.settings.config.election_timeout, ask_peers).await.ok()?,
            known => known,
        }
    }

    /// A frozen state knows every record, so the evaluation is never `None`.
    fn evaluate_on<R: Run>(
        &self,
        state: &Frozen,
        program: &R,
        moment: Moment,
        end: Time,
    ) -> (Option<Staged<R::Output>>, Findings) {
        let (mut findings, mut source) = (
            Findings::default(),
            FrozenSource { node: self, state, began: clock::now(), end, memory: None },
        );
        let examiner = Examiner::of_snapshot(moment, &mut findings);
        (data::evaluate_in_stages(program, examiner, &mut source), findings)
    }
}

struct FrozenSource<'a> {
    node: &'a Node,
    state: &'a Frozen<'a>,
    /// When it started, or last took a page of keys.
    began: Time,
    /// When the command must give up, since other writers are waiting. Never, for a read.
    end: Time,
    memory: Option<MutexGuard<'a, ()>>,
}

impl Source for FrozenSource<'_> {
    fn get(&mut self, address: &Address) -> Lookup {
        Lookup::Known(self.state.get(address))
    }

    fn may_have_deleted(&self, address: &Address, index: Index) -> bool {
        self.node.state.may_have_deleted(address, index)
    }

    fn allows_long_work(&mut self) -> bool {
        true
    }

    fn is_out_of_time(&self) -> bool {
        clock::now() >= self.end.min(self.began + LONGEST_COMPUTATION)
    }

    /// A write never waits, since all other writers would wait with it. There is only one at a time.
    fn await_memory(&mut self) {
        if self.end == Time::NEVER {
            self.memory.get_or_insert_with(|| self.node.heavy_read.lock());
        }
    }

    fn issue_cursor(&mut self, place: Key) -> u64 {
        self.node.cursors.issue(place)
    }

    fn find_cursor(&mut self, cursor: u64) -> Result<Option<Key>, Miss> {
        Ok(Handle::current().block_on(self.node.find_cursor(cursor)))
    }

    fn snapshot(&mut self) -> Option<&mut dyn Snapshot> {
        Some(self)
    }
}

impl Snapshot for FrozenSource<'_> {
    fn page(&mut self, range: &KeyRange, limit: usize) -> Option<Page> {
        self.began = clock::now();
        (self.began < self.end).then(|| self.state.page(range, limit, |_| true))
    }

    fn census(&mut self, space: Space) -> Census {
        self.state.census(space)
    }

    fn overdue(&mut self, space: Space, time: Timestamp) -> Vec<Address> {
        self.state.overdue(space, time)
    }
}
