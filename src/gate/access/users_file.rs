//! The file of `--users-file`, in TOML. `docs/users.md` describes it.
//!
//! A secret is long and random, so a plain SHA-256 hides it. A slow hash would only help passwords that
//! people choose, and every HTTP request would pay for it.

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, de};

use super::{Credential, User};
use crate::data::rights::{Rights, parse_prefix};
use crate::support::text;
use crate::types::Replies;
use crate::wire;

pub const MAX_BYTES: u64 = 1 << 20;
const MAX_NAME_BYTES: usize = 64;
/// In each of a user's lists. Every key of a request is compared with them in turn.
const MAX_PREFIXES: usize = 64;
const HASH_LABEL: &str = "sha256:";

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(default)]
    users: BTreeMap<String, Entry>,
}

/// One user, as the file spells it.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Entry {
    #[serde(deserialize_with = "hashes")]
    pub secrets: Vec<Credential>,
    pub read: Vec<String>,
    pub write: Vec<String>,
    pub subscribe: Vec<String>,
    pub channels: Vec<String>,
    pub admin: bool,
    pub backup: bool,
    pub replies: Option<String>,
}

#[derive(Default)]
pub struct Users {
    by_name: BTreeMap<String, Arc<User>>,
    /// The time of a lookup may tell something of a digest, which tells nothing of its secret.
    by_secret: HashMap<Credential, Arc<User>>,
}

impl Users {
    pub fn read(path: &Path) -> Result<Self, String> {
        let users = Self::parse(&text::read_file(path, MAX_BYTES)?);
        match users.map_err(|cause| format!("cannot use {path:?}: {cause}"))? {
            // More likely a file that is still being written than a wish to lock everybody out.
            users if users.by_name.is_empty() => {
                Err(format!("{path:?} has no user; `ratchet users add` adds one"))
            }
            users => Ok(users),
        }
    }

    pub fn parse(text: &str) -> Result<Self, String> {
        let mut users = Self::default();
        for (name, entry) in entries(text)? {
            check_name(&name)?;
            let user = entry.user(&name).map_err(|cause| format!("user {name}: {cause}"))?;
            for secret in entry.secrets {
                let other = users.by_secret.insert(secret, user.clone());
                if let Some(other) = other.filter(|other| other.name != user.name) {
                    return Err(format!("the users {} and {name} share a secret", other.name));
                }
            }
            users.by_name.insert(name, user);
        }
        Ok(users)
    }

    pub fn named(&self, name: &str) -> Option<&Arc<User>> {
        self.by_name.get(name)
    }

    pub fn with_secret(&self, credential: &Credential) -> Option<Arc<User>> {
        self.by_secret.get(credential).cloned()
    }
}

/// The users by name, before their rights are checked.
pub fn entries(text: &str) -> Result<BTreeMap<String, Entry>, String> {
    // The error's own form quotes the line, on which somebody may have put a secret by mistake.
    let describe = |error: toml_edit::de::Error| {
        let message = error.message().replace(char::is_control, " ");
        let message = message.replace("a sequence", r#"a list, as in ["0"]"#);
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
        format!("line {}: {}", 1 + before.matches('\n').count(), message)
    };
    Ok(toml_edit::de::from_str::<File>(text).map_err(describe)?.users)
}

/// A name must stand as it is in a URL, a log and `CLIENT LIST`.
pub fn check_name(name: &str) -> Result<(), String> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
    match (1..=MAX_NAME_BYTES).contains(&name.len()) && name.bytes().all(is_plain) {
        true => Ok(()),
        false => Err(format!(
            "{name:.80?} cannot be a user's name, which has 1 to {MAX_NAME_BYTES} letters, digits, \
             dots, hyphens and underscores"
        )),
    }
}

impl Entry {
    fn user(&self, name: &str) -> Result<Arc<User>, String> {
        let rights = Rights {
            read: list("read", &self.read, str::parse)?,
            write: list("write", &self.write, str::parse)?,
            subscribe: list("subscribe", &self.subscribe, parse_prefix)?,
            channels: list("channels", &self.channels, parse_prefix)?,
            admin: self.admin,
            backup: self.backup,
        };
        let replies = self.replies.as_deref().map(|text| wire::choose(Replies::NAMES, text));
        let replies = replies.transpose().map_err(|cause| format!("`replies`: {cause}"))?;
        Ok(Arc::new(User {
            name: name.into(),
            rights: rights.into(),
            replies,
            is_anonymous: false,
        }))
    }
}

fn list<T>(
    field: &str,
    items: &[String],
    parse: impl Fn(&str) -> Result<T, String>,
) -> Result<Vec<T>, String> {
    if items.len() > MAX_PREFIXES {
        return Err(format!("`{field}` has over {MAX_PREFIXES} prefixes"));
    }
    let item =
        |text: &String| parse(text).map_err(|why| format!("{text:.80?} in `{field}`: {why}"));
    items.iter().map(item).collect()
}

/// Its error is its own, since serde's would quote the value.
fn hashes<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<Credential>, D::Error> {
    let texts = Vec::<String>::deserialize(from).ok();
    let hashes = texts.and_then(|texts| texts.iter().map(|text| hash(text)).collect());
    hashes.ok_or_else(|| {
        de::Error::custom(format_args!(
            "`secrets` is a list of hashes, each `{HASH_LABEL}` and 64 hex digits; `ratchet users` \
             makes them"
        ))
    })
}

fn hash(text: &str) -> Option<Credential> {
    let mut bytes = [0; _];
    hex::decode_to_slice(text.strip_prefix(HASH_LABEL)?, &mut bytes).ok()?;
    Some(Credential(bytes))
}

/// As the file spells it.
impl fmt::Display for Credential {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{HASH_LABEL}{}", hex::encode(self.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mistake_is_refused_with_its_place_and_without_any_secret() {
        let shared = format!("secrets = ['{}']", Credential::new(b""));
        for (text, cause) in [
            ("[users.a]\nsecrets = ['hunter2']", "line 2: `secrets` is a list of hashes"),
            ("[users.a]\nsecrets = 'hunter2'", "line 2: `secrets` is a list of hashes"),
            ("[users.a]\n\nsecrets = hunter2", "line 3"),
            ("[users.a]\npassword = 'hunter2'", "unknown field `password`"),
            ("[users.a]\nwrite = '0'", r#"string "0", expected a list, as in ["0"]"#),
            ("[user.a]", "unknown field `user`"),
            ("[users.'a b']", "cannot be a user's name"),
            ("[users.a]\nread = ['cart:']", "DATABASE:PREFIX"),
            ("[users.a]\nread = ['16']", "from 0 to 15"),
            ("[users.a]\nwrite = ['0:']", "write * to mean everything"),
            ("[users.a]\nchannels = ['a*b']", "no pattern"),
            ("[users.a]\nreplies = 'soon'", "durable"),
            (&format!("[users.a]\n{shared}\n[users.b]\n{shared}"), "a and b share a secret"),
        ] {
            let error = Users::parse(text).err().unwrap();
            assert!(error.contains(cause) && !error.contains("hunter2"), "{text}: {error}");
        }
    }
}
