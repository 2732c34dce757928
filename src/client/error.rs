use hyper::StatusCode;

use crate::types::MAX_VALUE_BYTES;
use crate::wire;

/// How release 0.1.0 begins its refusal of a request that names a database. Its `code` is that of
/// any other bad parameter.
const DB_IS_UNKNOWN: &str = "`db` is not a parameter";

/// Why a request failed. Each text names the cause, and is for people.
///
/// Only after [`Error::OutcomeUnknown`] can the request have changed anything.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// No node served the request in time. It is safe to send again.
    #[error("not done: {0}")]
    NotDone(String),
    /// The write may have happened, may happen later, or may never happen.
    #[error("outcome unknown: {0}")]
    OutcomeUnknown(String),
    /// An *earlier* write, which was acknowledged but never read, went with its leader. So did that
    /// leader's later writes. This request was not served, and is safe to send again.
    #[error("lost: {0}")]
    Lost(String),
    /// The history that the request needs is gone. Read afresh, and go on from there.
    #[error("{0}")]
    Compacted(String),
    /// The key was not as the write demanded.
    #[error("the condition does not hold, and nothing was changed")]
    ConditionFailed,
    /// The request is wrong as it stands, or does not suit the stored value.
    #[error("{detail}")]
    #[non_exhaustive]
    Rejected {
        /// As in the HTTP interface: `value_too_large` or `not_an_integer`, say.
        code: String,
        /// The cause and the remedy.
        detail: String,
        /// The reply's HTTP status, or `None` if the client refused the request without sending it.
        status: Option<u16>,
    },
}

impl Error {
    pub(super) fn rejected(code: &str, detail: impl Into<String>) -> Self {
        Self::Rejected { code: code.into(), detail: detail.into(), status: None }
    }

    /// A refusal that is not in a node's format, such as a proxy's.
    pub(super) fn unexpected_reply(status: StatusCode) -> Self {
        let (code, detail) = ("unexpected_reply".into(), format!("the reply was {status}"));
        Self::Rejected { code, detail, status: Some(status.as_u16()) }
    }

    pub(super) fn value_too_large() -> Self {
        Self::rejected(
            "value_too_large",
            format!("the value is over the limit of {MAX_VALUE_BYTES} bytes"),
        )
    }

    pub(super) fn from_problem(wire::Problem { status, code, detail, .. }: wire::Problem) -> Self {
        match (status, code.as_str()) {
            (410, "write_lost") => Self::Lost(detail),
            (410, _) => Self::Compacted(detail),
            (412, _) => Self::ConditionFailed,
            (400, "invalid_parameter") if detail.starts_with(DB_IS_UNKNOWN) => Self::Rejected {
                code: "needs_upgrade".into(),
                detail:
                    "the node runs release 0.1.0, which has only database 0; upgrade every node"
                        .into(),
                status: Some(status),
            },
            (400..500, _) => Self::Rejected { code, detail, status: Some(status) },
            (503, _) => Self::NotDone(detail),
            _ => Self::OutcomeUnknown(detail),
        }
    }
}
