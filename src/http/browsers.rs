//! Keeps out web pages, which a browser would let reach any node that its user can.

use hyper::HeaderMap;
use hyper::header::{HOST, HeaderName, ORIGIN, USER_AGENT};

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

/// Whether a request comes from a browser, and not from some other program.
///
/// A browser puts `Origin` on every write, and no page can take it off. A read over plain HTTP
/// shows only in `User-Agent`, which some browsers let a page replace. Every browser claims to be
/// like Gecko there, while programs that call themselves Mozilla, such as PowerShell, do not.
pub fn is_browser(headers: &HeaderMap) -> bool {
    let agent = headers.get(USER_AGENT).and_then(|it| it.to_str().ok()).unwrap_or_default();
    headers.contains_key(ORIGIN) || headers.contains_key(SEC_FETCH_SITE) || agent.contains("Gecko")
}
