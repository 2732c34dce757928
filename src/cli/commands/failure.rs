//! Why a command failed, and the exit code that says so.

use std::fmt::Display;
use std::io::{self, ErrorKind};

use super::output::note;
use crate::client::Error;

pub const EXIT_CODES: &str = "\
Exit codes of the client commands:
  0  done
  1  there is no such key
  2  bad usage or input, a secret that is refused or lacks a right, endpoints of different clusters,
     or a file that cannot be read or written
  3  a condition does not hold, or the lock is taken
  4  not done; it is safe to try again
  5  the outcome is unknown
  6  an acknowledged write was lost
  7  that history has been compacted
  8  the lock was lost
  9  an import from Redis left something out, or --verify found a difference";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Code {
    NotFound = 1,
    BadInput = 2,
    ConditionFailed = 3,
    NotDone = 4,
    OutcomeUnknown = 5,
    Lost = 6,
    Compacted = 7,
    LockLost = 8,
    Unequal = 9,
}

pub enum Failure {
    Explained(Code, String),
    /// There is nothing more to say.
    Exit(i32),
}

pub type Outcome<T = ()> = Result<T, Failure>;

impl Failure {
    pub fn input(cause: impl Display) -> Self {
        Self::Explained(Code::BadInput, cause.to_string())
    }

    /// A reader that has closed the pipe has all that it wants.
    pub fn output(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::BrokenPipe => Self::Exit(0),
            _ => Self::input(format!("cannot write the output: {error}")),
        }
    }

    pub fn and(self, more: impl Display) -> Self {
        match self {
            Self::Explained(code, text) => Self::Explained(code, format!("{text}; {more}")),
            silent => silent,
        }
    }

    pub fn with_advice_on_endpoints(self) -> Self {
        match self {
            Self::Explained(Code::NotDone, _) => {
                self.and("start `ratchet dev`, or name a cluster with --endpoints")
            }
            other => other,
        }
    }

    /// Returns the exit code.
    pub fn report(self) -> i32 {
        match self {
            Self::Explained(code, text) => {
                note(format_args!("error: {text}"));
                code as i32
            }
            Self::Exit(code) => code,
        }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let code = match error {
            Error::NotDone(_) => Code::NotDone,
            Error::OutcomeUnknown(_) => Code::OutcomeUnknown,
            Error::Lost(_) => Code::Lost,
            Error::Compacted(_) => Code::Compacted,
            Error::ConditionFailed => Code::ConditionFailed,
            Error::Rejected { .. } => Code::BadInput,
        };
        Self::Explained(code, error.to_string())
    }
}
