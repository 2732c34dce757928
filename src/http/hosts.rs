//! The names that `Host` may have on a listener without tokens.
//!
//! A web page becomes of the node's own origin if its owner points the page's name at the node's
//! address, which is called DNS rebinding. Only `Host` gives that away. Nobody can repoint an
//! address, `localhost`, or a name that the operator chose.

use std::net::{Ipv4Addr, Ipv6Addr};

use hyper::HeaderMap;
use hyper::header::HOST;

use super::{Problem, browsers};

pub struct AllowedHosts {
    /// Without ports. Addresses and `localhost` are always allowed.
    pub names: Vec<String>,
    pub applies_to: Callers,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Callers {
    All,
    /// For a node that others reach by names which it was never told. Programs may use any.
    Browsers,
}

impl AllowedHosts {
    pub(super) fn check(&self, headers: &HeaderMap) -> Result<(), Problem> {
        // Every browser sends `Host`, while a load balancer's health check may not.
        let Some(host) = headers.get(HOST) else { return Ok(()) };
        let exempt = self.applies_to == Callers::Browsers && !browsers::is_browser(headers);
        match exempt || host.to_str().is_ok_and(|host| self.include(name_in(host))) {
            true => Ok(()),
            false => Err(Problem::ForeignHost),
        }
    }

    fn include(&self, name: &str) -> bool {
        let mut known = self.names.iter().map(String::as_str).chain(["localhost"]);
        is_address(name) || known.any(|known| known.eq_ignore_ascii_case(name))
    }
}

/// Parses one item of `--allowed-hosts`.
pub fn parse_host(text: &str) -> Result<String, String> {
    let name = name_in(text.trim());
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b".-_".contains(&byte);
    match is_address(name) || (!name.is_empty() && name.bytes().all(is_plain)) {
        true => Ok(name.into()),
        false => Err("give whole names, as in db1,db.example, with no scheme or wildcard".into()),
    }
}

/// Drops any port, and the final dot of a fully qualified name.
fn name_in(host: &str) -> &str {
    let name = match host.rsplit_once(':') {
        Some((name, port)) if port.bytes().all(|it| it.is_ascii_digit()) => name,
        _ => host,
    };
    name.strip_suffix('.').unwrap_or(name)
}

fn is_address(name: &str) -> bool {
    let bracketed = name.strip_prefix('[').and_then(|it| it.strip_suffix(']'));
    name.parse::<Ipv4Addr>().is_ok() || bracketed.is_some_and(|it| it.parse::<Ipv6Addr>().is_ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn without_a_list_programs_may_use_any_name_and_browsers_only_the_nodes_own() {
        let hosts = AllowedHosts { names: vec!["db1".into()], applies_to: Callers::Browsers };
        let admits = |host: &str, (name, value): (&'static str, &str)| {
            let mut headers = HeaderMap::new();
            headers.insert(HOST, host.parse().unwrap());
            headers.insert(name, value.parse().unwrap());
            hosts.check(&headers).is_ok()
        };
        for program in [
            ("user-agent", "curl/7.88.1"),
            ("user-agent", "Mozilla/5.0 (Windows NT 10.0; en-US) PowerShell/7.4.0"),
            // As from Node.js.
            ("sec-fetch-mode", "cors"),
        ] {
            assert!(admits("any.example:7401", program), "{program:?}");
        }
        for browser in [
            (
                "user-agent",
                "Mozilla/5.0 (X11; Linux x86_64; rv:128.0) Gecko/20100101 Firefox/128.0",
            ),
            ("user-agent", "Mozilla/5.0 (X11) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/130.0"),
            ("origin", "http://any.example:7401"),
            ("sec-fetch-site", "same-origin"),
        ] {
            assert!(!admits("any.example:7401", browser), "{browser:?}");
            assert!(admits("db1:7401", browser) && admits("10.0.0.1:7401", browser), "{browser:?}");
        }
    }
}
