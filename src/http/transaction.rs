//! `/v1/txn`

use bytes::Bytes;
use hyper::body::Incoming;

use super::body::{Limit, parse_json};
use super::reads::{item, weigh};
use super::{Api, Arguments, Problem, Response};
use crate::cad::{Action, Effect, Test, Transaction};
use crate::node::Answer;
use crate::types::{Durability, Key};
use crate::wire::{self, Op, OperationResult, Ttl, join};

/// A longer body is parsed off the threads that also renew leases.
const QUICK_BODY_BYTES: usize = 64 << 10;

impl Api {
    pub(super) async fn txn(
        &self,
        arguments: &Arguments<'_>,
        body: Incoming,
    ) -> Result<Response, Problem> {
        let durability = arguments.durability()?.unwrap_or(Durability::Disk);
        let (body, _share) = self.receive(body, Limit::Json).await?;
        let transaction = match body.len() {
            ..=QUICK_BODY_BYTES => parse(&body)?,
            _ => {
                let parsing = tokio::task::spawn_blocking(move || parse(&body));
                parsing.await.or(Err(Problem::Unavailable))??
            }
        };

        let Answer { found: outcome, time, .. } = self.node.write(&transaction, durability).await?;
        let only_read = outcome.effects.iter().all(|effect| matches!(effect, Effect::Got(_)));
        let keys = transaction.branch(outcome.succeeded).iter().map(|(key, _)| key.clone());
        let steps: Vec<_> = keys.zip(outcome.effects).collect();
        let weight = steps.iter().map(|step| match step {
            (key, Effect::Got(stored)) => weigh(key, stored.as_ref()),
            _ => 0,
        });
        let (weight, succeeded, index) = (weight.sum(), outcome.succeeded, outcome.index);
        let reply = move || {
            let results = steps.into_iter().filter_map(|(key, effect)| {
                Some(match effect {
                    Effect::Put { .. } => OperationResult::Put,
                    Effect::Deleted => OperationResult::Delete,
                    Effect::Got(stored) => OperationResult::Get(item(&key, stored.as_ref(), time)),
                    Effect::Incremented { value, .. } => OperationResult::Incr { value },
                    // No operation of this interface has any other.
                    _ => return None,
                })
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

fn operation(operation: wire::Operation) -> Result<(Bytes, Action), String> {
    let wire::Operation { op, key, key_base64, value, value_base64, by, ttl } = operation;
    let action = match (op, join("value", value, value_base64)?, by, ttl.map(|Ttl(it)| it)) {
        (Op::Put, Some(value), None, ttl) => Action::Put { value, ttl },
        (Op::Incr, None, by, ttl) => Action::Increment { by: by.unwrap_or(1), ttl },
        (Op::Get, None, None, None) => Action::Get,
        (Op::Delete, None, None, None) => Action::Delete,
        (Op::Put, ..) => return Err("`put` needs a `value`, and takes no `by`".into()),
        (Op::Incr, ..) => return Err("`incr` takes `by`, and no `value`".into()),
        (Op::Get | Op::Delete, ..) => return Err("`get` and `delete` take only a `key`".into()),
    };
    Ok((join("key", key, key_base64)?.unwrap_or_default(), action))
}
