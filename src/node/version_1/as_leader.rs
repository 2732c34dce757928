//! Runs what a follower of the first release forwards, over the same view as any other command.

use std::sync::Arc;

use super::messages::{self, Action, Edit, Effect, Outcome, Read, Test, Transaction};
use crate::cad::{Disclosure, KeyRange, Scan, WRITE_OVERHEAD_WEIGHT};
use crate::data::edits::{self, Expiry};
use crate::data::{self, Miss, Operation, OperationResult, Output, Program, Run, View};
use crate::node::Node;
use crate::node::answer::{Executed, Failure};
use crate::node::deadline::{Origin, RequestDeadline};
use crate::node::messages::Reply;
use crate::types::{Database, Durability, Key, MAX_TRANSACTION_BYTES};

impl Node {
    pub(in crate::node) async fn serve_read_v1(
        self: Arc<Self>,
        read: Read,
    ) -> Result<Reply, Failure> {
        let deadline = &mut RequestDeadline::new(&self, Origin::Peer);
        let program = Program::Get(Database::FIRST, read.key);
        let answer = self.read_within(&program, read.consistency, read.after, deadline).await?;
        let Output::Got(stored) = answer.found.output.clone() else {
            return Err(Failure::Unavailable);
        };
        Ok(Reply::ReadV1(answer.map(|_| stored)))
    }

    pub(in crate::node) async fn serve_scan_v1(
        self: &Arc<Self>,
        messages::Scan { start, end, limit, consistency, after }: messages::Scan,
    ) -> Result<Reply, Failure> {
        let range =
            end.into_iter().fold(KeyRange::default().starting_at(start), KeyRange::ending_before);
        self.query(Origin::Peer, Scan::new(range, limit, consistency, after))
            .await
            .map(Reply::Scanned)
    }

    pub(in crate::node) async fn serve_write_v1(
        self: Arc<Self>,
        transaction: Transaction,
        durability: Durability,
    ) -> Result<Reply, Failure> {
        let (answer, _) =
            self.write_for_peer(&transaction, durability).await?.ok_or(Failure::Unavailable)?;
        Ok(Reply::WrittenV1(answer.map(|Executed { output: (succeeded, effects), index }| {
            Outcome { succeeded, index, effects }
        })))
    }
}

impl Run for Transaction {
    /// Whether the conditions held, and the effect of each operation.
    type Output = (bool, Vec<Effect>);

    fn run(&self, view: &mut View) -> Result<Self::Output, Miss> {
        let examined = self.operations().filter_map(|(key, action)| match action {
            Action::Put { .. } | Action::PutUntil { .. } | Action::Delete => None,
            Action::Edit(Edit::CopyOf(source)) => Some(source),
            _ => Some(key),
        });
        view.examine_all(self.conditions.iter().map(|it| &it.0).chain(examined))?;

        let mut succeeded = true;
        for (key, test) in &self.conditions {
            succeeded &= holds(view, key, test)?;
        }
        let (mut effects, mut skips) = (Vec::new(), 0);
        for (key, action) in self.branch(succeeded) {
            let effect = if skips > 0 { Effect::Skipped } else { take(view, key, action)? };
            skips = match (&effect, action) {
                (Effect::Tested(false), Action::Guard { operations, .. }) => *operations,
                _ => skips.saturating_sub(1),
            };
            // These may rest on an earlier operation of the same transaction.
            if let Effect::Edited { .. } | Effect::Tested(_) | Effect::Unfit(_) = effect {
                view.disclose(Disclosure::Written);
            }
            effects.push(effect);
        }
        Ok((succeeded, effects))
    }

    fn weight(&self) -> usize {
        let writes = self.operations().filter(|(_, action)| action.may_write());
        writes.map(|(key, it)| WRITE_OVERHEAD_WEIGHT + key.as_bytes().len() + it.length()).sum()
    }

    fn writes(&self) -> usize {
        self.then.len().max(self.otherwise.len())
    }
}

fn holds(view: &mut View, key: &Key, test: &Test) -> Result<bool, Miss> {
    let test = match test {
        Test::Index(index) | Test::Live(index) => data::Test::Index(*index),
        Test::Value(value) => data::Test::Value(value.clone()),
        Test::Exists(exists) => data::Test::Exists(*exists),
        Test::Expired => return Ok(false),
    };
    Ok(test.holds(view.get(key)?.as_ref()))
}

fn take(view: &mut View, key: &Key, action: &Action) -> Result<Effect, Miss> {
    let mut put = |value: &bytes::Bytes, expiry: Expiry| {
        let deadline = expiry.deadline(view)?;
        view.put(key, value.clone(), deadline)?;
        let has_passed = deadline.is_some() && deadline <= Some(view.time()?);
        Ok(if has_passed { Effect::Deleted } else { Effect::Put { deadline } })
    };
    let operation = match *action {
        Action::Put { ref value, ttl } => return put(value, Expiry::after(ttl)),
        Action::PutUntil { ref value, deadline } => return put(value, Expiry::At(deadline)),
        Action::Guard { ref test, .. } => return holds(view, key, test).map(Effect::Tested),
        Action::Edit(ref edit) => return make(view, key, edit),
        Action::Delete => Operation::Delete,
        Action::Get => Operation::Get,
        Action::Increment { by, ttl } => Operation::Increment { by, ttl },
    };
    Ok(match operation.run(view, key)? {
        OperationResult::Got(stored) => Effect::Got(stored),
        OperationResult::Incremented(value) => {
            Effect::Incremented { value, deadline: view.get(key)?.and_then(|it| it.deadline) }
        }
        OperationResult::Put | OperationResult::Deleted => Effect::Deleted,
    })
}

fn make(view: &mut View, key: &Key, edit: &Edit) -> Result<Effect, Miss> {
    let error = match edit {
        Edit::Replace(value) => edits::edit(view, key, "set", |_| Ok(value.clone()))?.err(),
        Edit::Append(bytes) => edits::overwrite(view, key, None, bytes)?.err(),
        Edit::Overwrite { offset, bytes } => {
            edits::overwrite(view, key, Some(*offset), bytes)?.err()
        }
        Edit::Add(by) => {
            edits::increment(view, key, *by, Expiry::Never, edits::canonical_integer)?.err()
        }
        Edit::AddFloat(by) => edits::increment_float(view, key, by)?.err(),
        Edit::CopyOf(source) => match view.get(source)? {
            Some(stored) => view.store(key, stored).map(|()| None)?,
            None => view.delete(key).map(|()| None)?,
        },
        Edit::Retime(expiry, condition) => {
            match edits::set_deadline(view, key, *expiry, *condition)? {
                true => None,
                false => return Ok(Effect::Tested(false)),
            }
        }
        // Examining the key has done that.
        Edit::Reap => return Ok(Effect::Skipped),
    };
    if let Some(error) = error {
        return Ok(Effect::Unfit(error));
    }
    let (value, deadline) = view.get(key)?.map(|it| (it.value, it.deadline)).unzip();
    view.count_returned(value.as_ref().map_or(0, |it| it.len()), MAX_TRANSACTION_BYTES)?;
    Ok(Effect::Edited { value, deadline: deadline.flatten() })
}
