//! `/v1/causal`

use super::body::{Limit, RequestBody};
use super::parameters::{CONTEXT, QUORUM};
use super::{Api, Arguments, Problem, Response, json};
use crate::node::causal::{Failure, Siblings};
use crate::wire;

impl Api {
    pub(super) async fn causal_get(&self, arguments: &Arguments<'_>) -> Result<Response, Problem> {
        let count = |text: &str| {
            text.parse().ok().filter(|&it| it > 0).ok_or("give a number of copies, from 1")
        };
        let quorum = arguments.parse_with(&QUORUM, count)?.unwrap_or(1);
        let Siblings { values, context } = self.node.causal.get(arguments.key()?, quorum).await?;
        let weight = values.iter().map(|value| value.len()).sum();
        self.large_json(weight, move || wire::Siblings {
            values: values.iter().map(|it| wire::Sibling::new(it)).collect(),
            context,
        })
        .await
    }

    /// A delete, without a body.
    pub(super) async fn causal_write(
        &self,
        arguments: &Arguments<'_>,
        body: Option<&mut RequestBody>,
    ) -> Result<Response, Problem> {
        let key = arguments.key()?;
        let (value, _share) = match body {
            Some(body) => Some(self.receive(body, Limit::Value).await?).unzip(),
            None => (None, None),
        };
        let siblings = self.node.causal.put(key, value, arguments.bytes(&CONTEXT)).await?;
        Ok(json(&wire::SiblingCount { siblings }))
    }
}

impl From<Failure> for Problem {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Unavailable => Self::TooFewCopies,
            Failure::Overloaded => Self::Overloaded("causal requests"),
            Failure::Unknown => Self::HolderLost,
            Failure::InvalidContext => Self::InvalidContext,
            Failure::TooManySiblings => Self::TooManySiblings,
            Failure::QuorumOver(copies) => Self::InvalidParameter(format!(
                "`quorum` can be at most {copies}, the number of copies"
            )),
        }
    }
}
