//! Who may send a request.

use std::fmt::Display;
use std::net::SocketAddr;
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use hyper::HeaderMap;
use hyper::header::AUTHORIZATION;
use tracing::info;

use super::arguments::excerpt;
use super::routes::Endpoint;
use super::{Api, Arguments, Problem, browsers};
use crate::data::rights::{Keyspace, Rights};
use crate::data::{Operation, Transaction};
use crate::gate::{Credential, User};

/// What an endpoint asks of its caller.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Need {
    Nothing,
    /// To be any user.
    User,
    /// The right to the key in the path.
    Read,
    Write,
    ReadCausal,
    WriteCausal,
    /// The right to read some keys of a range. The endpoint leaves out the others.
    Range,
    /// The rights to the keys in the body, which [`check_transaction`] checks.
    Transaction,
    /// The right to write something.
    Writer,
    Admin,
    Backup,
}

/// The sender of a request that needs a user.
pub struct Visitor {
    pub user: Arc<User>,
    /// A request that lasts must go on checking this.
    pub credential: Option<Credential>,
    address: SocketAddr,
}

impl Visitor {
    /// Logs an administrative act as it begins, since one whose client hangs up still goes on.
    pub fn log(&self, act: impl Display) {
        info!("user {} at {} asked {act}", self.user.name, self.address);
    }
}

impl Api {
    /// Makes the checks that need no parsed request. Returns `None` for a request that needs no user.
    pub(super) async fn admit(
        &self,
        headers: &HeaderMap,
        endpoint: Endpoint,
        from: SocketAddr,
    ) -> Result<Option<Visitor>, Problem> {
        // Any site may link to the dashboard: it is the same for all, and takes no orders from its URL.
        let dashboard = matches!(endpoint, Endpoint::Dashboard | Endpoint::DashboardFile);
        if !(dashboard && browsers::is_navigation(headers)) {
            browsers::check_origin(headers)?;
        }
        let access = &self.gate.access;
        if access.is_open() {
            self.hosts.check(headers)?;
            return Ok(access.identify(None).map(|user| Visitor {
                user,
                credential: None,
                address: from,
            }));
        }
        if endpoint.need() == Need::Nothing {
            return Ok(None);
        }
        let (name, credential) = presented(headers).ok_or(Problem::Unauthorized)?;
        match access.authenticate(from.ip(), name.as_deref(), credential) {
            Ok(user) => {
                check_standing(&user, endpoint.need())?;
                Ok(Some(Visitor { user, credential: Some(credential), address: from }))
            }
            Err(delay) => {
                Box::pin(tokio::time::sleep(delay)).await;
                Err(Problem::Unauthorized)
            }
        }
    }
}

/// The secret of `Bearer`, or the name and the secret of `Basic`.
fn presented(headers: &HeaderMap) -> Option<(Option<Vec<u8>>, Credential)> {
    let (scheme, rest) = split(headers.get(AUTHORIZATION)?.as_bytes(), b' ')?;
    if scheme.eq_ignore_ascii_case(b"bearer") {
        return Some((None, Credential::new(rest.trim_ascii())));
    }
    scheme.eq_ignore_ascii_case(b"basic").then_some(())?;
    let pair = BASE64_STANDARD.decode(rest.trim_ascii()).ok()?;
    split(&pair, b':').map(|(name, secret)| (Some(name.into()), Credential::new(secret)))
}

fn split(text: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let at = text.iter().position(|&byte| byte == separator)?;
    Some((&text[..at], &text[at + 1..]))
}

/// The checks that need no key.
fn check_standing(User { rights, is_anonymous, .. }: &User, need: Need) -> Result<(), Problem> {
    let lacking = match need {
        Need::Write | Need::WriteCausal | Need::Transaction | Need::Writer | Need::Admin
            if *is_anonymous && !rights.writes_anything() =>
        {
            return Err(Problem::ReadOnlyToken);
        }
        Need::Writer if rights.write.is_empty() => "write",
        Need::Admin if !rights.admin => "administer",
        Need::Backup if !rights.backup => "take a backup",
        _ => return Ok(()),
    };
    Err(Problem::Forbidden(lacking.into()))
}

/// The check of the key in the path, if there is one.
pub fn check_path(rights: &Rights, need: Need, arguments: &Arguments) -> Result<(), Problem> {
    let keyspace = match need {
        _ if rights.is_unlimited() => return Ok(()),
        Need::Read | Need::Write => arguments.database()?.into(),
        Need::ReadCausal | Need::WriteCausal => Keyspace::Causal,
        _ => return Ok(()),
    };
    let writes = matches!(need, Need::Write | Need::WriteCausal);
    check_key(rights, keyspace, arguments.key()?.as_bytes(), writes)
}

/// Both branches are checked, so that a refusal tells nothing of the conditions.
pub fn check_transaction(rights: &Rights, transaction: &Transaction) -> Result<(), Problem> {
    let Transaction { database, conditions, then, otherwise } = transaction;
    let operations = then.iter().chain(otherwise).map(|(key, it)| (key, *it != Operation::Get));
    let mut keys = conditions.iter().map(|(key, _)| (key, false)).chain(operations);
    keys.try_for_each(|(key, writes)| check_key(rights, (*database).into(), key.as_bytes(), writes))
}

fn check_key(rights: &Rights, keyspace: Keyspace, key: &[u8], writes: bool) -> Result<(), Problem> {
    let verb = match writes {
        true if !rights.may_write(keyspace, key) => "write",
        false if !rights.may_read(keyspace, key) => "read",
        _ => return Ok(()),
    };
    let place = match keyspace {
        Keyspace::Database(database) => format!("database {database}"),
        Keyspace::Causal => "the causal keyspace".into(),
    };
    Err(Problem::Forbidden(format!("{verb} `{}` in {place}", excerpt(key))))
}
