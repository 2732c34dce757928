//! Who a client is. [`Rights`] says what it may then do.

mod failures;
mod tokens;
pub mod users_file;

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::digest::{SHA256, SHA256_OUTPUT_LEN, digest};
use tokio::time::Instant;

use self::failures::Failures;
pub use self::tokens::Tokens;
use self::users_file::Users;
use crate::data::rights::Rights;
use crate::support::metrics::METRICS;
use crate::support::reloading::Reloading;
use crate::types::Replies;

/// Redis's name for the user of a password that comes without a name.
pub const DEFAULT_USER: &str = "default";

#[derive(Debug, PartialEq, Eq)]
pub struct User {
    pub name: Arc<str>,
    pub rights: Arc<Rights>,
    /// Takes the place of `--redis-replies`.
    pub replies: Option<Replies>,
    /// It has no entry in the users file: it holds a token, or the node asks for nothing.
    pub is_anonymous: bool,
}

impl User {
    fn anonymous(rights: Rights) -> Arc<Self> {
        let (name, rights) = (DEFAULT_USER.into(), rights.into());
        Arc::new(Self { name, rights, replies: None, is_anonymous: true })
    }

    /// Whether it may see the connections and the slow requests of the user with this name.
    pub fn oversees(&self, name: &str) -> bool {
        self.rights.admin || *self.name == *name
    }
}

/// The SHA-256 of a token or of a user's secret. Nothing else is kept, so no log or dump can show one.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Credential([u8; SHA256_OUTPUT_LEN]);

impl Credential {
    pub fn new(secret: &[u8]) -> Self {
        Self(digest(&SHA256, secret).as_ref().try_into().expect("that is a digest's length"))
    }
}

pub struct Access {
    tokens: Option<Tokens>,
    users: Option<Reloading<Users>>,
    unlimited: Arc<User>,
    read_only: Arc<User>,
    failures: Failures,
}

impl Access {
    /// Keeps following the files.
    pub fn open(tokens: Option<Tokens>, users_file: Option<PathBuf>) -> Result<Self, String> {
        let has_tokens = tokens.is_some();
        let follow = |path: PathBuf| {
            Reloading::open("users", vec![path.clone()], move || match Users::read(&path)? {
                // That user would see the connections and the slow requests of the tokens' holders.
                users if has_tokens && users.named(DEFAULT_USER).is_some() => Err(format!(
                    "{path:?} has a user `{DEFAULT_USER}`, which is the name of those who hold \
                     tokens; rename it, or do without --auth-token-file"
                )),
                users => Ok(users),
            })
        };
        Ok(Self {
            tokens,
            users: users_file.map(follow).transpose()?,
            unlimited: User::anonymous(Rights::all()),
            read_only: User::anonymous(Rights::to_read_all()),
            failures: Failures::default(),
        })
    }

    /// Whether anybody who can connect may do everything.
    pub fn is_open(&self) -> bool {
        self.tokens.is_none() && self.users.is_none()
    }

    /// The user whom a credential stands for now. Connections and watches keep asking, since the files
    /// can change.
    pub fn identify(&self, credential: Option<Credential>) -> Option<Arc<User>> {
        if self.is_open() {
            return Some(self.unlimited.clone());
        }
        let credential = &credential?;
        // A secret that is in several files has been demoted, or put there by mistake. So the users file
        // comes first, and the full tokens last.
        let named = self.users.as_ref().and_then(|users| users.get().with_secret(credential));
        named.or_else(|| match self.tokens.as_ref()? {
            tokens if tokens.only_reads(credential) => Some(self.read_only.clone()),
            tokens => tokens.is_full(credential).then(|| self.unlimited.clone()),
        })
    }

    /// Checks what a client presents. A secret alone is enough over HTTP, and so `name` is optional.
    /// After a failure, the client must get no reply for the time that this returns.
    pub fn authenticate(
        &self,
        from: IpAddr,
        name: Option<&[u8]>,
        credential: Credential,
    ) -> Result<Arc<User>, Duration> {
        let is_named = |user: &Arc<User>| name.is_none_or(|name| name == user.name.as_bytes());
        self.identify(Some(credential)).filter(is_named).ok_or_else(|| {
            METRICS.authentication_failures.inc();
            self.failures.add(from, Instant::now())
        })
    }

    pub fn has_user(&self, name: &str) -> bool {
        name == DEFAULT_USER || self.users.as_ref().is_some_and(|it| it.get().named(name).is_some())
    }
}
