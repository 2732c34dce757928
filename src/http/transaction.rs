//! `/v1/txn`

use bytes::Bytes;

use super::access::check_transaction;
use super::body::{Limit, RequestBody, parse_json};
use super::elements::from_wire;
use super::reads::{item, weigh};
use super::{Api, Arguments, Problem, Response};
use crate::data::rights::Rights;
use crate::data::{self, Operation, Program, Test, Transaction};
use crate::node::{Answer, Executed};
use crate::types::{Durability, Key};
use crate::wire::{self, Op, OperationResult, Ttl, join};

/// A longer body is parsed off the threads that serve clients.
const QUICK_BODY_BYTES: usize = 64 << 10;

impl Api {
    pub(super) async fn txn(
        &self,
        arguments: &Arguments<'_>,
        body: &mut RequestBody,
        rights: &Rights,
    ) -> Result<Response, Problem> {
        let durability = arguments.durability()?.unwrap_or(Durability::Disk);
        let database = arguments.database()?;
        let (body, _share) = self.receive(body, Limit::Json).await?;
        let transaction = match body.len() {
            ..=QUICK_BODY_BYTES => parse(&body)?,
            _ => {
                let parsing = tokio::task::spawn_blocking(move || parse(&body));
                parsing.await.or(Err(Problem::Unavailable))??
            }
        };

        let keys = [&transaction.otherwise, &transaction.then]
            .map(|branch| branch.iter().map(|(key, _)| key.clone()).collect::<Vec<_>>());
        let transaction = Transaction { database, ..transaction };
        check_transaction(rights, &transaction)?;
        let program = Program::Transaction(transaction);
        let Answer { found, time, .. } = self.transact(&program, durability).await?;
        let Executed { output: data::Outcome { succeeded, results }, index } = found;
        let only_read = results.iter().all(|it| matches!(it, data::OperationResult::Got(_)));
        let steps: Vec<_> = keys[usize::from(succeeded)].iter().cloned().zip(results).collect();
        let weight = steps.iter().map(|step| match step {
            (key, data::OperationResult::Got(stored)) => weigh(key, stored.as_ref()),
            _ => 0,
        });
        let weight = weight.sum();
        let reply = move || {
            let results = steps.into_iter().map(|(key, result)| match result {
                data::OperationResult::Put => OperationResult::Put,
                data::OperationResult::Deleted => OperationResult::Delete,
                data::OperationResult::Got(stored) => {
                    OperationResult::Get(item(&key, stored.as_ref(), time))
                }
                data::OperationResult::Incremented(value) => OperationResult::Incr { value },
            });
            wire::TxnReply { succeeded, index, results: results.collect() }
        };
        match self.large_json(weight, reply).await {
            // A 503 would say that nothing was done.
            Err(_) if !only_read => Err(Problem::OutcomeUnknown),
            outcome => outcome,
        }
    }
}

pub fn parse(body: &[u8]) -> Result<Transaction, Problem> {
    check(decode(body)?)
}

pub fn decode(body: &[u8]) -> Result<wire::Txn, Problem> {
    if body.len() > wire::MAX_JSON_BYTES {
        return Err(Problem::BodyTooLarge);
    }
    parse_json(body)
}

pub fn check(txn: wire::Txn) -> Result<Transaction, Problem> {
    let transaction = Transaction {
        conditions: parts("if", txn.conditions, condition)?,
        then: parts("then", txn.then, operation)?,
        otherwise: parts("else", txn.otherwise, operation)?,
        ..Transaction::default()
    };
    transaction.check_size()?;
    Ok(transaction)
}

fn parts<P, T>(
    list: &str,
    parts: Vec<P>,
    convert: fn(P) -> Result<(Bytes, T), String>,
) -> Result<Vec<(Key, T)>, Problem> {
    let part = |(at, part)| {
        let invalid = |cause| Problem::InvalidJson(format!("{list}[{at}]: {cause}"));
        match convert(part).map_err(invalid)? {
            (key, _) if key.is_empty() => Err(invalid("give a `key` that is not empty".into())),
            (key, part) => Ok((key.try_into()?, part)),
        }
    };
    parts.into_iter().enumerate().map(part).collect()
}

fn condition(condition: wire::Condition) -> Result<(Bytes, Test), String> {
    let wire::Condition { key, key_base64, index, value, value_base64, exists } = condition;
    let test = match (index, join("value", value, value_base64)?, exists) {
        (Some(index), None, None) => Test::Index(index),
        (None, Some(value), None) => Test::Value(value),
        (None, None, Some(exists)) => Test::Exists(exists),
        _ => return Err("give exactly one of `index`, `value` and `exists`".into()),
    };
    Ok((join("key", key, key_base64)?.unwrap_or_default(), test))
}

fn operation(operation: wire::Operation) -> Result<(Bytes, Operation), String> {
    let wire::Operation {
        op,
        key,
        key_base64,
        value,
        value_base64,
        by,
        ttl,
        kind,
        elements,
        offset,
    } = operation;
    let (key, ttl) = (join("key", key, key_base64)?.unwrap_or_default(), ttl.map(|Ttl(it)| it));
    let value = join("value", value, value_base64)?;
    match (kind, elements, offset) {
        (None, None, None) => {}
        (Some(kind), Some(elements), offset)
            if op == Op::Put && value.is_none() && by.is_none() =>
        {
            let (offset, elements) = (offset.unwrap_or(0), from_wire(kind, elements)?);
            return Ok((key, Operation::PutElements { kind, offset, elements, ttl }));
        }
        _ => return Err("`type` and `elements` go together, in a `put` without a `value`".into()),
    }
    let operation = match (op, value, by, ttl) {
        (Op::Put, Some(value), None, ttl) => Operation::Put { value, ttl },
        (Op::Incr, None, by, ttl) => Operation::Increment { by: by.unwrap_or(1), ttl },
        (Op::Get, None, None, None) => Operation::Get,
        (Op::Delete, None, None, None) => Operation::Delete,
        (Op::Put, ..) => return Err("`put` needs a `value`, and takes no `by`".into()),
        (Op::Incr, ..) => return Err("`incr` takes `by`, and no `value`".into()),
        (Op::Get | Op::Delete, ..) => return Err("`get` and `delete` take only a `key`".into()),
    };
    Ok((key, operation))
}
