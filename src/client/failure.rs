//! Why one attempt on one endpoint failed, in more detail than applications are told.

use std::iter::successors;

use super::Error;

/// Why a new connection failed the check of which cluster it leads to.
#[derive(Clone, Copy, Debug, thiserror::Error)]
pub enum CheckFailure {
    #[error("it does not say which cluster it is part of")]
    Unconfirmed,
    #[error("it is no longer part of the same cluster")]
    Replaced,
}

pub enum Failure {
    /// The request was not sent.
    Check(CheckFailure),
    Other(Error),
}

impl Failure {
    /// Finds a failed check among the causes of hyper's `error`, or else takes `other`.
    pub fn of_request(error: &(dyn std::error::Error + 'static), other: Error) -> Self {
        let mut causes = successors(Some(error), |error| error.source());
        let check = causes.find_map(|cause| cause.downcast_ref().copied());
        check.map_or(Self::Other(other), Self::Check)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Other(error)
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Check(check) => Self::NotDone(check.to_string()),
            Failure::Other(error) => error,
        }
    }
}
