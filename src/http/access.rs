//! Who may send a request.

use hyper::HeaderMap;

use super::routes::{Endpoint, Right};
use super::tokens::{Credential, Tokens};
use super::{Problem, browsers};

pub enum Access {
    Tokens(Tokens),
    /// Any program on this machine. It holds the `HOST:PORT` that the node was told to listen on.
    Loopback(String),
    Anyone,
}

/// What let a request in, for one that lasts.
pub struct Pass<'a>(Option<(&'a Tokens, Option<Credential>)>);

impl Access {
    pub(super) fn admit(
        &self,
        headers: &HeaderMap,
        endpoint: Endpoint,
    ) -> Result<Pass<'_>, Problem> {
        // Any site may link to the dashboard: it is the same for all, and takes no orders from its URL.
        let dashboard = matches!(endpoint, Endpoint::Dashboard | Endpoint::DashboardFile);
        if !(dashboard && browsers::is_navigation(headers)) {
            browsers::check_origin(headers)?;
        }
        match self {
            Self::Tokens(tokens) => {
                let credential = Credential::of(headers);
                tokens.check(credential, endpoint.right())?;
                return Ok(Pass(Some((tokens, credential))));
            }
            Self::Loopback(own) => browsers::check_host(headers, browsers::without_port(own))?,
            Self::Anyone => {}
        }
        Ok(Pass(None))
    }
}

impl Pass<'_> {
    /// A test of whether its token has since been taken away.
    pub fn revocation(&self) -> impl Fn() -> bool + use<> {
        let held = self.0.map(|(tokens, credential)| (tokens.clone(), credential));
        move || held.as_ref().is_some_and(|(tokens, it)| tokens.check(*it, Right::Read).is_err())
    }
}
