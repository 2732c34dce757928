//! Writing one key, and making writes durable.

use super::body::{Limit, RequestBody, expect_none};
use super::parameters::{AFTER, BY, IF_MATCH, IF_NONE_MATCH, TTL};
use super::{Api, Arguments, Problem, Response, encode, json, response, whole};
use crate::data::{self, Operation, OperationResult, Outcome, Output, Program, Test, Transaction};
use crate::node::{Answer, Executed};
use crate::types::{Database, Durability, Key};
use crate::wire::{self, Ttl};

/// All of a write but its operation, so that a bad request is refused before its body is read.
struct Target {
    database: Database,
    key: Key,
    conditions: Vec<(Key, Test)>,
    durability: Option<Durability>,
}

impl Target {
    fn parse(arguments: &Arguments) -> Result<Self, Problem> {
        let key = arguments.key()?;
        let present = arguments.parse_with(&IF_MATCH, if_match)?;
        let absent = arguments.parse_with(&IF_NONE_MATCH, if_none_match)?;
        let conditions = present.into_iter().chain(absent).map(|it| (key.clone(), it)).collect();
        Ok(Self {
            database: arguments.database()?,
            key,
            conditions,
            durability: arguments.durability()?,
        })
    }
}

impl Api {
    pub(super) async fn put(
        &self,
        arguments: &Arguments<'_>,
        body: &mut RequestBody,
    ) -> Result<Response, Problem> {
        let (target, ttl) = (Target::parse(arguments)?, arguments.get(&TTL)?.map(|Ttl(it)| it));
        let (value, _share) = self.receive(body, Limit::Value).await?;
        self.write(target, Operation::Put { value, ttl }).await.map(written)
    }

    pub(super) async fn delete(&self, arguments: &Arguments<'_>) -> Result<Response, Problem> {
        self.write(Target::parse(arguments)?, Operation::Delete).await.map(written)
    }

    pub(super) async fn incr(
        &self,
        arguments: &Arguments<'_>,
        body: &mut RequestBody,
    ) -> Result<Response, Problem> {
        let integer = |text: &str| data::integer(text.as_bytes()).ok_or("it is a 64-bit integer");
        let by = arguments.parse_with(&BY, integer)?.unwrap_or(1);
        let (target, ttl) = (Target::parse(arguments)?, arguments.get(&TTL)?.map(|Ttl(it)| it));
        expect_none(body).await?;
        let Executed { index, output } =
            self.write(target, Operation::Increment { by, ttl }).await?;
        match output.results[..] {
            [OperationResult::Incremented(value)] => Ok(json(&wire::Counter { value, index })),
            _ => Err(Problem::OutcomeUnknown),
        }
    }

    async fn write(
        &self,
        target: Target,
        operation: Operation,
    ) -> Result<Executed<Outcome>, Problem> {
        let Target { database, key, conditions, durability } = target;
        // Others act on the outcome of anything else.
        let plain = conditions.is_empty() && !matches!(operation, Operation::Increment { .. });
        let durability =
            durability.unwrap_or(if plain { Durability::Memory } else { Durability::Disk });
        let transaction = Transaction { database, conditions, ..Transaction::of(key, operation) };
        let executed = self.transact(&Program::Transaction(transaction), durability).await?.found;
        if executed.output.succeeded { Ok(executed) } else { Err(Problem::ConditionFailed) }
    }

    pub(super) async fn transact(
        &self,
        transaction: &Program,
        durability: Durability,
    ) -> Result<Answer<Executed<Outcome>>, Problem> {
        let Answer { found, node, time } = self.node.write(transaction, durability).await?;
        let Output::Transacted(output) = found.output else { return Err(Problem::OutcomeUnknown) };
        Ok(Answer { found: Executed { output, index: found.index }, node, time })
    }

    pub(super) async fn sync(
        &self,
        arguments: &Arguments<'_>,
        body: &mut RequestBody,
    ) -> Result<Response, Problem> {
        let after = arguments.get(&AFTER)?;
        expect_none(body).await?;
        Ok(json(&wire::Written { index: self.node.sync(after).await? }))
    }
}

fn written(outcome: Executed<Outcome>) -> Response {
    response("application/json", whole(encode(&wire::Written { index: outcome.index })))
}

/// A shell easily eats the quotes, and nothing else could be meant.
fn if_match(text: &str) -> Result<Test, &'static str> {
    let unquoted = text.strip_prefix('"').and_then(|it| it.strip_suffix('"')).unwrap_or(text);
    match text {
        "*" => Ok(Test::Exists(true)),
        _ => unquoted.parse().map(Test::Index).or(Err("give one ETag, such as \"3-1042\", or *")),
    }
}

fn if_none_match(text: &str) -> Result<Test, &'static str> {
    if text == "*" { Ok(Test::Exists(false)) } else { Err("on a write it can only be *") }
}
