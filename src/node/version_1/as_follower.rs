//! Forwards to a leader of the first release.
//!
//! HTTP's requests and Redis's counters have exact counterparts in its messages. Any other program
//! runs on this node, [optimistically](super::optimistic).

use bytes::Bytes;

use super::messages::{self, Action, Edit, Effect, Outcome, Read, Test, Transaction};
use crate::cad::{Footprint, NodeId, Space};
use crate::data::rights::Rights;
use crate::data::{
    self, Abort, Call, Operation, OperationResult, Output, Pipeline, Program, Replied,
};
use crate::node::Node;
use crate::node::answer::{Answer, Executed, Failure};
use crate::node::deadline::RequestDeadline;
use crate::node::messages::{Reply, Request};
use crate::types::{Consistency, Database, Durability, Index, Key};

/// Makes a program's output of the outcome of its counterpart.
type Translation = fn(Outcome) -> Output;

impl Node {
    pub(in crate::node) fn speaks_only_version_1(&self, peer: NodeId) -> bool {
        self.peers.release_of(peer).is_some_and(|release| release.max_cluster_version < 2)
    }

    /// The same query in the form that `leader` knows.
    pub(in crate::node) fn adapt_query(&self, leader: NodeId, request: Request) -> Request {
        match request {
            Request::Scan(scan) if self.speaks_only_version_1(leader) => {
                let start = Bytes::copy_from_slice(scan.range.start());
                let end = match scan.range.space() {
                    Space::FIRST => scan.range.end().map(Bytes::copy_from_slice),
                    // All other spaces are empty.
                    _ => Some(Bytes::new()),
                };
                let (limit, consistency, after) = (scan.limit, scan.consistency, scan.after);
                Request::ScanV1(messages::Scan { start, end, limit, consistency, after })
            }
            other => other,
        }
    }

    /// `None` if the program is long work.
    pub(in crate::node) async fn forward_read_v1(
        &self,
        leader: NodeId,
        program: &Program,
        consistency: Consistency,
        after: Option<Index>,
        deadline: &mut RequestDeadline<'_>,
    ) -> Result<Option<Answer<Executed>>, Failure> {
        if let Program::Get(Database::FIRST, key) = program {
            let request = Request::ReadV1(Read { key: key.clone(), consistency, after });
            let Reply::ReadV1(answer) = self.ask_leader(leader, &request, deadline).await? else {
                return Err(Failure::Unavailable);
            };
            if !answer.found.as_ref().is_some_and(|stored| stored.is_overdue(answer.time)) {
                let index = answer.found.as_ref().map(|it| it.index).unwrap_or_default();
                return Ok(Some(
                    answer.map(|found| Executed { output: Output::Got(found), index }),
                ));
            }
        }
        Ok(self.run_optimistically(leader, program, deadline).await?.map(|(answer, _)| answer))
    }

    pub(in crate::node) async fn forward_write_v1(
        &self,
        leader: NodeId,
        program: &Program,
        durability: Durability,
        deadline: &mut RequestDeadline<'_>,
    ) -> Result<(Answer<Executed>, Footprint), Failure> {
        let exact: Option<(_, Translation)> = match program {
            Program::Transaction(it) if it.database == Database::FIRST => {
                Some((transaction(it).ok_or(Abort::NeedsUpgrade)?, transaction_output))
            }
            Program::Pipeline(it) => counters(it).map(|it| (it, counters_output as _)),
            _ => None,
        };
        let Some((transaction, output)) = exact else {
            let outcome = self.run_optimistically(leader, program, deadline).await?;
            return outcome.ok_or(Abort::NeedsUpgrade.into());
        };
        let (answer, footprint) =
            self.transact_v1(leader, transaction, durability, deadline).await?;
        Ok((answer.map(|it| Executed { index: it.index, output: output(it) }), footprint))
    }

    pub(super) async fn transact_v1(
        &self,
        leader: NodeId,
        transaction: Transaction,
        durability: Durability,
        deadline: &mut RequestDeadline<'_>,
    ) -> Result<(Answer<Outcome>, Footprint), Failure> {
        if !transaction.fits() {
            return Err(Abort::TooLarge.into());
        }
        let writes = transaction.operations().filter(|(_, action)| action.may_write());
        let addresses: Vec<_> = writes.map(|(key, _)| Space::FIRST.address(key.clone())).collect();
        let request = Request::WriteV1(transaction, durability);
        let reply = match addresses.is_empty() {
            true => self.ask_leader(leader, &request, deadline).await?,
            false => self.order_leader(leader, &request, deadline).await?,
        };
        let Reply::WrittenV1(answer) = reply else { return Err(Failure::Unknown) };
        Ok((answer, Footprint::Addresses(addresses)))
    }
}

/// `None` if it puts a collection.
fn transaction(transaction: &data::Transaction) -> Option<Transaction> {
    let condition = |(key, test): &(Key, data::Test)| match test.clone() {
        data::Test::Index(index) => (key.clone(), Test::Index(index)),
        data::Test::Value(value) => (key.clone(), Test::Value(value)),
        data::Test::Exists(exists) => (key.clone(), Test::Exists(exists)),
    };
    let action = |(key, operation): &(Key, Operation)| match operation.clone() {
        Operation::Put { value, ttl } => Some((key.clone(), Action::Put { value, ttl })),
        Operation::Delete => Some((key.clone(), Action::Delete)),
        Operation::Get => Some((key.clone(), Action::Get)),
        Operation::Increment { by, ttl } => Some((key.clone(), Action::Increment { by, ttl })),
        Operation::PutElements { .. } => None,
    };
    Some(Transaction {
        conditions: transaction.conditions.iter().map(condition).collect(),
        then: transaction.then.iter().map(action).collect::<Option<_>>()?,
        otherwise: transaction.otherwise.iter().map(action).collect::<Option<_>>()?,
    })
}

fn transaction_output(Outcome { succeeded, effects, .. }: Outcome) -> Output {
    let results = effects.into_iter().map(|effect| match effect {
        Effect::Got(stored) => OperationResult::Got(stored),
        Effect::Incremented { value, .. } => OperationResult::Incremented(value),
        Effect::Deleted => OperationResult::Deleted,
        _ => OperationResult::Put,
    });
    Output::Transacted(data::Outcome { succeeded, results: results.collect() })
}

/// `None` unless every call adds to a counter. Counters are the hottest keys, on which an
/// optimistic write would keep losing.
fn counters(pipeline: &Pipeline) -> Option<Transaction> {
    let actions = |call: &Call| {
        let by = call.arguments.get(1).map_or(Some(1), |by| data::canonical_integer(by))?;
        let by = match (call.command.name, call.database) {
            ("incr" | "incrby", Database::FIRST) => by,
            ("decr" | "decrby", Database::FIRST) => by.checked_neg()?,
            _ => return None,
        };
        let key = Key::try_from(call.arguments.first()?.clone()).ok()?;
        // This way passes no view, which would check the rights.
        let may_write = |rights: &Rights| rights.may_write(call.database, key.as_bytes());
        call.rights.as_deref().is_none_or(may_write).then_some(())?;
        Some([Edit::Reap, Edit::Add(by)].map(|edit| (key.clone(), Action::Edit(edit))))
    };
    let then = pipeline.calls.iter().map(actions).collect::<Option<Vec<_>>>()?.concat();
    pipeline.watched.is_empty().then(|| Transaction { then, ..Transaction::default() })
}

fn counters_output(outcome: Outcome) -> Output {
    let replies = outcome.effects.into_iter().skip(1).step_by(2).map(|effect| match effect {
        Effect::Edited { value: Some(sum), .. } => {
            data::canonical_integer(&sum).map_or(data::Reply::Null, data::Reply::Integer)
        }
        Effect::Unfit(error) => error.into(),
        _ => data::Reply::Null,
    });
    Output::Replied(Replied { replies: Some(replies.collect()), last_seen: None })
}
