//! How the reply to one command is to be made.

use super::request::weigh;
use crate::data::rights::Rights;
use crate::data::{Call, Reply};

pub enum Plan {
    /// The command has taken effect already, or has been refused.
    Ready(Reply),
    Call(Call),
    /// INFO and CONFIG: what the node knows itself, and a call that adds to that.
    Joint(Reply, Call),
    /// EXEC: an array of the replies to these.
    All(Vec<Plan>),
}

/// What is left of a plan once its calls have been taken out.
pub enum Shape {
    Ready(Reply),
    Call,
    Joint(Reply),
    All(Vec<Shape>),
}

impl From<Reply> for Plan {
    fn from(reply: Reply) -> Self {
        Self::Ready(reply)
    }
}

impl From<Result<Reply, Reply>> for Plan {
    fn from(outcome: Result<Reply, Reply>) -> Self {
        Self::Ready(outcome.unwrap_or_else(|error| error))
    }
}

impl Plan {
    /// Roughly the memory that it holds.
    pub fn weight(&self) -> usize {
        match self {
            Self::Ready(reply) => reply.weight(),
            Self::Call(call) => weigh_call(call),
            Self::Joint(reply, call) => reply.weight() + weigh_call(call),
            Self::All(plans) => plans.iter().map(Self::weight).sum(),
        }
    }

    pub fn has_call(&self, matches: fn(&Call) -> bool) -> bool {
        match self {
            Self::Ready(_) => false,
            Self::Call(call) | Self::Joint(_, call) => matches(call),
            Self::All(plans) => plans.iter().any(|plan| plan.has_call(matches)),
        }
    }

    pub fn move_calls_to(self, calls: &mut Vec<Call>) -> Shape {
        let (shape, call) = match self {
            Self::Ready(reply) => (Shape::Ready(reply), None),
            Self::Call(call) => (Shape::Call, Some(call)),
            Self::Joint(own, call) => (Shape::Joint(own), Some(call)),
            Self::All(plans) => {
                (Shape::All(plans.into_iter().map(|it| it.move_calls_to(calls)).collect()), None)
            }
        };
        calls.extend(call);
        shape
    }
}

fn weigh_call(call: &Call) -> usize {
    weigh(&call.arguments) + call.rights.as_deref().map_or(0, Rights::weight)
}

impl Shape {
    /// `replies` are those of the calls, in order.
    pub fn fill(self, replies: &mut impl Iterator<Item = Reply>) -> Reply {
        match self {
            Self::Ready(reply) => reply,
            Self::Call => replies.next().unwrap_or(Reply::Null),
            Self::Joint(own) => match (own, replies.next()) {
                (Reply::Text(text), Some(Reply::Text(keyspace))) => {
                    let gap = if text.is_empty() { "" } else { "\r\n" };
                    Reply::Text(format!("{text}{gap}# Keyspace\r\n{keyspace}"))
                }
                (Reply::Map(own), Some(Reply::Map(more))) => Reply::Map([own, more].concat()),
                // INFO is for finding out what is wrong, so it must not fail with the cluster.
                (own @ Reply::Text(_), _) | (own, None) => own,
                (_, Some(reply)) => reply,
            },
            Self::All(shapes) => {
                Reply::Array(shapes.into_iter().map(|it| it.fill(replies)).collect())
            }
        }
    }
}
