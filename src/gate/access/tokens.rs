//! The files of `--auth-token-file` and `--read-token-file`.

use std::path::PathBuf;

use subtle::{Choice, ConstantTimeEq};

use super::Credential;
use crate::support::reloading::Reloading;
use crate::support::token_file;

/// The tokens of one file.
#[derive(Clone)]
struct List(Reloading<Vec<Credential>>);

impl List {
    fn open(path: PathBuf) -> Result<Self, String> {
        let paths = vec![path.clone()];
        let load = move || {
            Ok(token_file::read(&path)?.iter().map(|it| Credential::new(it.as_bytes())).collect())
        };
        Reloading::open("tokens", paths, load).map(Self)
    }

    fn has(&self, Credential(digest): &Credential) -> bool {
        let credentials = self.0.get();
        let matches = credentials.iter().map(|it| it.0.ct_eq(digest));
        matches.fold(Choice::from(0), |any, matches| any | matches).into()
    }
}

#[derive(Clone)]
pub struct Tokens {
    full: List,
    read_only: Option<List>,
}

impl Tokens {
    /// Keeps following the files.
    pub fn open(full: PathBuf, read_only: Option<PathBuf>) -> Result<Self, String> {
        Ok(Self { full: List::open(full)?, read_only: read_only.map(List::open).transpose()? })
    }

    pub(super) fn only_reads(&self, credential: &Credential) -> bool {
        self.read_only.as_ref().is_some_and(|list| list.has(credential))
    }

    pub(super) fn is_full(&self, credential: &Credential) -> bool {
        self.full.has(credential)
    }
}
