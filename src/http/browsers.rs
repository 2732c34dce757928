//! Keeps out web pages, which a browser would let reach any node that its user can.

use std::net::{Ipv4Addr, Ipv6Addr};

use hyper::HeaderMap;
use hyper::header::{HOST, HeaderName, ORIGIN};

use super::Problem;

const SEC_FETCH_SITE: HeaderName = HeaderName::from_static("sec-fetch-site");
const SEC_FETCH_MODE: HeaderName = HeaderName::from_static("sec-fetch-mode");
const SEC_FETCH_DEST: HeaderName = HeaderName::from_static("sec-fetch-dest");

/// Whether the reply is to fill a whole tab, and so goes to neither a frame nor a script.
pub fn is_navigation(headers: &HeaderMap) -> bool {
    let has = |name, value: &str| headers.get(name).is_some_and(|it| it == value);
    has(SEC_FETCH_MODE, "navigate") && has(SEC_FETCH_DEST, "document")
}

pub fn check_origin(headers: &HeaderMap) -> Result<(), Problem> {
    let own = match (headers.get(SEC_FETCH_SITE), headers.get(ORIGIN)) {
        // The browser's own verdict holds even behind a proxy that rewrites `Host`.
        (Some(site), _) => site == "same-origin" || site == "none",
        // It gives none over plain HTTP beyond loopback.
        (None, Some(origin)) => {
            let authority = origin.to_str().ok().and_then(|it| it.split_once("://"));
            let host = headers.get(HOST).and_then(|it| it.to_str().ok());
            authority.zip(host).is_some_and(|((_, it), host)| it.eq_ignore_ascii_case(host))
        }
        (None, None) => true,
    };
    if own { Ok(()) } else { Err(Problem::ForeignOrigin) }
}

/// A page becomes of the node's own origin if its owner points its name at loopback. Only `Host`
/// gives that away. Nobody can repoint an address, `localhost`, or the name that the operator chose.
pub fn check_host(headers: &HeaderMap, own_name: &str) -> Result<(), Problem> {
    let Some(host) = headers.get(HOST) else { return Ok(()) };
    let name = without_port(host.to_str().map_err(|_| Problem::ForeignHost)?);
    let bracketed = name.strip_prefix('[').and_then(|it| it.strip_suffix(']'));
    let own = name.parse::<Ipv4Addr>().is_ok()
        || bracketed.is_some_and(|it| it.parse::<Ipv6Addr>().is_ok())
        || ["localhost", own_name].iter().any(|it| it.eq_ignore_ascii_case(name));
    if own { Ok(()) } else { Err(Problem::ForeignHost) }
}

pub fn without_port(address: &str) -> &str {
    match address.rsplit_once(':') {
        Some((name, port)) if port.bytes().all(|it| it.is_ascii_digit()) => name,
        _ => address,
    }
}
