//! The rights that each Redis command needs, as far as its arguments tell.

use bytes::Bytes;

use super::Rights;
use crate::data::Reply;
use crate::data::commands::arguments::{self, lowercase};
use crate::data::commands::{Command, Family, Local};
use crate::data::events::CHANNEL_PREFIX;
use crate::data::glob::Glob;
use crate::data::messages::{MAX_NAME_BYTES, TopicKind};
use crate::types::Database;

/// What a user lacks the right to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Denial {
    Command(&'static str),
    Key,
    Channel,
}

/// In Redis's words.
impl From<Denial> for Reply {
    fn from(denial: Denial) -> Self {
        let what = match denial {
            Denial::Command(name) => format!("run the '{name}' command"),
            Denial::Key => "access one of the keys used as arguments".into(),
            Denial::Channel => "access one of the channels used as arguments".into(),
        };
        Self::error(format_args!("NOPERM this user has no permissions to {what}"))
    }
}

/// The name of a subcommand that changes what all users share. `None` for any other.
pub fn administrative_act(command: &Command, arguments: &[Bytes]) -> Option<&'static str> {
    // Functions are among these since one runs with the rights of its caller. Whoever can replace it can
    // act as that caller.
    const NAMES: [&str; 10] = [
        "config|set",
        "config|resetstat",
        "slowlog|reset",
        "script|flush",
        "script|kill",
        "function|load",
        "function|delete",
        "function|flush",
        "function|restore",
        "function|kill",
    ];
    if !matches!(command.family, Family::Connection | Family::Scripts) {
        return None;
    }
    let subcommand = arguments.first()?;
    NAMES.into_iter().find(|name| {
        let rest = name.strip_prefix(command.name).and_then(|rest| rest.strip_prefix('|'));
        rest.is_some_and(|rest| subcommand.eq_ignore_ascii_case(rest.as_bytes()))
    })
}

/// Whether a command that writes may only read some of its keys. The view tells which.
fn has_sources(command: &Command) -> bool {
    ["bitop", "pfmerge", "sort", "georadius", "georadiusbymember"].contains(&command.name)
        || command.name.ends_with("store")
}

impl Rights {
    /// `arguments` must suit the command's arity.
    pub fn check(
        &self,
        command: &Command,
        database: Database,
        arguments: &[Bytes],
    ) -> Result<(), Denial> {
        let refusal = Denial::Command(command.name);
        let require = |has_right: bool, denial| if has_right { Ok(()) } else { Err(denial) };
        if let Some(name) = administrative_act(command, arguments) {
            return require(self.admin, Denial::Command(name));
        }
        let writes = command.class_of(arguments).writes();
        require(!writes || self.writes_anything(), refusal)?;

        let may_read = |key: &Bytes| self.may_read(database, key);
        let may_write = |key: &Bytes| self.may_write(database, key);
        let owns = |database| self.may_write(database, b"");
        let keys = || command.keys_in(arguments);
        let may_use_keys = match command.name {
            "flushdb" => return require(owns(database), refusal),
            "flushall" => return require(Database::all().all(owns), refusal),
            "swapdb" => {
                let mut both = arguments.iter().flat_map(|text| arguments::database(text));
                return require(both.all(owns), refusal);
            }
            "dbsize" => return require(self.may_read(database, b""), refusal),
            "publish" | "spublish" => {
                return require(self.may_publish(&arguments[0]), Denial::Channel);
            }
            _ if let Some(Local::Subscribe(kind)) = command.local => {
                let may_subscribe = |name| self.may_subscribe(kind, name);
                return require(arguments.iter().all(may_subscribe), Denial::Channel);
            }
            "pubsub" if lowercase(&arguments[0]).ends_with("numsub") => {
                let is_shard = lowercase(&arguments[0]) != "numsub";
                let kind = if is_shard { TopicKind::Shard } else { TopicKind::Channel };
                let may_see = |name: &Bytes| self.may_see(&kind.topic(name.clone()));
                return require(arguments[1..].iter().all(may_see), Denial::Channel);
            }
            "watch" => arguments.iter().all(may_read),
            // The target may be in another database, so it is left to the view.
            "copy" => may_read(&arguments[0]),
            _ if !writes || command.family == Family::Scripts => keys().all(may_read),
            _ if has_sources(command) => keys().all(may_read) && keys().any(may_write),
            _ => keys().all(may_write),
        };
        require(may_use_keys, Denial::Key)
    }

    /// Anybody may ask for keyspace notifications, and gets those of the keys that it may read.
    fn may_subscribe(&self, kind: TopicKind, name: &Bytes) -> bool {
        let start = match kind {
            TopicKind::Pattern => Glob::new(&name[..name.len().min(MAX_NAME_BYTES)]).prefix(),
            TopicKind::Channel | TopicKind::Shard => name.clone(),
        };
        self.may_listen(&start) || (kind != TopicKind::Shard && start.starts_with(CHANNEL_PREFIX))
    }
}
