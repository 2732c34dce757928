use crate::types::MAX_VALUE_BYTES;
use crate::wire;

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
    },
}

impl Error {
    pub(super) fn rejected(code: &str, detail: impl Into<String>) -> Self {
        Self::Rejected { code: code.into(), detail: detail.into() }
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
            (400..500, _) => Self::Rejected { code, detail },
            (503, _) => Self::NotDone(detail),
            _ => Self::OutcomeUnknown(detail),
        }
    }
}
