//! What to do about damage: stop at the first, or note each and go on.
//!
//! A start, a restore and a salvage read a directory with the same code, and differ only in this.

use super::Error;

#[derive(Default)]
pub struct Findings {
    salvaging: bool,
    /// Which files are damaged, and how.
    pub damage: Vec<String>,
    /// Which data is lost to that damage.
    pub missing: Vec<String>,
}

impl Findings {
    pub fn strict() -> Self {
        Self::default()
    }

    pub fn salvaging() -> Self {
        Self { salvaging: true, ..Self::default() }
    }

    /// Hands the error back, unless it is damage and this is a salvage.
    pub(super) fn note(&mut self, error: Error) -> Result<(), Error> {
        match error {
            Error::Damaged { path, cause } if self.salvaging => {
                let line = format!("{path:?}: {cause}");
                if self.damage.last() != Some(&line) {
                    self.damage.push(line);
                }
                Ok(())
            }
            error => Err(error),
        }
    }

    /// `None` stands for damage that was noted.
    pub(super) fn tolerate<T>(&mut self, outcome: Result<T, Error>) -> Result<Option<T>, Error> {
        outcome.map(Some).or_else(|error| self.note(error).map(|()| None))
    }
}
