//! The URL of a source. It may hold a password, so no error quotes any of it.

use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;
use std::{env, fmt};

use percent_encoding::percent_decode_str;

use crate::support::address;

pub const PASSWORD_VARIABLE: &str = "RATCHET_SOURCE_PASSWORD";
const DEFAULT_PORT: u16 = 6379;
const MALFORMED: &str = "the URL is not of the form redis://[USER:PASSWORD@]HOST[:PORT][/DATABASE], \
                         or rediss:// for TLS";

const HAS_QUERY: &str = "the URL may have no `?` part; name a database as in redis://HOST:PORT/0, \
                         and see --help for the options of TLS";

pub struct Url {
    pub has_tls: bool,
    /// `HOST:PORT`
    pub address: String,
    pub user: Option<Vec<u8>>,
    pub password: Option<Vec<u8>>,
    pub database: Option<u32>,
}

/// Whether an argument was meant as a URL. A mistyped one counts, since the error for a missing file
/// would print its password.
pub fn is_url(argument: &Path) -> bool {
    let text = String::from_utf8_lossy(argument.as_os_str().as_bytes());
    (text.contains(":/") || text.contains(':') && text.contains('@')) && !argument.exists()
}

impl Url {
    /// Takes the password from the environment, if the URL has none.
    pub fn from_argument(argument: &Path) -> Result<Self, &'static str> {
        let password = env::var_os(PASSWORD_VARIABLE).filter(|it| !it.is_empty());
        Self::parse(argument.to_str().ok_or(MALFORMED)?, password.map(OsStringExt::into_vec))
    }

    fn parse(text: &str, other_password: Option<Vec<u8>>) -> Result<Self, &'static str> {
        let (scheme, rest) = text.split_once("://").ok_or(MALFORMED)?;
        let has_tls = match &*scheme.to_ascii_lowercase() {
            "redis" | "valkey" => false,
            "rediss" | "valkeys" => true,
            _ => return Err(MALFORMED),
        };
        // By the last `@`, so that no part of a password that was not encoded is taken for the host.
        let (credentials, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
        let decode = |text: &str| (!text.is_empty()).then(|| percent_decode_str(text).collect());
        let (user, password) = match credentials.split_once(':') {
            Some((user, password)) => (decode(user), decode(password).or(other_password)),
            None if other_password.is_some() => (decode(credentials), other_password),
            // As in redis-cli, a lone word is the password.
            None => (None, decode(credentials)),
        };

        if rest.contains('?') {
            return Err(HAS_QUERY);
        }
        let rest = rest.trim_end_matches('/');
        let (place, database) = rest.split_once('/').unwrap_or((rest, ""));
        let database = (!database.is_empty()).then(|| database.parse().or(Err(MALFORMED)));
        let has_port = place.contains(':') && !place.ends_with(']');
        let address = if has_port { place.into() } else { format!("{place}:{DEFAULT_PORT}") };
        let address = address::parse(&address).or(Err(MALFORMED))?;
        Ok(Self { has_tls, address, user, password, database: database.transpose()? })
    }
}

/// Leaves out the user and the password.
impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", if self.has_tls { "rediss" } else { "redis" }, self.address)?;
        self.database.map_or(Ok(()), |database| write!(f, "/{database}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_gives_its_parts_and_shows_no_secret() {
        for (text, variable, expected) in [
            ("redis://host", None, "redis://host:6379 - -"),
            ("REDISS://[::1]/", None, "rediss://[::1]:6379 - -"),
            ("valkey://[::1]:7/20", None, "redis://[::1]:7/20 - -"),
            ("redis://a%3Ab:p%40%ff@host:1/2", None, "redis://host:1/2 a:b p@\\xff"),
            ("redis://:p@/#?:@host", Some("other"), "redis://host:6379 - p@/#?:"),
            ("redis://host/3/", None, "redis://host:6379/3 - -"),
            ("redis://word@host", None, "redis://host:6379 - word"),
            ("redis://word@host", Some("other"), "redis://host:6379 word other"),
            ("redis://host", Some("other"), "redis://host:6379 - other"),
        ] {
            let url = Url::parse(text, variable.map(Vec::from)).unwrap();
            let [user, password] = [&url.user, &url.password]
                .map(|it| it.as_deref().unwrap_or(b"-").escape_ascii().to_string());
            assert_eq!(format!("{url} {user} {password}"), expected);
        }
    }

    #[test]
    fn a_mistyped_url_is_refused_and_not_taken_for_a_file() {
        for text in [
            "redis://",
            "redis:/:secret@host",
            "user:secret@host",
            "http://host",
            "redis://user:secret",
            "redis://host:65536",
            "redis://host/-1",
        ] {
            assert!(is_url(text.as_ref()), "{text}");
            assert_eq!(Url::parse(text, None).err(), Some(MALFORMED), "{text}");
        }
        assert_eq!(Url::parse("redis://host?password=secret", None).err(), Some(HAS_QUERY));
        assert!(!is_url("dump-12:30.jsonl".as_ref()));
    }
}
