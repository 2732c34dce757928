//! Who may send a request.

use hyper::HeaderMap;
use hyper::header::AUTHORIZATION;

use super::routes::Endpoint;
use super::{Api, Problem, browsers};
use crate::gate::{Credential, Right};

impl Api {
    /// Returns the request's token, which one that lasts must go on checking.
    pub(super) fn admit(
        &self,
        headers: &HeaderMap,
        endpoint: Endpoint,
    ) -> Result<Option<Credential>, Problem> {
        // Any site may link to the dashboard: it is the same for all, and takes no orders from its URL.
        let dashboard = matches!(endpoint, Endpoint::Dashboard | Endpoint::DashboardFile);
        if !(dashboard && browsers::is_navigation(headers)) {
            browsers::check_origin(headers)?;
        }
        let Some(tokens) = &self.gate.tokens else {
            return self.hosts.check(headers).map(|()| None);
        };
        let credential = bearer(headers);
        match tokens.right(credential) {
            held if held >= endpoint.right() => Ok(credential),
            Right::None => Err(Problem::Unauthorized),
            _ => Err(Problem::ReadOnlyToken),
        }
    }
}

fn bearer(headers: &HeaderMap) -> Option<Credential> {
    let (scheme, token) = headers.get(AUTHORIZATION)?.as_bytes().split_at_checked(7)?;
    scheme.eq_ignore_ascii_case(b"bearer ").then(|| Credential::new(token.trim_ascii()))
}
