//! Errors, as `application/problem+json` (RFC 9457). Each `detail` names a cause and a remedy.

use hyper::StatusCode;
use hyper::header::{ALLOW, HeaderValue, RETRY_AFTER, WWW_AUTHENTICATE};

use super::arguments::excerpt;
use super::{Response, encode, guarded, header, whole};
use crate::cad::{ChangeRefusal, ReadRefusal};
use crate::causal::{MAX_SIBLING_BYTES, MAX_SIBLINGS};
use crate::data::{Abort, DAMAGED, NEEDS_UPGRADE, Oversized};
use crate::node::{Failure, Unready};
use crate::support::budget::Exhausted;
use crate::support::metrics::METRICS;
use crate::types::{
    InvalidKey, MAX_KEY_BYTES, MAX_TRANSACTION_BYTES, MAX_TRANSACTION_PARTS, MAX_VALUE_BYTES,
};
use crate::wire::{self, MAX_JSON_BYTES};

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Problem {
    #[error("there is no such key")]
    NotFound,
    #[error(
        "there is no such route; keys are under /v1/kv/ and /v1/causal/, and /openapi.json lists the routes"
    )]
    NoSuchRoute,
    #[error(
        "this node needs a token or a user's secret that it knows; send `Authorization: Bearer \
         SECRET`, or give the command line --token-file"
    )]
    Unauthorized,
    #[error("this token may only read, and nothing was changed; use one of --auth-token-file")]
    ReadOnlyToken,
    #[error(
        "this user may not {0}, and nothing was done; its rights are in the node's --users-file"
    )]
    Forbidden(String),
    #[error("a web page of another origin may not use this node; go through that page's server")]
    ForeignOrigin,
    #[error(
        "this node has no users or tokens, and does not answer to the name in `Host`; use its address or \
         `localhost`, add the name to --allowed-hosts, or start it with --users-file or --auth-token-file"
    )]
    ForeignHost,
    #[error("{0}; use another node")]
    NotReady(Unready),
    #[error("this route takes only {0}")]
    MethodNotAllowed(String),
    #[error("the key is empty; give one of 1 to {MAX_KEY_BYTES} bytes")]
    EmptyKey,
    #[error("the path has a % that two hex digits do not follow; write a percent sign as %25")]
    BrokenEscape,
    #[error("the key has {0} bytes, and the limit is {MAX_KEY_BYTES}; use a shorter key")]
    KeyTooLong(usize),
    #[error("the value is over the limit of {MAX_VALUE_BYTES} bytes; split it over several keys")]
    ValueTooLarge,
    #[error("the body was cut short or badly framed, and nothing was stored; send it again")]
    InvalidBody,
    #[error("this request takes no body, and nothing was done; put its parameters in the URL")]
    UnexpectedBody,
    #[error("{0}")]
    InvalidJson(String),
    #[error("the body is over the limit of {MAX_JSON_BYTES} bytes; split the transaction")]
    BodyTooLarge,
    #[error(
        "a transaction has at most {MAX_TRANSACTION_PARTS} conditions and operations together; \
         split it"
    )]
    TooManyParts,
    #[error(
        "a transaction may hold, examine and return at most {MAX_TRANSACTION_BYTES} bytes each; \
         split it"
    )]
    TransactionTooLarge,
    #[error("this is too much work for one request, and nothing was changed; split it")]
    TooMuchWork,
    #[error("{NEEDS_UPGRADE}")]
    NeedsUpgrade,
    #[error("the condition does not hold, and nothing was changed; read the key again")]
    ConditionFailed,
    #[error(
        "the value of `{0}` is not a 64-bit integer, and nothing was changed; store only digits, \
         with no space or newline"
    )]
    NotAnInteger(String),
    #[error("`{0}` would pass the range of a 64-bit integer, and nothing was changed; add less")]
    Overflow(String),
    #[error(
        "`{0}` holds a collection where the request needs a string, or not the collection that the \
         elements are to follow, and nothing was changed; /v1/elements shows its type"
    )]
    WrongType(String),
    #[error("this key holds a string, and no collection; read it under /v1/kv/")]
    NotACollection,
    #[error("{DAMAGED}")]
    Damaged,
    #[error("{0}")]
    InvalidParameter(String),
    #[error("{0} is not supported here, and nothing was changed; send the request without it")]
    UnsupportedHeader(&'static str),
    #[error("{0}; {remedy}", remedy = remedy(.0))]
    Refused(ReadRefusal),
    #[error(
        "this node could not reach a leader with a majority in time, and did nothing; try again, \
         or try another node"
    )]
    Unavailable,
    #[error("this node is at its limit of {0}, and did nothing; try again, or try another node")]
    Overloaded(&'static str),
    #[error(
        "the leader was lost or timed out, so the write may or may not have happened, and may yet \
         happen; send it again if repeating it is harmless"
    )]
    OutcomeUnknown,
    #[error("{0}; {remedy}", remedy = way_round(.0))]
    Objected(ChangeRefusal),
    #[error(
        "the change did not finish in time, and may be partly made; send it again to finish it"
    )]
    ChangeUnfinished,
    #[error("this request's body is far longer than it needs to be; send only its few fields")]
    OrderTooLarge,
    #[error("this port takes only TLS; use https://, or give the command line --ca-file")]
    TlsRequired,
    #[error(
        "too few of the nodes that hold this key are within reach, and nothing was done; try another node, or a lower `quorum`"
    )]
    TooFewCopies,
    #[error(
        "the node that holds this key did not answer, so the write may or may not have happened; sending it again at worst adds a sibling"
    )]
    HolderLost,
    #[error(
        "this cluster did not give out that context for this key, and nothing was changed; read the key, and send its `context` unchanged"
    )]
    InvalidContext,
    #[error(
        "a key takes at most {MAX_SIBLINGS} siblings, of {MAX_SIBLING_BYTES} bytes together, and nothing was changed; read it, merge them, and write with that context"
    )]
    TooManySiblings,
}

fn way_round(objection: &ChangeRefusal) -> &'static str {
    match objection {
        ChangeRefusal::NoMember(_) | ChangeRefusal::SameNode(_) => {
            "`ratchet members` lists the ids"
        }
        ChangeRefusal::NoVoter(_) => "promote it first",
        ChangeRefusal::LastVoter(_) => "promote another first",
        ChangeRefusal::Full => "remove one first",
        ChangeRefusal::Retired(_) => "ids are never used twice, so choose a new one",
        ChangeRefusal::NoPeerPort => "restart it with --peer-listen",
        ChangeRefusal::Behind(_) => "try again once `ratchet members` shows that it keeps up",
        ChangeRefusal::NoMajority { .. } => {
            "that is no majority, so first bring back or remove the others"
        }
    }
}

fn remedy(refusal: &ReadRefusal) -> &'static str {
    match refusal {
        ReadRefusal::Lost(_) => "write it again",
        ReadRefusal::Forgotten(_) => "read the keys afresh, and go on from the index of that read",
        ReadRefusal::NeverIssued(_) => "give an index that this cluster returned",
    }
}

impl Problem {
    fn status_and_code(&self) -> (StatusCode, &'static str) {
        match self {
            Self::NotFound => (StatusCode::NOT_FOUND, "not_found"),
            Self::NoSuchRoute => (StatusCode::NOT_FOUND, "no_such_route"),
            Self::Unauthorized => (StatusCode::UNAUTHORIZED, "unauthorized"),
            Self::ReadOnlyToken => (StatusCode::FORBIDDEN, "read_only_token"),
            Self::Forbidden(_) => (StatusCode::FORBIDDEN, "forbidden"),
            Self::ForeignOrigin => (StatusCode::FORBIDDEN, "foreign_origin"),
            Self::ForeignHost => (StatusCode::FORBIDDEN, "foreign_host"),
            Self::NotReady(_) => (StatusCode::SERVICE_UNAVAILABLE, "not_ready"),
            Self::MethodNotAllowed(_) => (StatusCode::METHOD_NOT_ALLOWED, "method_not_allowed"),
            Self::EmptyKey | Self::BrokenEscape => (StatusCode::BAD_REQUEST, "invalid_key"),
            Self::KeyTooLong(_) => (StatusCode::URI_TOO_LONG, "key_too_long"),
            Self::ValueTooLarge => (StatusCode::PAYLOAD_TOO_LARGE, "value_too_large"),
            Self::InvalidBody | Self::UnexpectedBody | Self::InvalidJson(_) => {
                (StatusCode::BAD_REQUEST, "invalid_body")
            }
            Self::BodyTooLarge | Self::OrderTooLarge => {
                (StatusCode::PAYLOAD_TOO_LARGE, "body_too_large")
            }
            Self::TooManyParts | Self::TransactionTooLarge | Self::TooMuchWork => {
                (StatusCode::PAYLOAD_TOO_LARGE, "transaction_too_large")
            }
            Self::ConditionFailed => (StatusCode::PRECONDITION_FAILED, "condition_failed"),
            Self::NeedsUpgrade => (StatusCode::CONFLICT, "needs_upgrade"),
            Self::NotAnInteger(_) => (StatusCode::CONFLICT, "not_an_integer"),
            Self::WrongType(_) | Self::NotACollection => (StatusCode::CONFLICT, "wrong_type"),
            Self::Damaged => (StatusCode::CONFLICT, "damaged"),
            Self::Overflow(_) => (StatusCode::CONFLICT, "overflow"),
            Self::InvalidParameter(_) => (StatusCode::BAD_REQUEST, "invalid_parameter"),
            Self::UnsupportedHeader(_) => (StatusCode::BAD_REQUEST, "unsupported_header"),
            Self::Refused(ReadRefusal::Lost(_)) => (StatusCode::GONE, "write_lost"),
            Self::Refused(ReadRefusal::Forgotten(_)) => (StatusCode::GONE, "history_compacted"),
            Self::Refused(ReadRefusal::NeverIssued(_)) => {
                (StatusCode::BAD_REQUEST, "unknown_index")
            }
            Self::Unavailable | Self::TooFewCopies => {
                (StatusCode::SERVICE_UNAVAILABLE, "unavailable")
            }
            Self::Overloaded(_) => (StatusCode::SERVICE_UNAVAILABLE, "overloaded"),
            Self::OutcomeUnknown | Self::ChangeUnfinished | Self::HolderLost => {
                (StatusCode::GATEWAY_TIMEOUT, "outcome_unknown")
            }
            Self::Objected(ChangeRefusal::NoMember(_)) => (StatusCode::NOT_FOUND, "no_such_member"),
            Self::Objected(ChangeRefusal::Behind(_)) => {
                (StatusCode::SERVICE_UNAVAILABLE, "member_behind")
            }
            Self::Objected(ChangeRefusal::NoMajority { .. } | ChangeRefusal::LastVoter(_)) => {
                (StatusCode::CONFLICT, "no_majority")
            }
            Self::Objected(_) => (StatusCode::CONFLICT, "change_refused"),
            Self::InvalidContext => (StatusCode::BAD_REQUEST, "invalid_context"),
            Self::TooManySiblings => (StatusCode::CONFLICT, "too_many_siblings"),
            Self::TlsRequired => (StatusCode::BAD_REQUEST, "tls_required"),
        }
    }

    pub fn into_response(self) -> Response {
        let (status, code) = self.status_and_code();
        METRICS.request_errors.with_label_values(&[code]).inc();
        let problem = wire::Problem {
            title: status.canonical_reason().unwrap_or_default().into(),
            status: status.as_u16(),
            code: code.into(),
            detail: self.to_string(),
        };
        let mut response = guarded("application/problem+json", whole(encode(&problem)));
        *response.status_mut() = status;
        if let Self::MethodNotAllowed(methods) = self {
            response.headers_mut().insert(ALLOW, header(methods));
        }
        if status == StatusCode::UNAUTHORIZED {
            response.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        if status == StatusCode::SERVICE_UNAVAILABLE {
            response.headers_mut().insert(RETRY_AFTER, HeaderValue::from_static("1"));
        }
        response
    }
}

impl From<Failure> for Problem {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Unavailable => Self::Unavailable,
            Failure::Unknown => Self::OutcomeUnknown,
            Failure::Refused(refusal) => Self::Refused(refusal),
            Failure::Aborted(Abort::NotAnInteger(key)) => {
                Self::NotAnInteger(excerpt(key.as_bytes()))
            }
            Failure::Aborted(Abort::Overflow(key)) => Self::Overflow(excerpt(key.as_bytes())),
            Failure::Aborted(Abort::WrongType(key)) => Self::WrongType(excerpt(key.as_bytes())),
            Failure::Aborted(Abort::Forbidden) => Self::Forbidden("use one of these keys".into()),
            Failure::Aborted(Abort::Damaged) => Self::Damaged,
            Failure::Aborted(Abort::TooLarge | Abort::ReplyTooLarge | Abort::TooManyMessages) => {
                Self::TransactionTooLarge
            }
            Failure::Aborted(Abort::TooSlow | Abort::TooMuchAtOnce | Abort::Script(_)) => {
                Self::TooMuchWork
            }
            Failure::Aborted(Abort::NeedsUpgrade) => Self::NeedsUpgrade,
            Failure::Objected(objection) => Self::Objected(objection),
        }
    }
}

impl From<Exhausted> for Problem {
    fn from(Exhausted: Exhausted) -> Self {
        Self::Overloaded("large values in transit")
    }
}

impl From<Oversized> for Problem {
    fn from(oversized: Oversized) -> Self {
        match oversized {
            Oversized::Parts => Self::TooManyParts,
            Oversized::Bytes => Self::TransactionTooLarge,
            Oversized::Value => Self::ValueTooLarge,
        }
    }
}

impl From<InvalidKey> for Problem {
    fn from(invalid: InvalidKey) -> Self {
        match invalid {
            InvalidKey::Empty => Self::EmptyKey,
            InvalidKey::TooLong(length) => Self::KeyTooLong(length),
        }
    }
}
