//! Bearer tokens. Only their digests are kept, so no log or dump can show one.

use std::path::PathBuf;

use aws_lc_rs::digest::{Digest, SHA256, digest};
use subtle::{Choice, ConstantTimeEq};

use crate::support::reloading::Reloading;
use crate::support::token_file;

/// What a client may do. Each includes those before it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Right {
    None,
    Read,
    Write,
}

/// The digest of a token. All have one length, so comparing them gives none away.
#[derive(Clone, Copy)]
pub struct Credential(Digest);

impl Credential {
    pub fn new(token: &[u8]) -> Self {
        Self(digest(&SHA256, token))
    }
}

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
        let matches = credentials.iter().map(|it| it.0.as_ref().ct_eq(digest.as_ref()));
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

    pub fn right(&self, credential: Option<Credential>) -> Right {
        let is_in = |list: &List| credential.is_some_and(|it| list.has(&it));
        // A token that is in both files has been demoted, or put there by mistake.
        match (self.read_only.as_ref().is_some_and(is_in), is_in(&self.full)) {
            (true, _) => Right::Read,
            (false, true) => Right::Write,
            (false, false) => Right::None,
        }
    }
}
