//! Writing one key, and making writes durable.

use hyper::body::Incoming;

use super::body::{Limit, expect_none};
use super::parameters::{AFTER, BY, IF_MATCH, IF_NONE_MATCH, TTL};
use super::{Api, Arguments, Problem, Response, encode, json, response, whole};
use crate::cad::{self, Action, Effect, Outcome, Test, Transaction};
use crate::types::{Durability, Key};
use crate::wire::{self, Ttl};

/// All of a write but its action, so that a bad request is refused before its body is read.
struct Target {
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
        Ok(Self { key, conditions, durability: arguments.durability()? })
    }
}

impl Api {
    pub(super) async fn put(
        &self,
        arguments: &Arguments<'_>,
        body: Incoming,
    ) -> Result<Response, Problem> {
        let (target, ttl) = (Target::parse(arguments)?, arguments.get(&TTL)?.map(|Ttl(it)| it));
        let (value, _share) = self.receive(body, Limit::Value).await?;
        self.write(target, Action::Put { value, ttl }).await.map(written)
    }

    pub(super) async fn delete(&self, arguments: &Arguments<'_>) -> Result<Response, Problem> {
        self.write(Target::parse(arguments)?, Action::Delete).await.map(written)
    }

    pub(super) async fn incr(
        &self,
        arguments: &Arguments<'_>,
        body: Incoming,
    ) -> Result<Response, Problem> {
        let integer = |text: &str| cad::integer(text.as_bytes()).ok_or("it is a 64-bit integer");
        let by = arguments.parse_with(&BY, integer)?.unwrap_or(1);
        let (target, ttl) = (Target::parse(arguments)?, arguments.get(&TTL)?.map(|Ttl(it)| it));
        expect_none(body).await?;
        let Outcome { index, effects, .. } =
            self.write(target, Action::Increment { by, ttl }).await?;
        match effects[..] {
            [Effect::Incremented { value, .. }] => Ok(json(&wire::Counter { value, index })),
            _ => Err(Problem::OutcomeUnknown),
        }
    }

    async fn write(&self, target: Target, action: Action) -> Result<Outcome, Problem> {
        let Target { key, conditions, durability } = target;
        // Others act on the outcome of anything else.
        let plain = conditions.is_empty() && !matches!(action, Action::Increment { .. });
        let durability =
            durability.unwrap_or(if plain { Durability::Memory } else { Durability::Disk });
        let transaction = Transaction { conditions, ..Transaction::of(key, action) };
        let outcome = self.node.write(&transaction, durability).await?.found;
        if outcome.succeeded { Ok(outcome) } else { Err(Problem::ConditionFailed) }
    }

    pub(super) async fn sync(
        &self,
        arguments: &Arguments<'_>,
        body: Incoming,
    ) -> Result<Response, Problem> {
        let after = arguments.get(&AFTER)?;
        expect_none(body).await?;
        Ok(json(&wire::Written { index: self.node.sync(after).await? }))
    }
}

fn written(outcome: Outcome) -> Response {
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
